"""A merger's part of the Gibbs step. It chooses among `Tries`, and so passes between its modes on the sky."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from pci_jax.blocks.mergers.target import HarmonicTarget
from pci_jax.linalg.fused import materialise
from pci_jax.linalg.pytree import pytree
from pci_jax.noise.model import State
from pci_jax.posterior.movers import Mover, Projected, RowNoise, spanned
from pci_jax.samplers.mixture import Mixture
from pci_jax.samplers.tries import Places, Tries

_NEAR, _FAR = 15, 32
_CHOICES = 3
"""In one sweep. They share the pass over the bins, which is most of its cost in a long record."""
_FRAME = 0.1
"""The share of a posterior's width by which the reference may differ from a checkpoint's."""
_FEW_ROWS = 4096


def merger_state(offsets: Any, rows: Any, values: Any) -> dict[str, Any]:
    """It keeps the rows and the parameters, since the waveform takes seconds to compile in each place that calls it."""
    return {"offsets": offsets, "real": rows.real, "imag": rows.imag, "values": values}


@pytree
class TryingMover(Mover):
    """What the movers of all mergers share."""

    target: Any
    span: Complex[Array | np.ndarray, "some rows"] | None
    mixture: Mixture
    states: State
    """That of the best fit, then others that are each as far as possible from those before."""

    def frame_at(self, origin: Array) -> np.ndarray:
        """`frame`, for offsets that count from an origin."""
        assert self.mixture.ridge is not None
        return np.stack([origin, _FRAME * np.linalg.norm(self.mixture.ridge.root, axis=1)])

    def initial(self) -> State:
        return {name: value[0] for name, value in self.states.items()}

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        states = jax.device_get(self.states)
        return {name: np.resize(value[1:], (chains, *value.shape[1:])) for name, value in states.items()}

    def rows(self, state: State) -> Array:
        return spanned(self.span, jax.lax.complex(state["real"], state["imag"]))

    def likelihood(self, state: State, residual: Array, noise: RowNoise) -> Callable[[Array], Array]:
        """The log-likelihoods of some departures, (tries, rows, 3), in place of the state's."""
        old = jax.lax.complex(state["real"], state["imag"])
        data = Projected.of(residual, jnp.arange(len(old if self.span is None else self.span)), self.span, old, noise)

        def of(rows: Array) -> Array:
            left = data.data[..., None] - data.whitened(jnp.moveaxis(materialise(rows), 0, -1))
            return -jnp.sum(left.real**2 + left.imag**2, (0, 1))

        return of

    def moved(self, state: State, residual: Array, new: State) -> tuple[State, Array]:
        """What `step` returns."""
        change = self.rows({part: state[part] - new[part] for part in ("real", "imag")})
        return new, residual.at[: len(change)].add(change)


@pytree
class HarmonicMover(TryingMover):
    """It chooses a try by its likelihood summed over the branches, and then one of those."""

    target: HarmonicTarget
    places: Places

    @property
    def reported(self) -> bool:  # type: ignore[override]
        return self.span is None or len(self.span) < _FEW_ROWS

    @property
    def frame(self) -> np.ndarray:
        return self.frame_at(self.target.origin)

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        likelihood = self.likelihood(state, residual, noise)

        def choice(last: State, key: Array) -> tuple[State, None]:
            try_key, branch_key = jax.random.split(key)
            tries = Tries.of(try_key, last["offsets"], self.mixture, _NEAR, _FAR, self.places)
            rows, values, log_prior = self.target(tries.points)
            heights = log_prior + likelihood(rows.reshape(-1, *rows.shape[2:])).reshape(-1, 4)
            heights = jnp.where(jnp.isnan(heights), -jnp.inf, heights)
            chosen = tries.choose(jax.nn.logsumexp(heights, 1))
            branch = jax.random.categorical(branch_key, heights[chosen])
            return merger_state(tries.points[chosen], rows[chosen, branch], values[chosen, branch]), None

        return self.moved(state, residual, jax.lax.scan(choice, state, jax.random.split(key, _CHOICES))[0])

    def parameters(self, state: State) -> dict[str, Array]:
        return dict(zip(self.target.names, state["values"], strict=True))
