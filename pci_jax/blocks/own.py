"""A user's block, with a search and a step of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.blocks.parts import Finder, Findings, NamedSignal, Retime, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree, traceable
from pci_jax.linalg.small import matvec
from pci_jax.noise.model import State
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.exact import narrow_signal
from pci_jax.posterior.likelihood import Likelihood
from pci_jax.posterior.movers import Mover, RowNoise
from pci_jax.posterior.placement import placed_signals
from pci_jax.posterior.residual import SourceSignal
from pci_jax.samplers.convergence import describe
from pci_jax.samplers.progress import Draws
from pci_jax.sources.source import Source

_TAKEN = ("psi", "delay", "ranging", "light", "ttl", "noise", "ecliptic", "merger")
"""The names of a fit's other draws begin with these."""


@pytree
class Residual:
    """What a `Block` sees: the laser-free data less all other blocks, under the present noise and delays. A pytree.

    A *signal* is a complex (F, 6) array as for `Likelihood`: the six links at `frequencies`, scaled like `to_fourier`.
    """

    frequencies: Float[Array, " bins"]
    """The record's Fourier bins on which a signal is wanted, Hz."""
    data: Complex[Array, "rows 3"]
    """Whitened, so that noise alone has a mean square modulus of 1. The block's own signal is still in."""
    _whiteners: Complex[Array, "... 3 3"]
    _project: Callable[[Array], Array]

    def whitened(self, signal: ArrayLike) -> Complex[Array, "rows 3"]:
        """What `data` holds of a signal."""
        return matvec(self._whiteners, self._project(jnp.asarray(signal, complex)))

    def inner(self, a: ArrayLike, b: ArrayLike) -> Float[Array, ""]:
        """The inner product of two signals. `inner(h, h)` is SNR²."""
        return 2 * jnp.vdot(self.whitened(a), self.whitened(b)).real

    def overlap(self, signal: ArrayLike) -> Float[Array, ""]:
        """The inner product of the data and a signal."""
        return 2 * jnp.vdot(self.data, self.whitened(signal)).real

    def log_likelihood(self, signal: ArrayLike) -> Float[Array, ""]:
        """That of a signal over that of none: `overlap(h) - inner(h, h) / 2`."""
        white = self.whitened(signal)
        return jnp.vdot(2 * self.data - white, white).real


class Block(ABC):
    """A source of your own for `prepare_fit`, with its own search and its own sampler.

    Subclass it, and define `links`, `search` and `step`. A *state* is a dictionary of real arrays whose shapes never
    change. The fit keeps the books: it subtracts the other blocks, and runs the chains, checkpoints and devices.
    """

    name: str = "block"
    """The draws of the state's entry KEY are called NAME_KEY, and their estimates are under `blocks` in the summary."""
    units: Mapping[str, str] = {}
    """By the state's keys, for the result's file."""

    @abstractmethod
    def links(self, state: State, frequencies: Float[Array, " bins"]) -> Complex[Array, "bins 6"]:
        """The signal of a state, as for `Source.links`. In JAX."""

    @abstractmethod
    def search(self, key: Array, residual: Residual) -> Mapping[str, ArrayLike]:
        """A state near the best fit. It may run on the host, and runs again if the other blocks' best fits change."""

    @abstractmethod
    def step(self, key: Array, state: State, residual: Residual) -> State:
        """A pure JAX step that leaves the prior times `exp(residual.log_likelihood(links))` invariant."""

    def draw_prior(self, key: Array) -> State:
        """A state from the prior, in JAX. Only `check_block` needs it."""
        raise InputError(f"the block {self.name!r} has no draw_prior, which the check of its step needs; define it")


@pytree
class _Held(Source):
    """A block at one state."""

    block: Block
    state: State

    def links(self, parameters: dict[str, Array], frequencies: Array) -> Array:
        return self.block.links(self.state, frequencies)


@pytree
class OwnMover(Mover):
    """A user's block in the Gibbs step."""

    signal: SourceSignal
    """Of the block at its search's state."""
    operator: Callable[[Array], Array]
    reference: Complex[Array, "some 3"]
    """The rows that the data already lack."""

    on_bins = True

    @property
    def block(self) -> Block:
        return self.signal.source.block  # type: ignore[attr-defined, no-any-return]

    @property
    def frame(self) -> np.ndarray:
        """The states are absolute."""
        return np.zeros(2)

    def initial(self) -> State:
        return dict(self.signal.source.state)  # type: ignore[attr-defined]

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        return {name: np.stack([value] * chains) for name, value in self.initial().items()}

    def links(self, state: State) -> Array:
        """On the bins that the operator takes."""
        return self.signal.placed(self.block.links(state, self.signal.frequencies))

    def rows(self, state: State) -> Array:
        return self.operator(self.links(state)) - self.reference

    def residual(self, data: Array, whiteners: Array) -> Residual:
        """From rows that hold the block's signal."""
        whiteners = whiteners[: len(self.reference)]
        project = Partial(_projected, self.signal, self.operator)
        return Residual(self.signal.frequencies, matvec(whiteners, data[: len(self.reference)]), whiteners, project)

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        data = residual.at[: len(self.reference)].add(self.operator(self.links(state)))
        moved = checked_state(
            self.block, self.block.step(key, dict(state), self.residual(data, noise.whiteners)), state
        )
        return moved, data.at[: len(self.reference)].add(-self.operator(self.links(moved)))

    def parameters(self, state: State) -> dict[str, Array]:
        return state


