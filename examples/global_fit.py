"""One block of a global fit. Another block changes the residual between its steps, and nothing compiles again."""

import blackjax
import jax
import numpy as np

import pci_jax
from examples.case import BINARY, START, likelihood, response, signal


@jax.jit
def block(key: jax.Array, x: jax.Array, residual: pci_jax.Likelihood) -> jax.Array:
    nuts = blackjax.nuts(lambda x: residual.log_prob(signal(x)), 0.2, np.array([0.08, 0.008, 0.05]) ** 2)
    return nuts.step(key, nuts.init(x))[0].position


# The other block is plain NumPy. It draws the amplitude of a neighbour, 1 µHz away, which these data do not hold.
neighbour = pci_jax.binary_links(response, BINARY._replace(f0=BINARY.f0 + 1e-6, amplitude=1e-22))
grid, rng = np.linspace(-1, 1, 201), np.random.default_rng(0)
on_grid = jax.jit(lambda x: jax.vmap(lambda a: likelihood.log_prob(signal(x) + a * neighbour))(grid))
without_neighbour = jax.jit(lambda amplitude: likelihood.subtract(amplitude * neighbour))

x, chain = jax.numpy.array(START), []
for key in jax.random.split(jax.random.key(0), 600):
    amplitude = grid[np.argmax(np.asarray(on_grid(x)) + rng.gumbel(size=len(grid)))]
    x = block(key, x, without_neighbour(amplitude))
    chain.append(x)
draws = np.array(chain[100:])
print(draws.mean(0), draws.std(0))
