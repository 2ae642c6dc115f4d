"""The binaries' part of the Gibbs step: each in turn, on its own bins, chooses among `Tries` and draws its amplitudes.

The band is cut into lanes, which each update one of their binaries at a time, all under one `vmap`. The lanes share the
residual, and can be spread over devices and machines.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float, Int

from pci_jax.blocks.binaries.conditional import BinaryConditional
from pci_jax.blocks.binaries.entries import Entry
from pci_jax.blocks.binaries.proposal import Proposal
from pci_jax.blocks.binaries.schedule import plan_sweep
from pci_jax.blocks.binaries.window import Window
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matvec
from pci_jax.noise.model import State
from pci_jax.posterior.exact import narrow_signal
from pci_jax.posterior.movers import Mover, Projected, RowNoise, spanned
from pci_jax.posterior.residual import SourceSignal
from pci_jax.sources.amplitudes import draw_amplitudes, draw_log_variances, fit_amplitudes, typical_log_variances
from pci_jax.sources.galactic import BinaryCoordinates, GalacticBinary
from pci_jax.streams.linearised import Linearised

_WINDOWS_PER_LANE = 4
"""At least. With fewer, neighbouring lanes would often wait for each other."""
_ROUNDING = np.array([1e-13, 1e-20, 1e-5, 1e-5, 1e-5])
"""By how much the reference's f0, fdot and direction may differ from a checkpoint's."""


class Slot(NamedTuple):
    """What does not change of a binary."""

    window: Window
    priors: dict[str, Any]
    proposal: Proposal
    best: Complex[Array, "rows 3"]
    """Its best fit along the window's span, which the data already lack."""
    starts: State
    """The state of that fit, then one for each component of the proposal."""
    used: Bool[Array, ""]


@pytree
class BinariesMover(Mover):
    """Its state has the axes (lane, slot) in front of each binary's offsets, amplitudes and their prior's variances."""

    lanes: Slot
    schedule: Int[Array, "steps lanes"]
    order: Int[Array, " binaries"]
    """Where each binary of the catalogue is among all slots."""
    length: int = static()
    """The number of rows that the windows may lie in."""

    @classmethod
    def of(cls, entries: Sequence[Entry], windows: Sequence[Window], length: int, bins: int) -> "BinariesMover":
        """The entries' `windows` count in the residual's first `length` rows. The band has so many `bins`."""
        width = len(entries[0].window.span)
        lanes = 2 ** int(math.log2(max(bins / (_WINDOWS_PER_LANE * width), 1))) if len(entries) > 1 else 1
        firsts, couplings = np.array([(entry.window.first, entry.coupling) for entry in entries]).T
        table, schedule = plan_sweep(firsts, couplings, width, lanes)
        slots = [
            Slot(window, entry.priors, entry.proposal, entry.member.rows, _starts(entry), np.True_)  # type: ignore[arg-type]
            for entry, window in zip(entries, windows, strict=True)
        ]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[table], *slots)._replace(used=table >= 0)
        order = np.argsort(np.where(table < 0, len(entries), table).ravel())[: len(entries)]
        return cls(jax.device_put(stacked), jnp.asarray(schedule), jnp.asarray(order), int(length))

    @property
    def frame(self) -> np.ndarray:
        origin = jax.device_get(self.lanes.window.signal.coordinates)
        places = np.dstack([origin.f0, origin.fdot, origin.reference_axes[..., 0, :]])
        return np.stack(np.broadcast_arrays(places, _ROUNDING))

    def initial(self) -> State:
        return {name: value[:, :, 0] for name, value in self.lanes.starts.items()}

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        starts = jax.device_get(self.lanes.starts)
        lanes, slots, count = starts["offsets"].shape[:3]
        index = *np.ogrid[:lanes, :slots], rng.integers(1, count, (chains, lanes, slots))
        return {name: value[index] for name, value in starts.items()}

    def rows(self, state: State) -> Array:
        def departure(slot: Slot, own: State) -> tuple[Array, Array]:
            signal = matvec(slot.window.signal.templates(own["offsets"]), _amplitudes(own)[None])
            change = spanned(slot.window.span, signal - slot.best)
            return slot.window.first + jnp.arange(len(change)), change

        return self._summed(departure, state, (self.length, 3))

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        def update(key: Array, chosen: Array, slots: Slot, states: State, residual: Array) -> tuple[Any, ...]:
            slot, old = jax.tree.map(lambda leaf: leaf[chosen], (slots, states))
            new, bins, change = self._binary_step(key, slot, old, residual, noise)
            states = {
                name: value.at[chosen].set(jnp.where(chosen < 0, old[name], new[name]))
                for name, value in states.items()
            }
            return states, bins, jnp.where(chosen < 0, 0, change)

        def turn(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            keys = jax.random.split(jax.random.fold_in(key, number), self.schedule.shape[1])
            states, bins, changes = jax.vmap(update, (0, 0, 0, 0, None))(
                keys, self.schedule[number], self.lanes, *carry
            )
            return states, carry[1].at[bins].add(-changes)

        if self.lanes.used.size == 1:
            return turn(jnp.zeros((), int), (state, residual))
        moved: tuple[State, Array] = jax.lax.fori_loop(0, jnp.sum(self.schedule.max(1) >= 0), turn, (state, residual))
        return moved

    def parameters(self, state: State) -> dict[str, Array]:
        def physical(coordinates: BinaryCoordinates, own: State) -> dict[str, Array]:
            amplitudes = _amplitudes(own) * coordinates.amplitude_units(own["offsets"])
            return coordinates.parameters(own["offsets"]) | coordinates.amplitude_parameters(amplitudes)

        both = self.lanes.window.signal.coordinates, state
        return jax.vmap(physical)(*jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[self.order], both))

    def _templates(self, slot: Slot, offsets: Array, amplitudes: Array) -> Complex[Array, "rows 3 2"]:
        return slot.window.signal.templates(offsets)

    def _binary_step(self, key: Array, slot: Slot, state: State, residual: Array, noise: RowNoise) -> tuple[Any, ...]:
        """The next state, the binary's rows of the residual, and what the step takes from those."""
        keys, window, amplitudes = jax.random.split(key, 3), slot.window, _amplitudes(state)
        tries, offsets = slot.proposal.tries(keys[0], state["offsets"], window.signal.coordinates)
        templates = jax.vmap(self._templates, (None, 0, None))(slot, offsets, amplitudes)
        old = matvec(templates[0], amplitudes[None])
        bins = window.first + jnp.arange(len(old if window.span is None else window.span))
        target = BinaryConditional(window.signal, slot.priors, Projected.of(residual, bins, window.span, old, noise))
        fits = jax.vmap(lambda each: fit_amplitudes(target.data.data, target.data.whitened(each), 0.0))(templates)
        typical = jax.vmap(typical_log_variances)(fits)
        latent = state["log_variances"] - typical[0]
        heights = jax.vmap(target.log_likelihood, (0, None))(fits, latent) + jax.vmap(target.log_prior)(offsets)
        chosen = tries.choose(heights + slot.proposal.chart.log_jacobian(tries.points))
        fit, variances = jax.tree.map(lambda each: each[chosen], fits), typical[chosen] + latent
        if isotropic := window.signal.coordinates.amplitude_prior == "isotropic":
            variances = draw_log_variances(keys[1], fit, variances, (0, 1))
        amplitudes = draw_amplitudes(keys[2], fit, variances if isotropic else None)
        change = spanned(window.span, matvec(templates[chosen], amplitudes[None]) - old)
        return binary_state(offsets[chosen], amplitudes, variances), bins, change

    def _summed(
        self, signal: Callable[[Slot, State], tuple[Array, Array]], state: State, shape: tuple[int, int]
    ) -> Array:
        """The sum over the binaries of a signal, which is given as some rows' numbers and their values."""

        def add(number: Any, total: Array) -> Array:
            slots, states = jax.tree.map(lambda leaf: leaf[:, number], (self.lanes, state))
            bins, values = jax.vmap(signal)(slots, states)
            return total.at[bins].add(values * slots.used[:, None, None])

        total = jnp.zeros(shape, complex)
        return (
            add(0, total)
            if self.lanes.used.size == 1
            else jax.lax.fori_loop(0, self.lanes.used.sum(1).max(), add, total)
        )


