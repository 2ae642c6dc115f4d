"""What a posterior knows of a block that takes steps of its own, and what such a block sees of the residual."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matmul, matvec
from pci_jax.noise.model import State


@pytree
class RowNoise:
    """The noise at one state."""

    whiteners: Complex[Array, "... 3 3"]
    """Of each row, or one for all."""
    uniform: bool = static()
    """Whether the first serves the whole narrow band."""


class Mover(ABC):
    """A pytree: a block's part of the Gibbs step. It never sees another block, only the residual that all of them leave.

    A mover's state is a dictionary of real arrays. The leading axis of a field named `lanes` may be spread over devices.
    """

    on_bins = False
    """Whether it computes a signal on all of the band's bins."""
    reported = True
    """Whether its findings come from the draws of its `parameters`. If not, they come from those of its state."""

    @property
    @abstractmethod
    def frame(self) -> Float[ArrayLike, "2 ..."]:
        """What the state counts from, and by how much that may differ from a checkpoint's."""

    @abstractmethod
    def initial(self) -> State:
        """The state at the best fit."""

    @abstractmethod
    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        """A state for each chain. They lie far apart, so that chains which cannot pass between modes disagree."""

    @abstractmethod
    def rows(self, state: State) -> Complex[Array, "some 3"]:
        """What a state takes from the first rows of the posterior's data."""

    @abstractmethod
    def step(
        self, key: Array, state: State, residual: Complex[Array, "rows 3"], noise: RowNoise
    ) -> tuple[State, Complex[Array, "rows 3"]]:
        """A pure step that leaves the state's conditional invariant, and the residual after it."""

    @abstractmethod
    def parameters(self, state: State) -> dict[str, Array]:
        """The state in physical terms."""


def own_state(state: Mapping[str, Any], name: str) -> dict[str, Any]:
    """One mover's part of a posterior's state."""
    return {key.removeprefix(f"{name}/"): value for key, value in state.items() if key.startswith(f"{name}/")}


def named_state(own: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The inverse of `own_state`."""
    return {f"{name}/{key}": value for key, value in own.items()}


def spanned(span: Complex[Array | np.ndarray, "bins rows"] | None, signal: Array) -> Array:
    """A signal on the bins, from its coordinates along a basis. For None, those coordinates are rows of the residual."""
    return signal if span is None else jnp.tensordot(span, signal, 1)


@pytree
class Projected:
    """The data less all other blocks, as a signal in a small basis B meets them.

    Under one covariance C for all bins, only the data's coordinates B†r matter. Otherwise the signal goes to the bins.
    """

    data: Complex[Array, "some 3"]
    """Whitened."""
    whiteners: Complex[Any, "... 3 3"]
    span: Complex[Array, "some rows"] | None = None

    @classmethod
    def of(cls, residual: Array, bins: Int[Array, " bins"], span: Any, own: Array, noise: RowNoise) -> "Projected":
        """`span` is orthonormal on some `bins` of the residual, which lacks the signal `own`."""
        if noise.uniform and span is not None:
            return cls(matvec(noise.whiteners[:1], span.conj().T @ residual[bins] + own), noise.whiteners[:1])
        whiteners = noise.whiteners if len(noise.whiteners) == 1 else noise.whiteners[bins]
        return cls(matvec(whiteners, residual[bins] + spanned(span, own)), whiteners, span)

    def whitened(self, templates: Complex[Array, "rows 3 columns"]) -> Complex[Array, "some 3 columns"]:
        """Signals in the form of the `data`."""
        return matmul(self.whiteners, spanned(self.span, templates))
