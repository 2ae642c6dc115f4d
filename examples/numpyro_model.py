"""A NumPyro model of your own, in which one delay is free too."""

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal, Uniform
from numpyro.infer import MCMC, NUTS, init_to_value

import pci_jax
from examples.case import HIGH, LOW, START, likelihood, signal


def model(likelihood: pci_jax.Likelihood) -> None:
    x = numpyro.sample("x", Uniform(jnp.array(LOW), jnp.array(HIGH)))
    metres = numpyro.sample("arm_12", Normal(0.0, 100.0))
    delays = likelihood.delays.at[0].add(metres / 299_792_458.0)
    numpyro.factor("links", likelihood.log_prob(signal(x), delays))


kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values={"x": START, "arm_12": 0.0}))
mcmc = MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)
mcmc.run(jax.random.key(0), likelihood)
draws = mcmc.get_samples()["x"]
print(draws.mean(0), draws.std(0))