@pytree
class ExactBinaries(BinariesMover):
    """With each binary on all bins, through the exact map from links to streams."""

    source: GalacticBinary
    frequencies: Float[Array, " bins"]
    project: Callable[[Array], Array]

    on_bins = True

    @classmethod
    def like(cls, mover: BinariesMover, source: GalacticBinary, point: Linearised) -> "ExactBinaries":
        """The `source` is on the bins of the band's links."""
        lanes, slots = np.nonzero(np.asarray(mover.lanes.used))
        # Each binary now reaches every row, so no two move at once.
        schedule = np.where(lanes[:, None] == np.arange(len(mover.lanes.used)), slots[:, None], -1)
        window = replace(mover.lanes.window, span=None, first=0 * mover.lanes.window.first)
        own = source, point.band.links.frequencies, Partial(narrow_signal, point.band, point.delays)
        return cls(mover.lanes._replace(window=window), jnp.asarray(schedule), mover.order, mover.length, *own)

    def rows(self, state: State) -> Array:
        def links(slot: Slot, own: State) -> tuple[Array, Array]:
            return jnp.arange(len(self.frequencies)), self._signal(slot).links(own["offsets"], _amplitudes(own))

        return self.project(self._summed(links, state, (len(self.frequencies), 6)))

    def _templates(self, slot: Slot, offsets: Array, amplitudes: Array) -> Any:
        return self._signal(slot).rows(self.project, offsets, amplitudes).templates

    def _signal(self, slot: Slot) -> SourceSignal:
        return SourceSignal(self.source, slot.window.signal.coordinates, self.frequencies)


def binary_state(offsets: Any, amplitudes: Any, log_variances: Any = None) -> dict[str, Any]:
    """From NumPy or JAX arrays. By default the variances are those that the amplitudes suggest."""
    xp = amplitudes.__array_namespace__()
    variances = xp.log(abs(amplitudes) ** 2) if log_variances is None else log_variances
    return {"offsets": offsets, "real": amplitudes.real, "imag": amplitudes.imag, "log_variances": variances}


def _amplitudes(state: State) -> Complex[Array, " 2"]:
    return jax.lax.complex(state["real"], state["imag"])


def _starts(entry: Entry) -> State:
    best, modes = entry.member, entry.modes
    return binary_state(np.vstack([best.offsets, modes.offsets]), np.vstack([best.amplitudes, modes.amplitudes]))
