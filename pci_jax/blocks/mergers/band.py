"""A band's streams, as any chirp meets them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.orbits import LinkGeometry, link_geometry
from pci_jax.posterior.exact import narrow_signal
from pci_jax.posterior.probing import fixed_operator
from pci_jax.ranging.result import DelayEstimate
from pci_jax.sources.envelope import link_envelopes, sky_axes
from pci_jax.sources.mergers.coordinates import constellation, ecliptic_angles
from pci_jax.sources.mergers.merger import Merger
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import Linearised, projection_in_time


@dataclass(frozen=True, eq=False)
class ChirpBand:
    """A band whose delays are fitted. The `merger` has the orbits and the record's times."""

    point: Linearised
    merger: Merger

    @cached_property
    def frequencies(self) -> Float[np.ndarray, " narrow"]:
        """The narrow band's."""
        return np.asarray(self.point.band.frequencies)[: self.point.band.narrow]

    @cached_property
    def signal_frequencies(self) -> Float[np.ndarray, " some"]:
        """The first of the links' frequencies. Gaps scatter a signal into the band from a little beyond it."""
        frequencies = np.asarray(self.point.band.links.frequencies)
        return frequencies[frequencies <= 1.2 * self.frequencies[-1]]

    @cached_property
    def overhead(self) -> Complex[np.ndarray, "2 narrow 3"]:
        """The streams of two circularly polarised waves of unit strain that meet the constellation face on.

        Where the arms are short against the wavelength, any wave is a combination of these.
        """
        links = np.asarray(setup_jit(_overhead)(self.merger, self.frequencies))
        return np.einsum("slf,flh->hfs", np.asarray(fixed_operator(self.point).rows), links)

    @cached_property
    def gain(self) -> Float[np.ndarray, " narrow"]:
        """The modulus of `overhead`."""
        return np.linalg.norm(self.overhead, axis=2).mean(0)

    def hands(self, streams: Complex[np.ndarray, "bins 3"]) -> Complex[np.ndarray, "2 narrow"]:
        """What some streams hold of each wave `overhead`, with the streams' own noise."""
        return np.einsum("hfs,fs->hf", self.overhead.conj(), streams[: len(self.frequencies)]) / self.gain[None]

    def seen(self, links: Complex[ArrayLike, "some 6"], wide: bool = False) -> Complex[np.ndarray, "bins 3"]:
        """What the narrow band holds of a signal on the `signal_frequencies`, exactly, or with `wide` what all bins do."""
        project = Band.signal_streams if wide and len(self.point.streams) > len(self.frequencies) else narrow_signal
        streams = np.asarray(_streams(project, self.point.band, self.point.delays, links))
        return np.pad(streams, ((0, len(self.point.streams) - len(streams)), (0, 0)))

    def projection(self, bins: np.ndarray, times: np.ndarray) -> Complex[np.ndarray, "some 3 6"]:
        """From links to streams at some bins, each with the arms' lengths at its own time."""
        fractions = (times - self.merger.start) / self.merger.duration
        pairs = zip(self.frequencies[bins], fractions[:, None], strict=True)
        return np.concatenate([projection_in_time(self.point, *pair) for pair in pairs])


def without_signal(estimate: DelayEstimate, merger: Merger, links: np.ndarray) -> DelayEstimate:
    """The estimate with a signal taken from its streams and from its record."""
    record, size = estimate.record, len(estimate.record.links)
    series = scipy.fft.irfft(links, size, axis=0) / fourier_scale(size, record.dt)
    streams = estimate.point.streams - ChirpBand(estimate.point, merger).seen(links, wide=True)
    return replace(
        estimate, point=estimate.point._replace(streams=streams), record=replace(record, links=record.links - series)
    )


@partial(setup_jit, static=(0,))
def _streams(project: Any, band: Band, delays: Array, links: Array) -> Array:
    return project(band, delays, jnp.pad(links, ((0, len(band.links.frequencies) - len(links)), (0, 0))))


def _overhead(merger: Merger, frequencies: Array) -> Array:
    middle = jnp.asarray(merger.start + merger.duration / 2)
    (frame, centre), geometry = constellation(merger.orbits, middle), link_geometry(merger.orbits, middle[None])
    geometry = geometry._replace(midpoints=geometry.midpoints - centre[None, None])
    geometry = LinkGeometry(*(jnp.repeat(part, len(frequencies), 0) for part in geometry))
    return link_envelopes(
        frequencies, sky_axes(*ecliptic_angles(frame, np.pi / 2, 0.0).values()), geometry, 0 * frequencies
    )
