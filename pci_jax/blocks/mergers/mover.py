"""A merger's part of the Gibbs step. It chooses among `Tries`, and so passes between its modes on the sky."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from pci_jax.blocks.mergers.target import Evaluated, MergerTarget
from pci_jax.linalg.fused import materialise
from pci_jax.linalg.pytree import pytree
from pci_jax.noise.model import State
from pci_jax.posterior.movers import Mover, Projected, RowNoise, spanned
from pci_jax.samplers.mixture import Mixture
from pci_jax.samplers.tries import Tries
from pci_jax.sources.mergers.coordinates import NAMES

_NEAR, _FAR = 31, 64
_FRAME = 0.1
"""The share of a posterior's width by which the reference may differ from a checkpoint's."""


def merger_state(offsets: Any, found: Evaluated) -> dict[str, Any]:
    """It keeps the rows and the parameters, since the waveform takes seconds to compile in each place that calls it."""
    values = offsets.__array_namespace__().stack([found.values[name] for name in NAMES], -1)
    return {"offsets": offsets, "real": found.rows.real, "imag": found.rows.imag, "values": values}


@pytree
class MergerMover(Mover):
    """It moves the offsets of the merger's coordinates."""

    target: MergerTarget
    span: Complex[Array | np.ndarray, "some rows"] | None
    mixture: Mixture
    states: State
    """That of the best fit, then others that are each as far as possible from those before."""

    @property
    def frame(self) -> np.ndarray:
        assert self.mixture.ridge is not None
        return np.stack(
            [self.target.nodes.coordinates.origin, _FRAME * np.linalg.norm(self.mixture.ridge.root, axis=1)]
        )

    def initial(self) -> State:
        return {name: value[0] for name, value in self.states.items()}

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        return {
            name: np.resize(value[1:], (chains, *value.shape[1:]))
            for name, value in jax.device_get(self.states).items()
        }

    def rows(self, state: State) -> Array:
        return spanned(self.span, jax.lax.complex(state["real"], state["imag"]))

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        old = jax.lax.complex(state["real"], state["imag"])
        bins = jnp.arange(len(old if self.span is None else self.span))
        data, tries = (
            Projected.of(residual, bins, self.span, old, noise),
            Tries.of(key, state["offsets"], self.mixture, _NEAR, _FAR),
        )
        found = self.target(tries.points)
        left = data.data[..., None] - data.whitened(jnp.moveaxis(materialise(found.rows), 0, -1))
        chosen = tries.choose(found.log_prior - jnp.sum(left.real**2 + left.imag**2, (0, 1)))
        offsets, found = jax.tree.map(lambda each: each[chosen], (tries.points, found))
        return merger_state(offsets, found), residual.at[: len(bins)].add(spanned(self.span, old - found.rows))

    def parameters(self, state: State) -> dict[str, Array]:
        return dict(zip(NAMES, state["values"], strict=True))