def _projected(signal: SourceSignal, operator: Callable[[Array], Array], links: Array) -> Array:
    if links.shape != (len(signal.frequencies), 6):
        raise InputError(
            f"the signal has shape {links.shape}, but ({len(signal.frequencies)}, 6) is needed: a row for each of the "
            "residual's frequencies and a column for each link; use jax.vmap for more"
        )
    return operator(signal.placed(links))


def checked_state(block: Block, state: Any, like: State | None = None) -> State:
    """A state that a block has returned, as arrays of floats. It must have the keys and shapes of `like`."""
    if not isinstance(state, Mapping) or not state or any(jnp.iscomplexobj(value) for value in state.values()):
        raise InputError(
            f"the block {block.name!r} returned {state!r} as its state, but a dictionary of real arrays is needed; split "
            "a complex one into its parts"
        )
    found, needed = ({key: jnp.shape(value) for key, value in each.items()} for each in (state, like or state))
    if found != needed:
        raise InputError(
            f"the block {block.name!r} returned a state of the shapes {found}, but its search's are {needed}"
        )
    return {key: jnp.asarray(value, float) for key, value in state.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnPart(Stepped):
    """A user's block at its search's state."""

    fast: OwnMover
    wide: SourceSignal
    """On all the bins from which gaps can scatter it into the band."""

    @cached_property
    def streams(self) -> np.ndarray:
        return self.exact_streams(self.fast, self.fast.initial())

    def signals(self) -> list[NamedSignal]:
        return [
            (self.name, lambda: setup_jit(OwnMover.links)(replace(self.fast, signal=self.wide), self.fast.initial()))
        ]

    def mover(self, reduction: Reduction | None) -> OwnMover:
        return self.fast

    def exact_mover(self, mover: OwnMover) -> OwnMover:
        operator = Partial(narrow_signal, self.scene.point.band, self.scene.point.delays)
        shape = jax.eval_shape(OwnMover.rows, OwnMover(self.wide, operator, np.zeros((1, 3))), mover.initial()).shape  # type: ignore[arg-type]
        return OwnMover(self.wide, operator, jnp.zeros(shape, complex))

    def exact_streams(self, mover: OwnMover, state: Mapping[str, Any]) -> np.ndarray:
        return self.scene.streams(setup_jit(OwnMover.links)(replace(mover, signal=self.wide), state))

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        entries = {
            key + (str(list(index)) if index else ""): describe(values[:, :, *index])
            for key, values in draws.items()
            for index in np.ndindex(values.shape[2:])
        }
        return Findings(
            draws={f"{self.name}_{key}": values for key, values in draws.items()},
            units={f"{self.name}_{key}": unit for key, unit in self.fast.block.units.items()},
            summary={"blocks": {self.name: entries}},
            estimates=list(entries.values()),
        )


def first_whiteners(likelihood: Likelihood) -> Array:
    """Of each row, under the prior's mean of the noise."""
    noise = likelihood.noise
    return setup_jit(type(noise).whiten)(noise, noise.initial(), likelihood.data.subbands)[0]


class OwnFinder(Finder):
    """Runs a user's block."""

    needs_orbits = False

    def __init__(self, block: Block) -> None:
        if not (isinstance(block.name, str) and block.name.isidentifier()) or block.name in _TAKEN:
            raise InputError(
                f"a block has the name {block.name!r}, but one of letters, digits and underscores is needed, other than "
                f"{', '.join(_TAKEN)}"
            )
        self.block, self.name = block, block.name

    def find(self, scene: Scene, last: OwnPart | None) -> OwnPart:
        likelihood, coordinates = scene.likelihood, Source().coordinates({})
        operator, whiteners = likelihood.operator, first_whiteners(likelihood)
        empty = jnp.zeros(jax.eval_shape(operator, np.zeros((len(likelihood.frequencies), 6), complex)).shape, complex)
        blind = OwnMover(SourceSignal(traceable(Source()), coordinates, likelihood.frequencies), operator, empty)
        state = self.block.search(jax.random.key(0), blind.residual(likelihood.data.rows, whiteners))
        held = _Held(traceable(self.block), checked_state(self.block, state))
        narrow, wide = placed_signals(held, coordinates, scene.point.band)
        mover = OwnMover(narrow, operator, empty)
        mover = replace(mover, reference=setup_jit(OwnMover.rows)(mover, held.state))
        return OwnPart(scene=scene, name=self.name, kept=True, fast=mover, wide=wide)
