"""Templates of a merger's dominant harmonic, over masses and spins."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use, and a fit without a merger needs few of these.
from jaxtyping import Float

from pci_jax.sources.mergers.phenomd import SOLAR_TIME

GRID = np.geomspace(2e-5, 0.19, 1024)
"""Frequencies times the total mass, on which each shape is tabulated."""
_PER_DECADE, _TRIALS = 12, 6000
_SPACING = 0.7
"""The largest rms difference in phase between a signal and its nearest template, rad. It costs about a fifth of the SNR."""
_DROPPED = 0.15
"""The share of the SNR² that templates leave out at low frequencies, where most of their cycles are."""


class Template(NamedTuple):
    """One of a `Bank`."""

    intrinsic: Float[np.ndarray, " 4"]
    """The arguments of `intrinsic_parameters`."""
    seconds: float
    """The total mass."""
    amplitudes: np.ndarray
    phases: np.ndarray
    leads: np.ndarray
    band: tuple[float, float]

    def filter(self, frequencies: np.ndarray, gain: np.ndarray) -> tuple[slice, np.ndarray, np.ndarray]:
        """Its bins among some, its modulus there with a norm of 1, and its conjugate."""
        some = slice(*np.searchsorted(frequencies, self.band))
        scaled = frequencies[some] * self.seconds
        weights = gain[some] * np.interp(scaled, GRID, self.amplitudes)
        weights /= np.linalg.norm(weights) + 1e-300
        phases = np.interp(scaled, GRID, self.phases).astype(np.float32)
        return some, weights, weights.astype(np.float32) * (np.cos(phases) - 1j * np.sin(phases))


def trial_shapes(count: int, most_asymmetry: float) -> Float[np.ndarray, "shapes 3"]:
    """The first arguments of `intrinsic_parameters`, spread evenly."""
    points = scipy.stats.qmc.Halton(2, scramble=False).random(count)
    return np.stack([most_asymmetry * points[:, 0], 0 * points[:, 0], 1.6 * points[:, 1] - 0.8], 1)


@dataclass(frozen=True, eq=False)
class Bank:
    """Amplitude and t(f) on the `GRID`, for a total mass of one second. Any other mass only changes the scale."""

    shapes: Float[np.ndarray, "shapes 3"]
    amplitudes: Float[np.ndarray, "shapes grid"]
    leads: Float[np.ndarray, "shapes grid"]
    masses: tuple[float, float]
    duration: float
    """Of the record."""
    _made: dict[tuple[float, float], list[Template]] = field(default_factory=dict)

    def templates(
        self, frequencies: np.ndarray, gain: np.ndarray, earliest: float, latest: float = -np.inf
    ) -> list[Template]:
        """For signals that are heard between so many seconds before they merge."""
        if (earliest, latest) not in self._made:
            self._made[earliest, latest] = list(self._templates(frequencies, gain, earliest, latest))
        return self._made[earliest, latest]

    def _templates(
        self, frequencies: np.ndarray, gain: np.ndarray, earliest: float, latest: float
    ) -> Iterator[Template]:
        """They are thinned out of a quasi-random set, in groups of similar mass."""
        shapes, amplitudes, leads = self.shapes, self.amplitudes, self.leads
        phases = 2 * np.pi * scipy.integrate.cumulative_trapezoid(leads[:, ::-1], -GRID[::-1], initial=0)[:, ::-1]
        places, kinds = (
            scipy.stats.qmc.Halton(3, scramble=False).random(_TRIALS)[:, 2],
            np.arange(_TRIALS) % len(shapes),
        )
        etas, least, dropped = (1 - shapes[kinds, 0] ** 2) / 4, 0.9 * self.masses[0], _DROPPED
        # The time that is left to an inspiral rests on its chirp mass. One that ends sooner has its power lower down.
        stretches = (4 * etas) ** -0.6 if latest > 0 else np.ones(_TRIALS)
        dropped, lowest = dropped / 3 if latest > 0 else dropped, least / stretches.max()
        groups = round(_PER_DECADE * np.log10(0.9 * self.masses[1] / lowest))
        for low, high in itertools.pairwise(np.geomspace(lowest, 1.1 * self.masses[1], groups + 1)):
            masses = low * (high / low) ** places * stretches
            seconds, typical = SOLAR_TIME * masses, SOLAR_TIME * low * (high / low) ** places[1]
            before = -np.interp(frequencies * typical, GRID, leads[0]) * typical
            power = (gain * np.interp(frequencies * typical, GRID, amplitudes[0], right=0)) ** 2
            power *= (before < earliest) & (before > latest)
            if np.count_nonzero(power) < (16 if latest < 0 else 4):
                continue
            shares = np.cumsum(power) / power.sum()
            band = tuple(np.interp([dropped, 0.99], shares, frequencies))
            probes = np.interp(np.linspace(dropped + 0.02, 0.98, 24), shares, frequencies)
            cells, steps = np.divmod(np.interp(np.outer(seconds, probes), GRID, np.arange(len(GRID))), 1)
            below, above = (phases[kinds[:, None], (cells.astype(int) + k).clip(0, len(GRID) - 1)] for k in (0, 1))
            vectors = below + steps * (above - below)
            # A filter tries every time and phase.
            lines = np.linalg.qr(np.vander(probes / probes[-1], 2))[0]
            inside = np.flatnonzero(masses >= 0.999 * least)
            for index in inside[list(_thinned((vectors - vectors @ lines @ lines.T)[inside] / len(probes) ** 0.5))]:
                kind, time = kinds[index], seconds[index]
                intrinsic = np.append(shapes[kind], np.log(time / SOLAR_TIME * etas[index] ** 0.6))
                yield Template(intrinsic, time, amplitudes[kind], phases[kind], leads[kind], band)


def _thinned(vectors: np.ndarray) -> Iterator[int]:
    # Few directions matter, and only those are compared.
    vectors = vectors - vectors[:1]
    vectors, left = vectors @ np.linalg.eigh(vectors.T @ vectors)[1][:, -6:], np.ones(len(vectors), bool)
    tree = scipy.spatial.KDTree(vectors)
    while left[first := int(left.argmax())]:
        yield first
        left[tree.query_ball_point(vectors[first], _SPACING, return_sorted=False)] = False
