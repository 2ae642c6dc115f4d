"""A chirp from any frequency-domain waveform, as a `Source`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.fused import cis_pi
from pci_jax.linalg.pytree import pytree, static
from pci_jax.sources.mergers.phenomd import imr_phenom_d
from pci_jax.sources.source import Source
from pci_jax.sources.strain import strain_links

Waveform = Callable[[Mapping[str, Array], Array], tuple[Array, Array]]
MASSES = ("chirp_mass", "mass_1", "mass_2")
SKY = ("ecliptic_latitude", "ecliptic_longitude")
_MARGIN = 128
"""Bins beyond each end of the band, over which the signal fades before it is cut to the record."""


@pytree
class Merger(Source):
    """A black-hole merger in a record of `duration` seconds, whose first sample was taken at `start` on the orbits' clock.

    `waveform(parameters, frequencies)` is a JAX function that returns the Fourier transforms of h+ and h×, in 1/Hz and
    NumPy's sign, for a merger at time 0. Several harmonics go on a leading axis. The default is IMRPhenomD. To the
    waveform's own parameters this adds `time`, at the barycentre, ecliptic_latitude, ecliptic_longitude and polarisation.
    """

    orbits: Orbits
    """They must cover the record."""
    start: float
    """Seconds."""
    duration: float
    """Seconds."""
    waveform: Waveform = static(default=imr_phenom_d)

    periodic = {"ecliptic_longitude": (0.0, 2 * np.pi), "polarisation": (0.0, np.pi)}  # noqa: RUF012
    units = (
        dict.fromkeys(MASSES, "Msun")
        | dict.fromkeys((*SKY, "inclination", "polarisation", "phase"), "rad")
        | {"distance_mpc": "Mpc", "time": "s"}
    )

    def links(self, parameters: dict[str, Array], frequencies: Float[Array, " bins"]) -> Complex[Array, "bins 6"]:
        """The signal, cut to the record. On the record's own bins, the inspiral before its start would wrap around."""
        fine, weights = self.fine_grid(frequencies)
        return self.cut(self._uncut(parameters, jnp.maximum(fine, 0.5 / self.duration)) * weights[:, None], fine)

    def fine_grid(self, frequencies: Float[Array, " bins"]) -> tuple[Array, Array]:
        """The frequencies of a record of twice the length, a little beyond some bins, and weights that fade there."""
        steps = jnp.arange(-2 * _MARGIN, 2 * (len(frequencies) + _MARGIN)) / 2
        fine = frequencies[0] + steps / self.duration
        return fine, _ramp(1 + steps / _MARGIN) * _ramp(1 + (len(frequencies) - steps) / _MARGIN) * (fine > 0)

    def cut(self, links: Complex[Array, "fine 6"], fine: Float[Array, " fine"]) -> Complex[Array, "bins 6"]:
        """What the record holds of a signal on the `fine_grid`."""
        return _first_half(links, jnp.rint(fine[0] * self.duration))[_MARGIN:-_MARGIN]

    def chirp(self, parameters: Mapping[str, Array], frequencies: Float[Array, " bins"]) -> tuple[Array, Array, Array]:
        """h+, h× and t(f), which counts from the merger, each with the axes (harmonic, bin)."""

        def strains(frequencies: Array) -> Array:
            return jnp.stack([jnp.atleast_2d(part) for part in self.waveform(parameters, frequencies)])

        both, slopes = jax.jvp(strains, (frequencies,), (jnp.ones_like(frequencies),))
        power = jnp.sum(both.real**2 + both.imag**2, 0)
        return both[0], both[1], jnp.sum(both * slopes.conj(), 0).imag / (2 * np.pi * jnp.where(power > 0, power, 1))

    def delay(self, time: Array, frequencies: Float[Array, " bins"]) -> Complex[Array, " bins"]:
        """The factor from a strain's Fourier transform to the record's Fourier data, for a merger at `time`."""
        return cis_pi(-2 * frequencies * (time - self.start)).join() * jnp.sqrt(2 / self.duration)

    def retimed(self, draws: dict[str, Any], offset: Any, rate: Any, drift: Any) -> dict[str, Any]:
        elapsed = draws["time"] - self.start
        masses = {name: draws[name] * (1 + rate + drift * elapsed) for name in MASSES if name in draws}
        return draws | masses | {"time": draws["time"] + offset + (rate + drift * elapsed / 2) * elapsed}

    def _uncut(self, parameters: Mapping[str, Array], frequencies: Array) -> Array:
        """The signal from some time before the record on, so that it fits into twice the record's length."""
        total, delay = jnp.zeros((len(frequencies), 6), complex), self.delay(parameters["time"], frequencies)
        for plus, cross, lead in zip(*self.chirp(parameters, frequencies), strict=True):
            times = parameters["time"] + lead
            factor = delay * _ramp(((times - self.start) / self.duration + 0.85) / 0.6)
            total += strain_links(
                self.orbits, frequencies, self._covered(times), plus * factor, cross * factor, *_orientation(parameters)
            )
        return total

    def _covered(self, times: Array) -> Array:
        orbits = self.orbits
        return jnp.clip(times, orbits.t0 - orbits.dt, orbits.t0 + orbits.dt * len(orbits.positions))


def _orientation(parameters: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    return parameters["ecliptic_latitude"], parameters["ecliptic_longitude"], parameters["polarisation"]


def _ramp(x: Array) -> Array:
    return cis_pi(jnp.clip(x, 0, 1) / 2).im ** 2


def _first_half(spectra: Complex[Array, "fine 6"], first: Array) -> Complex[Array, "bins 6"]:
    """Every second bin of the spectra that a real series has once its second half is set to zero.

    The result starts at bin `first`. The cut spreads the bins between, and their negative frequencies, over all others.
    """
    count = len(spectra) // 2
    size = scipy.fft.next_fast_len(2 * count, real=True)
    between = jnp.fft.fft(spectra[1::2].T, size)
    direct = jnp.fft.fft(1 / (0.5 - jnp.fft.fftfreq(size, 1 / size)))
    image = jnp.fft.fft(1 / (0.5 + 2 * first + jnp.arange(size)))
    spread = jnp.fft.ifft(between * direct[None] - between.conj() * image[None])[:, :count]
    return spectra[::2] / 2 + 0.5j / np.pi * spread.T
