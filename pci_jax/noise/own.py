"""A user's noise model, with the names of its state kept apart from the sampler's other sites."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree, traceable
from pci_jax.noise.model import NoiseModel, State

_PREFIX = "noise_"


def _outside(state: dict[str, Any]) -> State:
    return {_PREFIX + name: jnp.asarray(value, float) for name, value in state.items()}


def _inside(state: State) -> State:
    return {name.removeprefix(_PREFIX): value for name, value in state.items() if name.startswith(_PREFIX)}


@pytree
class OwnNoise(NoiseModel):
    """Each name of the model's state gains the prefix noise_, and appears so among a fit's draws."""

    model: NoiseModel

    @property
    def repeats(self) -> int:  # type: ignore[override]
        return self.model.repeats

    def initial(self) -> State:
        return _outside(self.model.initial())

    def spectrum(self, state: State, blocks: Array) -> Array:
        return self.model.spectrum(_inside(state), blocks)

    def draw(self, key: Array, state: State, rows: Array, blocks: Array, remainder: Array) -> State:
        return _outside(self.model.draw(key, _inside(state), rows, blocks, remainder))

    def log_marginal(self, rows: Array, blocks: Array, remainder: Array) -> Array:
        return self.model.log_marginal(rows, blocks, remainder)

    def reported(self, state: State) -> State:
        return _outside(_inside(state))


def own_noise(model: Any, blocks: Array) -> OwnNoise:
    """Check what a user's function has made, for rows in these blocks."""
    if not isinstance(model, NoiseModel):
        raise InputError(f"Model(covariance=...) made {model!r}, but an instance of a subclass of NoiseModel is needed")
    if complex_names := [name for name, value in model.initial().items() if np.iscomplexobj(value)]:
        raise InputError(f"the noise model's {complex_names[0]} is complex, but a state holds real arrays; split it")
    spectrum = np.asarray(model.spectrum(model.initial(), blocks))
    if spectrum.shape not in ((1, 3, 3), (len(blocks), 3, 3)) or not (np.linalg.eigvalsh(spectrum) > 0).all():
        raise InputError(
            f"the noise model's first spectrum has shape {spectrum.shape}, but ({len(blocks)}, 3, 3) or (1, 3, 3) is "
            "needed, and positive definite matrices"
        )
    return OwnNoise(traceable(model))
