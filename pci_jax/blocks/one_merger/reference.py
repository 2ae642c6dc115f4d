"""One merger in a band's streams, and the coordinates and the heterodyned signal around it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.mergers.band import ChirpBand
from pci_jax.blocks.mergers.heterodyne import NODES, HeterodynedSignal, Spline, heterodyned_signal, spread_nodes
from pci_jax.blocks.one_merger.target import MergerNodes, MergerTarget
from pci_jax.compilation.quick_jit import quick_jit, setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.orbits import link_geometry
from pci_jax.sources.mergers.coordinates import FACE_ON, MergerCoordinates, constellation
from pci_jax.sources.mergers.merger import SKY, Merger
from pci_jax.sources.strain import arrival_times
from pci_jax.streams.linearised import Linearised

MergerValues = dict[str, np.float64]
_ANCHORS = 8
_NEGLIGIBLE = 1e-9
"""The share of the SNR² that may lie beyond the nodes, on each side."""


class BeforeRecord(InputError):
    """A merger is over as the record starts."""


class Reference(NamedTuple):
    """A merger that is subtracted exactly."""

    values: MergerValues
    coordinates: MergerCoordinates
    spline: Spline
    signal: HeterodynedSignal
    streams: Complex[np.ndarray, "bins 3"]
    """What the band holds of it."""
    quiet: Linearised
    """The band without it."""

    def evaluate(self, offsets: Float[np.ndarray, "points 11"]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The signal's rows and the parameters, at any number of the coordinates' offsets."""
        return MergerTarget(self.signal).evaluated(offsets)[:2]

    def values_at(self, offsets: Float[np.ndarray, " 11"]) -> MergerValues:
        """The parameters at one point."""
        return {name: column[0] for name, column in self.evaluate(offsets[None])[1].items()}


@dataclass(frozen=True, eq=False)
class MergerBand(ChirpBand):
    """A band whose delays are fitted, and the merger that it may hold."""

    def links(self, values: MergerValues) -> Complex[Array, "some 6"]:
        """A merger's, on the `signal_frequencies`."""
        return quick_jit(Merger.links)(self.merger, values, self.signal_frequencies)

    def streams(self, values: MergerValues) -> Complex[np.ndarray, "bins 3"]:
        """What the narrow band holds of a merger, exactly."""
        return self.seen(self.links(values))

    def on_bins(self, values: MergerValues) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The face-on strain, its phase at the constellation, and when each frequency arrives there."""
        return jax.device_get(setup_jit(_on_bins)(self.merger, values, self.frequencies))  # type: ignore[no-any-return]

    def reference(self, values: MergerValues, dropped: float = 0.0) -> Reference:
        """Around some parameters. The spline leaves out the share `dropped` of the SNR², at the lowest frequencies."""
        frequencies, merger = self.frequencies, self.merger
        strain, carrier, arrivals = self.on_bins(values)
        power = np.abs(strain * self.gain) ** 2 * (arrivals > merger.start)
        if np.count_nonzero(power) < NODES <= np.count_nonzero(strain):
            raise BeforeRecord(
                f"a merger whose time is {values['time'] - merger.start:.0f} s into the record leaves "
                f"{np.count_nonzero(power)} bins after the record's start, but {NODES} are needed; give a record that "
                "begins earlier"
            )
        if np.count_nonzero(power) < NODES:
            raise InputError(
                f"the band {frequencies[0]:g}–{frequencies[-1]:g} Hz holds {np.count_nonzero(power)} bins of a merger of "
                f"{values['mass_1'] + values['mass_2']:.3g} solar masses, but {NODES} are needed; widen the band"
            )
        shares = np.cumsum(power) / power.sum()
        first, last = np.searchsorted(shares, [dropped + _NEGLIGIBLE, 1 - _NEGLIGIBLE])
        first = min(first, max(last - NODES, 0))
        nodes = spread_nodes(power, first, max(last, first + NODES - 1), round(frequencies[0] * merger.duration))
        anchors = np.searchsorted(shares, dropped + (1 - dropped) * (np.arange(_ANCHORS) + 0.5) / _ANCHORS)

        times = np.clip(arrivals, merger.start, merger.start + merger.duration)
        meters = np.einsum("has,asl->hal", self.overhead[:, anchors].conj(), self.projection(anchors, times[anchors]))
        meters *= (carrier.conj() / (np.abs(strain) * self.gain**2 + 1e-300))[anchors][None, :, None] / _ANCHORS
        meters *= np.sqrt(2 * power.sum())
        coordinates = setup_jit(_coordinates)(
            merger, values, frequencies[anchors], times[anchors], strain[anchors], meters
        )
        links = MergerNodes(
            coordinates, jnp.asarray(frequencies[nodes]), link_geometry(merger.orbits, times[nodes], np)
        )
        spline, streams = Spline.through(nodes, carrier), self.streams(values)
        signal = heterodyned_signal(spline, links, self.projection(nodes, times[nodes]))
        signal = signal.around(MergerTarget(signal).evaluated(np.zeros((1, 11))).rows[0])
        quiet = self.point._replace(streams=self.point.streams - streams)
        return Reference(values, coordinates, spline, signal, streams, quiet)


def _on_bins(merger: Merger, values: dict[str, Array], frequencies: Array) -> tuple[Array, Array, Array]:
    (strain,), _, (lead,) = merger.chirp(values | FACE_ON, frequencies)
    times = values["time"] + lead
    covered = jnp.clip(times, merger.start, merger.start + merger.duration)
    doppler = arrival_times(merger.orbits, covered, *(values[name] for name in SKY)) - covered
    return (
        strain,
        jnp.exp(1j * jnp.angle(strain * merger.delay(values["time"] + doppler, frequencies))),
        times + doppler,
    )


def _coordinates(
    merger: Merger, values: dict[str, Array], anchors: Array, times: Array, strain: Array, meters: Array
) -> MergerCoordinates:
    frame, centre = constellation(merger.orbits, values["time"])
    course = link_geometry(merger.orbits, times)
    return MergerCoordinates(merger, jnp.zeros(11), frame, centre, anchors, course, strain, meters).around(values)
