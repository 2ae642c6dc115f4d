"""A merger with several harmonics in a record, exactly. Each harmonic meets the constellation at times of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # Its subpackages load on first use.
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.mergers.band import ChirpBand
from pci_jax.compilation.quick_jit import quick_jit, setup_jit
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.orbits import Orbits, interpolate
from pci_jax.sources.mergers.harmonics import Harmonics, Table, pattern_at
from pci_jax.sources.mergers.merger import SKY, Merger
from pci_jax.sources.sky import direction
from pci_jax.sources.strain import strain_links

Values = dict[str, Any]
"""A merger's parameters."""
_POINTS, _LOWEST = 2048, 2e-5


class Tracks(NamedTuple):
    """The harmonics on the narrow band's bins, as they arrive at the constellation."""

    amplitudes: Float[np.ndarray, "harmonics bins"]
    """Of `Harmonics.strains`."""
    phases: Float[np.ndarray, "harmonics bins"]
    """Of those too."""
    delays: Float[np.ndarray, "harmonics bins"]
    """The time of the merger, with the light time from the barycentre as each frequency passes."""
    times: Float[np.ndarray, "harmonics bins"]
    """When it passes. Both are in seconds since the first sample."""

    def carriers(self, frequencies: np.ndarray) -> Complex[np.ndarray, "harmonics bins"]:
        """Of modulus 1."""
        return np.exp(1j * (self.phases - 2 * np.pi * frequencies[None] * self.delays))


@dataclass(frozen=True, eq=False)
class HarmonicBand(ChirpBand):
    """A band, and the waveform of the mergers that it may hold."""

    harmonics: Harmonics

    def tracks(self, values: Values) -> Tracks:
        """Of a merger at any distance and orientation."""
        table, delays = self._table(values)
        each = table.amplitudes, table.phases, delays, delays + table.leads
        return Tracks(*self._spread(np.concatenate(each).T, False).T.reshape(4, len(delays), -1))

    def heard(self, times: np.ndarray) -> np.ndarray:
        """Whether the record has data at some times since its first sample."""
        places = times / self.merger.duration
        return (
            (places >= 0)
            & (places < 1)
            & self.point.counted.take((places * len(self.point.counted)).astype(int), mode="clip")
        )

    def fading(self, times: np.ndarray) -> np.ndarray:
        """Weights that let a signal fit into twice the record's length, and leave it whole inside the record."""
        places = times / self.merger.duration
        return ramp((places + 0.6) / 0.45) * ramp((1.4 - places) / 0.3)

    def links(self, values: Values) -> Complex[np.ndarray, "some 6"]:
        """On the `signal_frequencies`. All but the fast phases is smooth, so it is computed on few frequencies."""
        (table, delays), merger, (fine, weights) = self._table(values), self.merger, self._fine
        amplitudes = table.amplitudes * self.fading(delays + table.leads) * ramp(table.frequencies / _LOWEST - 1)[None]
        turns = np.exp(1j * self.harmonics.orders * values["phase"]) / values["distance_mpc"]
        patterns = pattern_at(self.harmonics.patterns, values["inclination"]) * turns[:, None]
        times = np.clip(values["time"] + table.leads, *self._covered)
        responses = np.asarray(quick_jit(_responses)(merger.orbits, table.frequencies, times, patterns, values))
        doppler = 2 * np.pi * table.frequencies[None] * (delays - (values["time"] - merger.start))
        envelopes = responses * (amplitudes * np.exp(1j * doppler))[:, None] * (2 / merger.duration) ** 0.5
        total, shift = np.zeros((len(fine), 6), complex), 2 * np.pi * fine * (values["time"] - merger.start)
        for envelope, phases in zip(envelopes, table.phases - doppler, strict=True):
            smooth = self._spread(np.ascontiguousarray(envelope.T).view(float), True).view(complex)
            smooth *= (weights * np.exp(1j * (self._spread(phases, True) - shift)))[:, None]
            total += smooth
        return np.asarray(setup_jit(Merger.cut)(merger, total, fine))

    def streams(self, values: Values) -> Complex[np.ndarray, "bins 3"]:
        """What the narrow band holds of a merger."""
        return self.seen(self.links(values))

    @cached_property
    def _fine(self) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(setup_jit(Merger.fine_grid)(self.merger, self.signal_frequencies))  # type: ignore[no-any-return]

    @cached_property
    def _knots(self) -> np.ndarray:
        return np.geomspace(_LOWEST, self._fine[0][-1], _POINTS)

    @cached_property
    def _splines(self) -> list[Any]:
        """On the narrow band's bins, and on the fine grid."""
        knots = scipy.interpolate.make_interp_spline(np.log(self._knots), self._knots).t
        each = (np.log(own.clip(_LOWEST)).clip(knots[0], knots[-1]) for own in (self.frequencies, self._fine[0]))
        return [scipy.interpolate.BSpline.design_matrix(own, knots, 3) for own in each]

    def _spread(self, values: np.ndarray, fine: bool) -> np.ndarray:
        """From a table's frequencies, along the first axis."""
        return np.asarray(self._splines[fine] @ scipy.interpolate.make_interp_spline(np.log(self._knots), values).c)

    @property
    def _covered(self) -> tuple[float, float]:
        orbits = self.merger.orbits
        return orbits.t0 - orbits.dt, orbits.t0 + orbits.dt * len(orbits.positions)

    def _table(self, values: Values) -> tuple[Table, np.ndarray]:
        """The waveform, and the `Tracks.delays` on its frequencies."""
        table = self.harmonics.table(self.harmonics.point(values)[None], self._knots)
        table, orbits = Table(self._knots, *(part[0] for part in table[1:])), self.merger.orbits
        times = np.clip(values["time"] + table.leads, *self._covered)
        centres = interpolate(orbits, np.asarray(orbits.positions).mean(1), times.ravel(), np) / SPEED_OF_LIGHT
        lags = -(centres @ direction(*(values[name] for name in SKY))).reshape(times.shape)
        return table, values["time"] - self.merger.start + lags


def ramp(x: np.ndarray) -> np.ndarray:
    """From 0 to 1, as x goes from 0 to 1."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _responses(orbits: Orbits, frequencies: Array, times: Array, patterns: Array, values: Mapping[str, Any]) -> Array:
    """(harmonics, 6, frequencies), for strains of 1."""

    def one(times: Array, pattern: Array) -> Array:
        plus, cross = (pattern[0] + pattern[1]) / 2, (pattern[0] - pattern[1]) / 2j
        return strain_links(
            orbits, frequencies, times, plus, cross, *(values[name] for name in (*SKY, "polarisation"))
        ).T

    return jax.vmap(one)(times, patterns)
