"""Why the laser noise does not cancel, from tests on the links themselves.

Below 20 mHz, nominal arms cancel all but about 1e-4 of the lasers' power. That is enough to tell a wrong order, sign or
sampling interval from a right one without any fit.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.fft

from pci_jax.instrument.fills import filled_samples, roughness
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import LINKS, NOMINAL_DELAY, REVERSE
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.noise import LASER_FREQUENCY, link_psd
from pci_jax.streams.coverage import longest_stretch, present_samples
from pci_jax.streams.plain import plain_mixing

_MOST_SAMPLES, _BINS = 2**15, 64
_CANCELS, _BETTER = 3e-3, 10.0
"""A change explains a failure if it leaves less than this share of the power, and so many times less than before."""
_CONTRAST = 1e3
"""Least power of the links over the floor at which they count as holding laser noise."""
_STEERED = 2e-11
"""5.6 kHz rms, ten times the slow part of lisainstrument's laser noise."""
_FADED = 0.3


def diagnose(measurement: Measurement) -> str | None:
    """The cause of laser noise that stays, and what to do about it, if the links show one."""
    return next(_causes(measurement), None)


def windowed(measurement: Measurement) -> str | None:
    """The cause and what to do, if the links fade towards both ends. A fit of such links would wander for long."""
    present = np.flatnonzero(present_samples(measurement))
    if len(present) < 256:
        return None
    inner = present[len(present) // 4 : -len(present) // 4]
    # Fourth differences hold no trend.
    first, middle, last = (
        np.median(np.nansum(np.abs(np.diff(measurement.links[rows], 4, axis=0)), axis=1))
        for rows in (present[:36], inner[max(len(inner) // 2 - 2048, 0) :][:4096], present[-36:])
    )
    if not max(first, last) < _FADED * middle:
        return None
    return (
        f"the links fade to {max(first, last) / middle:.0%} of their size at the record's ends, so they were multiplied "
        "by a window. A window does not commute with the delays, and the fit needs none: give the links without it, or "
        "only the part where it is flat"
    )


def _causes(measurement: Measurement) -> Iterator[str]:
    present = present_samples(measurement)
    links = measurement.links[present]
    if len(links) < 256:
        return
    if (filled := filled_samples(links, roughness(links[: 2**20]))).any():
        first = np.flatnonzero(present)[filled.argmax()]
        yield f"{filled.sum():,} samples, from sample {first} on, were filled in with a constant or a curve. Mark gaps with NaN"

    stretch = longest_stretch(measurement, _MOST_SAMPLES)
    size = stretch.stop - stretch.start
    window, frequencies = np.hanning(size)[:, None] ** 2, scipy.fft.rfftfreq(size, measurement.dt)
    parts = [part for part in (measurement.links, measurement.delayed) if part is not None]
    spectra = np.array([scipy.fft.rfft(part[stretch] * window, axis=0) for part in parts])
    spectra *= fourier_scale(size, measurement.dt) / np.sqrt(np.mean(window**2))
    some = np.unique(np.geomspace(4, max(0.4 * len(frequencies), 5), _BINS).astype(int))
    floor = np.einsum("fll->fl", link_psd(frequencies[some], np.full(6, NOMINAL_DELAY), measurement.noise)).real
    contrasts = np.median(np.abs(spectra[0, some]) ** 2 / floor, axis=0)
    if np.nanmax(contrasts) < _CONTRAST:
        yield (
            f"the links are only {np.nanmax(contrasts):.2g} times the nominal floor in power, so they hold no laser noise. "
            "The delays are measured from that noise, and cannot be found without it. Simulate with the lasers on"
        )
    if np.isnan(contrasts).any():
        # The tests of order, sign and sampling need all six links.
        return
    loud = np.abs(spectra[0, some]).mean(axis=0)
    if (off := loud < 1e-12 * loud.max()).any() and contrasts.max() > 1e30:
        yield f"links {', '.join(np.array(LINKS)[~off])} are over 1e12 times the others. Give all six one unit"

    top = max(min(int(0.02 * size * measurement.dt), len(frequencies) // 3), 20)
    bins = np.unique(np.linspace(4, min(top, len(frequencies) - 1), _BINS).astype(int))
    yield from _wrong_wiring(frequencies[bins], spectra[:, bins])
    yield from _wrong_interval(frequencies[4:20], spectra[:, 4:20], measurement.dt)
    if measurement.detrended and (swing := float(np.sqrt(np.mean(links**2)))) > _STEERED:
        yield (
            f"the total beatnotes stray {swing * LASER_FREQUENCY / 1e3:.0f} kHz from their trend, as under a frequency plan, "
            "which is too far for the fit of the edges. Use the beatnotes' fluctuations, which lisainstrument exports by "
            "default, or a stretch between two turns of the plan"
        )


def _normalised(frequencies: np.ndarray, spectra: np.ndarray, delay: float) -> tuple[np.ndarray, np.ndarray]:
    """The projector that cancels the lasers for equal arms, and η with unit power in each bin."""
    mixing = plain_mixing(frequencies, np.full(6, delay))
    links = spectra[0] + np.exp(-2j * np.pi * frequencies * delay)[:, None] * spectra[1:].sum(axis=0)
    return np.eye(6) - mixing @ np.linalg.pinv(mixing), links / np.linalg.norm(links, axis=1, keepdims=True)


def _left(frequencies: np.ndarray, spectra: np.ndarray, delay: float) -> float:
    """The share of the power that equal arms leave."""
    projector, links = _normalised(frequencies, spectra, delay)
    return float(np.einsum("fa,fab,fb->", links.conj(), projector, links).real / len(links))


def _wrong_wiring(frequencies: np.ndarray, spectra: np.ndarray) -> Iterator[str]:
    projector, links = _normalised(frequencies, spectra, NOMINAL_DELAY)
    products = np.einsum("fab,fc,fd->abcd", projector, links.conj(), links).real / len(links)
    orders = np.array(list(itertools.permutations(range(6))))
    signs = np.array(list(itertools.product((1, -1), repeat=6)))
    rows, columns = np.indices((6, 6))
    left = np.einsum("pab,sa,sb->ps", products[rows, columns, orders[:, rows], orders[:, columns]], signs, signs)
    if not left.min() < min(_CANCELS, left[0, 0] / _BETTER):
        return
    # Renaming the spacecraft fits equal arms just as well, so the answer is the one with the fewest changes.
    changes = np.sum(orders != np.arange(6), axis=1)[:, None] + np.sum(signs < 0, axis=1)
    changes[(orders == REVERSE).all(axis=1)] -= 5  # Taking ij for ji is one mistake.
    best = np.unravel_index(
        np.where(left < min(_CANCELS, _BETTER * left.min() + 1e-9), changes, 99).argmin(), left.shape
    )
    order, sign = orders[best[0]], signs[best[1]]
    faults = [
        f"the series named {LINKS[order[k]]} is {'minus ' * int(sign[k] < 0)}link {LINKS[k]}"
        for k in range(6)
        if order[k] != k or sign[k] < 0
    ]
    kind = "links are swapped" if (order != np.arange(6)).any() else "some links have the opposite sign"
    # For equal arms, reversed time is the same as one of the permutations.
    backward = _left(frequencies, spectra, -NOMINAL_DELAY) < _CANCELS
    yield "the samples run backward in time, or " * backward + (
        f"{kind}: {', '.join(faults)}. That leaves {left[best]:.0e} of the power at low frequencies instead of "
        f"{left[0, 0]:.0e}. Link ij is received on i from j, and is the distant beam less the local one. Renaming "
        "the spacecraft fits this test as well, so check the order against the file's source"
    )


def _wrong_interval(frequencies: np.ndarray, spectra: np.ndarray, dt: float) -> Iterator[str]:
    delays = np.geomspace(1e-3 * NOMINAL_DELAY, 0.5 / frequencies[-1], 500)
    shares = np.array([_left(frequencies, spectra, delay) for delay in delays])
    best = delays[shares.argmin()]
    if shares.min() < min(_CANCELS, _left(frequencies, spectra, NOMINAL_DELAY) / _BETTER) and not 7 < best < 10:
        yield (
            f"the laser noise cancels for delays of about {best:.2g} s, where LISA's are 8.3 s. So the sampling interval "
            f"is about {dt * NOMINAL_DELAY / best:.2g} s, not {dt:g} s; check dt or the unit of the times"
        )
