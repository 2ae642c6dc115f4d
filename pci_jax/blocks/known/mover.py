"""The known binaries' part of the Gibbs step: random walks, whose strides are differences of earlier posterior draws.

At a given frequency and place, the likelihood is a 2 × 2 form in the circular amplitudes. So most steps move only the
amplitude and the three angles, and cost almost nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from pci_jax.blocks.binaries.window import Window
from pci_jax.blocks.known.priors import KnownPrior
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matmul, matvec
from pci_jax.noise.model import State
from pci_jax.posterior.movers import Mover, RowNoise
from pci_jax.sources.binary import circular_amplitudes

_ROUNDS, _CHEAP = 6, 3
"""A sweep's steps in a point's first four entries, of which every third moves all, and after each those in the last four."""


class Form(NamedTuple):
    """The log-likelihood of amplitudes a over none is 2 Re a† `pull` − a† `gram` a."""

    gram: Complex[Array, "2 2"]
    pull: Complex[Array, " 2"]

    def gain(self, amplitudes: Complex[Array, " 2"]) -> Float[Array, ""]:
        return jnp.sum(amplitudes.conj() * (2 * self.pull - jnp.sum(self.gram * amplitudes[None], 1))).real


class Known(NamedTuple):
    """One binary on its window. A pytree."""

    window: Window
    prior: KnownPrior
    whitener: Complex[Any, "3 3"]
    """Of the noise around it. The fit's one Ψ would miss the Galaxy's confusion, which changes across the band."""

    def templates(self, point: Float[Array, " 8"]) -> Complex[Array, "rows 3 2"]:
        """For a unit of each of `circular_amplitudes`."""
        signal = self.window.signal
        offsets = signal.coordinates.locate(self.prior.binary(point)._asdict())
        return signal.templates(offsets) / signal.coordinates.amplitude_units(offsets)[None, None]

    def amplitudes(self, point: Float[Array, " 8"]) -> Complex[Array, " 2"]:
        return circular_amplitudes(self.prior.binary(point))

    def rows(self, point: Float[Array, " 8"]) -> Complex[Array, "rows 3"]:
        """Along the window's span."""
        return matvec(self.templates(point), self.amplitudes(point)[None])

    def form(self, point: Float[Array, " 8"], data: Complex[Array, "rows 3"]) -> Form:
        """For `data` along the window's span that hold the binary."""
        templates = matmul(self.whitener[None], self.templates(point)).reshape(-1, 2)
        return Form(templates.conj().T @ templates, templates.conj().T @ matvec(self.whitener[None], data).ravel())

    def log_density(self, point: Float[Array, " 8"], form: Form) -> Float[Array, ""]:
        return form.gain(self.amplitudes(point)) + self.prior.log_density(point)


class Slot(NamedTuple):
    """What does not change of a binary."""

    known: Known
    taken: Complex[Any, "rows 3"]
    """What the data already lack of it."""
    strides: Float[Any, "strides 8"]
    """Each with its opposite."""
    starts: Float[Any, "starts 8"]
    """The best point, then draws."""


@pytree
class KnownMover(Mover):
    """Its state is a point for each binary. They move in turn, since their windows may overlap."""

    slots: Slot
    length: int = static()
    """The number of rows that the windows lie in."""

    @property
    def frame(self) -> np.ndarray:
        """The states are absolute."""
        return np.zeros(2)

    def initial(self) -> State:
        return {"points": self.slots.starts[:, 0]}

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        starts = np.asarray(self.slots.starts)
        return {"points": starts[:, rng.integers(1, starts.shape[1], chains)].swapaxes(0, 1)}

    def rows(self, state: State) -> Array:
        def add(total: Array, each: tuple[Slot, Array]) -> tuple[Array, None]:
            slot, point = each
            return total.at[_bins(slot)].add(slot.known.window.span @ (slot.known.rows(point) - slot.taken)), None

        return jax.lax.scan(add, jnp.zeros((self.length, 3), complex), (self.slots, state["points"]))[0]

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        def move(residual: Array, each: tuple[Slot, Array, Array, Array]) -> tuple[Array, Array]:
            slot, point, choices, thresholds = each
            span, old = slot.known.window.span, slot.known.rows(point)
            point = _walked(
                slot.known, point, span.conj().T @ residual[_bins(slot)] + old, slot.strides[choices], thresholds
            )
            return residual.at[_bins(slot)].add(span @ (old - slot.known.rows(point))), point

        shape, keys = (len(state["points"]), _ROUNDS, 1 + _CHEAP), jax.random.split(key)
        chances = (
            jax.random.randint(keys[0], shape, 0, self.slots.strides.shape[1]),
            -jax.random.exponential(keys[1], shape),
        )
        residual, points = jax.lax.scan(move, residual, (self.slots, state["points"], *chances))
        return {"points": points}, residual

    def parameters(self, state: State) -> dict[str, Array]:
        return jax.vmap(KnownPrior.binary)(self.slots.known.prior, state["points"])._asdict()


def _bins(slot: Slot) -> Int[Array, " bins"]:
    return slot.known.window.first + jnp.arange(len(slot.known.window.span))


def _walked(known: Known, point: Array, data: Array, strides: Array, thresholds: Array) -> Array:
    """After a Metropolis step for each of the (rounds, steps, 8) `strides`."""

    def tried(now: tuple[Array, Form, Array], trial: Array, form: Form, threshold: Array) -> Any:
        value = known.log_density(trial, form)
        return jax.tree.map(lambda new, old: jnp.where(value - now[2] > threshold, new, old), (trial, form, value), now)

    def cheap(now: tuple[Array, Form, Array], chance: tuple[Array, Array]) -> tuple[Any, None]:
        return tried(now, known.prior.wrapped(now[0] + chance[0] * (np.arange(8) >= 4)), now[1], chance[1]), None

    def one_round(now: tuple[Array, Form, Array], chances: tuple[Array, Array, Array]) -> tuple[Any, None]:
        first = (np.arange(8) < 4) | chances[2]
        trial = known.prior.wrapped(now[0] + chances[0][0] * first)
        now = tried(now, trial, known.form(trial, data), chances[1][0])
        return jax.lax.scan(cheap, now, (chances[0][1:], chances[1][1:]))

    form = known.form(point, data)
    return jax.lax.scan(
        one_round,
        (point, form, known.log_density(point, form)),
        (strides, thresholds, np.arange(len(strides)) % 3 == 2),
    )[0][0]
