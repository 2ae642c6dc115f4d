"""Tilt-to-length noise: link ij gains −(C_local φ̇_ij + D_ij C_distant φ̇_ji) / c, and the same for η."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.errors import InputError
from pci_jax.instrument.course import record_position
from pci_jax.instrument.fourier import fourier_scale, further_delayed
from pci_jax.instrument.links import ADJACENT, LINKS, RECEIVER, REVERSE, SPEED_OF_LIGHT
from pci_jax.instrument.measurement import Measurement
from pci_jax.linalg.precision import require_float64
from pci_jax.streams.angles import bridged
from pci_jax.streams.resampling import resample
from pci_jax.terms.linear import Coefficients

KINDS = ("local_phi", "distant_phi", "local_eta", "distant_eta")
PRIOR_SD = 2.3e-3
"""m/rad, of each coupling: the mission's requirement on their size."""
_SAME_DELAY = 1e-5
"""Seconds: a phase of under 1e-4 at 1 Hz."""
_FEWEST_BINS, _STEP = 256, 1.4
"""The angles' spectra are estimated in bands of at least so many bins, whose edges have this ratio."""


def tilt_noise(
    couplings: ArrayLike, delays: ArrayLike, angular_rates: ArrayLike, dt: ArrayLike
) -> Float[Array, "samples 6"]:
    """What the tilts add to the links. Pure, and differentiable. The first and last 32 samples, and a delay, are NaN.

    Args:
        couplings: (4, 6) m/rad, by kind (local φ, distant φ, local η, distant η) and by the bench that turns.
        delays: (6,) or (samples, 6) seconds.
        angular_rates: (samples, 12) rad/s: that field of a synchronised `Measurement`.
        dt: Sampling interval, s.
    """
    require_float64(delays=delays, angular_rates=angular_rates)
    couplings, delays, rates = (jnp.asarray(array, float) for array in (couplings, delays, angular_rates))
    if couplings.shape != (4, 6) or rates.shape[1:] != (12,) or delays.shape not in ((6,), (len(rates), 6)):
        raise InputError(
            f"couplings, delays and angular_rates have shapes {couplings.shape}, {delays.shape} and {rates.shape}, but "
            "(4, 6), then (6,) or (samples, 6), then (samples, 12) are needed"
        )
    local, distant = (rates[:, :6] * couplings[None, k] + rates[:, 6:] * couplings[None, k + 2] for k in range(2))
    shifts = jnp.broadcast_to(-delays / dt, local.shape)
    arrived = jax.vmap(lambda series, shift: resample(series[:, None], shift)[:, 0], 1, 1)(distant[:, REVERSE], shifts)
    return -(local + arrived) / SPEED_OF_LIGHT


@dataclass(frozen=True, eq=False)
class Tilts:
    """Couplings that each turn one series of angular rates into noise on one link: a `LinearTerm`."""

    coefficients: Coefficients
    spectra: Complex[np.ndarray, "couplings bins"]
    """Fourier data that a unit of each coupling adds to one link, from 0 Hz up."""
    links: tuple[int, ...]
    """Which link that is."""
    duration: float

    def columns(self, frequencies: np.ndarray) -> Complex[np.ndarray, "bins 6 couplings"]:
        """The links' Fourier data for 1 m/rad of each coupling."""
        columns = np.zeros((len(self.links), 6, len(frequencies)), complex)
        columns[range(len(self.links)), self.links] = self.spectra[:, np.rint(frequencies * self.duration).astype(int)]
        return columns.T


def unreported(spectra: Sequence[np.ndarray], links: Sequence[int], duration: float) -> Tilts:
    """Further couplings, which a fit only allows for."""
    labels = tuple(f"tilt {k}" for k in range(len(links)))
    return Tilts(Coefficients((), labels, PRIOR_SD, "m/rad"), np.array(spectra), tuple(links), duration)


