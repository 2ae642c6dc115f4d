"""Matched filters over masses and spins, for a merger at any time."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its subpackages load on first use, and a fit without a merger needs few of these.
from jaxtyping import Array, Complex, Float

from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.sources.mergers.coordinates import FACE_ON, intrinsic_parameters
from pci_jax.sources.mergers.merger import Merger
from pci_jax.sources.mergers.phenomd import SOLAR_TIME

TOTAL_MASSES = (1e5, 1e7)
_GRID = np.geomspace(2e-5, 0.19, 1024)
"""Frequencies times the total mass, on which each shape is tabulated."""
_GROUPS, _TRIALS = 24, 6000
_SPACING = 0.7
"""The largest rms difference in phase between a signal and its nearest template, rad. It costs about a fifth of the SNR."""
_DROPPED = 0.15
"""The share of the SNR² that templates leave out at low frequencies, where most of their cycles are."""
_FALSE_ALARMS = 1e-3
_APART = 3600.0
"""Seconds between two candidates."""


class Candidate(NamedTuple):
    """A template that stands out."""

    snr: float
    intrinsic: Float[np.ndarray, " 4"]
    """The arguments of `intrinsic_parameters`."""
    elapsed: float
    """When it merges at the constellation, in seconds since the first sample."""
    level: float
    """The noise's power in the filter, over the nominal."""


class _Template(NamedTuple):
    intrinsic: np.ndarray
    frequencies: np.ndarray
    amplitudes: np.ndarray
    phases: np.ndarray
    band: tuple[float, float]


def scan(
    merger: Merger, frequencies: Float[np.ndarray, " bins"], data: Complex[np.ndarray, "2 bins"], gain: np.ndarray
) -> tuple[list[Candidate], float]:
    """The best template at each time that stands out, loudest first, and the SNR that noise alone reaches.

    `data` are two white streams, in which a strain of unit Fourier amplitude has the modulus `gain`.
    """
    best: dict[int, Candidate] = {}
    trials, data = 0.0, data.astype(np.complex64)
    for template in _bank(merger, frequencies, gain):
        some = slice(*np.searchsorted(frequencies, template.band))
        weights = gain[some] * np.interp(frequencies[some], template.frequencies, template.amplitudes)
        weights /= np.linalg.norm(weights)
        phases = np.interp(frequencies[some], template.frequencies, template.phases).astype(np.float32)
        size = scipy.fft.next_fast_len(int(1.3 * len(weights)), real=True)
        conjugate = weights.astype(np.float32) * (np.cos(phases) - 1j * np.sin(phases))
        series = scipy.fft.ifft(data[:, some] * conjugate[None], size, norm="forward")
        power = np.sum(series.real**2 + series.imag**2, 0)
        # The noise may differ from the nominal, and a merger fills little of the time.
        level = np.median(power[:: 1 + size // 2000]) / scipy.stats.gamma.median(2)
        elapsed = power.argmax() / size * merger.duration
        found = Candidate(float(np.sqrt(2 * power.max() / level)), template.intrinsic, elapsed, float(level))
        best[round(elapsed / _APART)] = max(found, best.get(round(elapsed / _APART), found), key=lambda each: each.snr)
        trials += len(weights)
    candidates: list[Candidate] = []
    for found in sorted(best.values(), key=lambda each: -each.snr):
        if all(abs(found.elapsed - other.elapsed) > _APART for other in candidates):
            candidates.append(found)
    # A fit goes on from the bank to every sky and every time between the samples.
    return candidates, float(np.sqrt(scipy.stats.chi2.isf(_FALSE_ALARMS / (100 * max(trials, 1)), 4)))


def _bank(merger: Merger, frequencies: np.ndarray, gain: np.ndarray) -> Iterator[_Template]:
    """Templates that are thinned out of a quasi-random set, in groups of similar mass."""
    points = scipy.stats.qmc.Halton(3, scramble=False).random(_TRIALS)
    shapes = np.stack([0.85 * points[:512, 0], 0 * points[:512, 0], 1.6 * points[:512, 1] - 0.8], 1)
    amplitudes, leads = jax.device_get(quick_jit(_shapes)(merger, shapes))
    phases = 2 * np.pi * scipy.integrate.cumulative_trapezoid(leads[:, ::-1], -_GRID[::-1], initial=0)[:, ::-1]
    etas, kinds = (1 - shapes[:, 0] ** 2) / 4, np.arange(_TRIALS) % len(shapes)
    edges = np.geomspace(0.9 * TOTAL_MASSES[0], 1.1 * TOTAL_MASSES[1], _GROUPS + 1)
    for low, high in itertools.pairwise(edges):
        seconds = SOLAR_TIME * low * (high / low) ** points[:, 2]
        power = (gain * np.interp(frequencies * seconds[1], _GRID, amplitudes[0], right=0)) ** 2
        power *= np.interp(frequencies * seconds[1], _GRID, leads[0]) * seconds[1] > -merger.duration
        if np.count_nonzero(power) < 16:
            continue
        shares = np.cumsum(power) / power.sum()
        band = tuple(np.interp([_DROPPED, 0.99], shares, frequencies))
        probes = np.interp(np.linspace(_DROPPED + 0.02, 0.98, 24), shares, frequencies)
        vectors = np.array([np.interp(probes * time, _GRID, phases[k]) for time, k in zip(seconds, kinds, strict=True)])
        # A filter tries every time and phase.
        lines = np.linalg.qr(np.vander(probes / probes[-1], 2))[0]
        for index in _thinned((vectors - vectors @ lines @ lines.T) / len(probes) ** 0.5):
            kind, time = kinds[index], seconds[index]
            intrinsic = np.append(shapes[kind], np.log(time / SOLAR_TIME * etas[kind] ** 0.6))
            yield _Template(intrinsic, _GRID / time, amplitudes[kind], phases[kind], band)


def _thinned(vectors: np.ndarray) -> Iterator[int]:
    left = np.arange(len(vectors))
    while len(left):
        yield left[0]
        left = left[np.sum((vectors[left] - vectors[left[:1]]) ** 2, 1) > _SPACING**2]


def _shapes(merger: Merger, shapes: Array) -> tuple[Array, Array]:
    """Amplitude and t(f) on the grid, for a total mass of one second. Any other mass only changes the scale."""

    def one(shape: Array) -> tuple[Array, Array]:
        chirp_mass = ((1 - shape[0] ** 2) / 4) ** 0.6 / SOLAR_TIME
        plus, _, lead = merger.chirp(
            intrinsic_parameters(shape[0], shape[1], shape[2], jnp.log(chirp_mass)) | FACE_ON, jnp.asarray(_GRID)
        )
        return abs(plus[0]), lead[0]

    return jax.vmap(one)(shapes)
