"""Mergers that are drawn from the fit's default prior, and what the calibration checks of them beyond their ranks."""

from functools import cache
from typing import Any
from unittest import mock

import jax
import numpy as np

import pci_jax
from pci_jax.blocks.mergers.exploration import PARTICLES
from pci_jax.sources.mergers.coordinates import LEAST_RATIO, MOST_SPIN, NAMES, with_masses
from pci_jax.sources.mergers.harmonics import LEAST_RATIO as LEAST_WITH_HARMONICS
from studies import bounds
from studies.injections import Injection, generator
from studies.mergers import keplerian_orbits, merger_record, true_sky_mode
from studies.runner import Row
from tests.peers import START

DURATION, DT, BAND = 86_400.0, 5.0, (2e-4, 0.04)
CHIRP_MASSES = (3e5, 1.5e6)
SNRS = (100, 1000)
"""The fit's prior on the distance has no limits. A cut in the SNR, which the data fix to 1, leaves the ranks uniform."""
_FARTHEST = 2e6
"""Mpc. No merger of these masses reaches the lower SNR from there."""
_RANGES = dict.fromkeys(NAMES, 1.0) | {"mass_ratio": 0.27, "spin_1": 0.57, "spin_2": 0.57, "time": 1e4}
_links = jax.jit(pci_jax.Merger.links)


def drawn(seed: int, harmonics: bool = False) -> dict[str, Any]:
    """From the prior of `prepare_merger`, or with `harmonics` from that of `Mergers`. The SNR is the dominant harmonic's."""
    rng, (frequencies, weights) = generator(seed), _sensitivity()
    while True:
        values = _draw(rng, harmonics)
        links = _signal(values, frequencies)
        if SNRS[0] < np.sqrt(2 * np.einsum("fa,fab,fb->", links.conj(), weights, links).real) < SNRS[1]:
            return values


def injection(seed: int, harmonics: bool = False) -> Injection:
    """A day with flexing arms, and a merger from LALSuite and lisagwresponse."""
    values = drawn(seed, harmonics)
    record, _ = merger_record(seed, DURATION, DT * (1 + harmonics), harmonics=harmonics, **with_masses(values))
    return record, {"delays": pci_jax.true_delays(record.orbits, record)} | values


def prepare(record: pci_jax.Measurement) -> pci_jax.Problem:
    """With half the usual particles to find the modes, which halves the study's time and makes its test no easier."""
    with mock.patch("pci_jax.blocks.one_merger.block.PARTICLES", PARTICLES // 2):
        return pci_jax.prepare_merger(record, BAND)


def widths(fit: pci_jax.Fit, truth: Row) -> bounds.Widths:
    """Of the chirp mass, which alone is the same in all modes and is hardly held by its prior."""
    ranges = _RANGES | {name: truth[name] for name in ("chirp_mass", "distance_mpc")}
    bound = bounds.source_bound(lambda values: _signal(values, bounds.narrow_frequencies(fit)), ranges, fit, truth)
    return {"chirp_mass": fit.draws["chirp_mass"].std() / bound["chirp_mass"]}


def sky(fit: pci_jax.Fit, truth: Row) -> Row:
    """The weights of the sky's modes, and that of the one which holds the truth."""
    weights, mode = [mode["weight"] for mode in fit.summary["sky_modes"]], true_sky_mode(fit, truth)
    return {"weights": weights, "true_weight": 0.0 if mode is None else weights[mode]}


def _draw(rng: np.random.Generator, harmonics: bool) -> dict[str, Any]:
    return {
        "chirp_mass": np.exp(rng.uniform(*np.log(CHIRP_MASSES))),
        "mass_ratio": rng.uniform(LEAST_WITH_HARMONICS if harmonics else LEAST_RATIO, 1),
        "spin_1": rng.uniform(-MOST_SPIN, MOST_SPIN),
        "spin_2": rng.uniform(-MOST_SPIN, MOST_SPIN),
        "distance_mpc": rng.uniform(0, _FARTHEST),
        "inclination": np.arccos(rng.uniform(-1, 1)),
        "time": START + DURATION * rng.uniform(0.3, 0.9),
        "ecliptic_latitude": np.arcsin(rng.uniform(-1, 1)),
        "ecliptic_longitude": rng.uniform(0, 2 * np.pi),
        "polarisation": rng.uniform(0, np.pi / 2 * (1 + harmonics)),
        "phase": rng.uniform(0, np.pi * (1 + harmonics)),
    }


def _signal(values: dict[str, Any], frequencies: np.ndarray) -> np.ndarray:
    merger = pci_jax.Merger(keplerian_orbits(DURATION), START, DURATION)
    return np.asarray(_links(merger, jax.tree.map(np.float64, with_masses(values)), frequencies))


@cache
def _sensitivity() -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.arange(np.ceil(BAND[0] * DURATION), BAND[1] * DURATION + 0.5) / DURATION
    return frequencies, bounds.nominal_weights(frequencies, np.full(6, 8.3), pci_jax.NoiseLevels())