def tilt_terms(measurement: Measurement, delays: np.ndarray, trend: np.ndarray | None) -> list[Tilts]:
    """The four kinds of coupling, for mid-record delays and their Legendre trend. Empty if no angle was measured.

    If some angles are missing, a fifth term follows.
    """
    if measurement.angular_rates is None:
        return []
    size, dt = len(measurement.links), measurement.dt
    derivative = 2j * np.pi * np.fft.rfftfreq(size, dt)

    def arriving(spectra: np.ndarray, link: int) -> np.ndarray:
        spectra = spectra * np.exp(-derivative * delays[link])
        if trend is None:
            return spectra
        course = np.polynomial.legendre.legval(record_position(np.arange(size), size), trend[:, link])
        return further_delayed(spectra, derivative, course - course[size // 2])

    rates = _expected_rates(measurement) / -SPEED_OF_LIGHT
    distant = np.empty_like(rates)
    for bench, link in enumerate(REVERSE):
        distant[bench::6] = arriving(rates[bench::6], link)
    spectra = (rates[:6], distant[:6], rates[6:], distant[6:])
    terms = [
        Tilts(Coefficients(("ttl", kind), LINKS, PRIOR_SD, "m/rad"), own, links, size * dt)
        for kind, own, links in zip(KINDS, spectra, (tuple(range(6)), REVERSE) * 2, strict=True)
    ]
    further = [
        column
        for bench, rate in _stand_ins(measurement, rates)
        for column in ((rate, bench), (arriving(rate, REVERSE[bench]), REVERSE[bench]))
    ]
    if further:
        terms.append(unreported([rate for rate, _ in further], [link for _, link in further], size * dt))
    return terms


def _stand_ins(measurement: Measurement, rates: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each bench that lacks an angle, and the Fourier data of its neighbour's angle during that time.

    Both benches turn with their spacecraft. Without a coupling of its own for that shared part, the noise of the
    missing angle would be blamed on the neighbour.
    """
    assert measurement.angular_rates is not None
    missing = np.isnan(measurement.angular_rates)
    for angle in np.flatnonzero(missing.any(axis=0)):
        bench = int(angle % 6)
        neighbour = angle - bench + ADJACENT[bench]
        unseen = missing[:, angle] & ~missing[:, neighbour]
        if unseen.any():
            series = scipy.fft.irfft(rates[neighbour], len(unseen))
            yield bench, scipy.fft.rfft(bridged(series, ~unseen, measurement.dt))


class KeptTilts:
    """`tilt_terms`, built anew only if the angles or the trend change, or the delays by enough to matter."""

    def __init__(self) -> None:
        self._kept: tuple[np.ndarray, np.ndarray, np.ndarray | None, list[Tilts]] | None = None

    def __call__(self, measurement: Measurement, delays: np.ndarray, trend: np.ndarray | None) -> list[Tilts]:
        if measurement.angular_rates is None:
            return []
        if self._kept is not None:
            rates, old_delays, old_trend, terms = self._kept
            near = old_trend is trend and np.abs(delays - old_delays).max() < _SAME_DELAY
            if near and np.array_equal(rates, measurement.angular_rates, equal_nan=True):
                return terms
        self._kept = measurement.angular_rates, delays, trend, tilt_terms(measurement, delays, trend)
        return self._kept[-1]


def _expected_rates(measurement: Measurement) -> Complex[np.ndarray, "12 bins"]:
    """Fourier data of the true angular rates' mean, given the measured ones.

    Least squares on the measured rates would shrink each coupling by the share of noise in them, however long the
    record. On this Wiener estimate it does not, since the estimate's error is independent of it.
    """
    assert measurement.angular_rates is not None
    size, dt = len(measurement.links), measurement.dt
    spectra, shares = np.zeros((12, size // 2 + 1), complex), np.ones(12)
    for angle, rate in enumerate(measurement.angular_rates.T):
        if (present := ~np.isnan(rate) & (np.arange(size) >= measurement.warm_up)).any():
            spectra[angle] = scipy.fft.rfft(bridged(rate - rate[present].mean(), ~present, dt))
            shares[angle] = present.mean()
    spectra *= fourier_scale(size, dt)
    if not measurement.noise.angle:
        return spectra
    frequencies = np.fft.rfftfreq(size, dt)
    noise = measurement.noise.angle * 2 * np.pi * frequencies * np.sinc(2 * frequencies * measurement.noise.step)
    start = 1
    while start < len(frequencies):
        stop = max(start + _FEWEST_BINS, round(_STEP * start))
        bins = slice(start, stop if stop + _FEWEST_BINS < len(frequencies) else len(frequencies))
        for spacecraft in range(3):
            own = np.flatnonzero(np.array(RECEIVER * 2) == spacecraft)
            part = spectra[own, bins]
            power = (part @ part.conj().T).real / np.sqrt(np.outer(shares[own], shares[own]))
            ratios, axes = np.linalg.eigh(power / np.sum(noise[bins] ** 2))
            spectra[own, bins] = (axes * (1 - 1 / np.maximum(ratios, 1))) @ axes.T @ part
        start = bins.stop
    return spectra
