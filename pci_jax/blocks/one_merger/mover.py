"""The step of a merger of one harmonic."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.mergers.mover import TryingMover, merger_state
from pci_jax.blocks.one_merger.target import Evaluated, MergerTarget
from pci_jax.linalg.pytree import pytree
from pci_jax.noise.model import State
from pci_jax.posterior.movers import RowNoise
from pci_jax.samplers.tries import Tries
from pci_jax.sources.mergers.coordinates import NAMES

_NEAR, _FAR = 31, 64


def state_at(offsets: Any, found: Evaluated) -> dict[str, Any]:
    """For one point, or for several along a first axis."""
    return merger_state(
        offsets, found.rows, offsets.__array_namespace__().stack([found.values[name] for name in NAMES], -1)
    )


@pytree
class MergerMover(TryingMover):
    """It moves the offsets of the merger's coordinates."""

    target: MergerTarget

    @property
    def frame(self) -> np.ndarray:
        return self.frame_at(self.target.nodes.coordinates.origin)

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        tries = Tries.of(key, state["offsets"], self.mixture, _NEAR, _FAR)
        found = self.target(tries.points)
        chosen = tries.choose(found.log_prior + self.likelihood(state, residual, noise)(found.rows))
        return self.moved(state, residual, state_at(*jax.tree.map(lambda each: each[chosen], (tries.points, found))))

    def parameters(self, state: State) -> dict[str, Array]:
        return dict(zip(NAMES, state["values"], strict=True))
