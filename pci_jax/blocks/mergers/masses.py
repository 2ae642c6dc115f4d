"""From a template to the masses, spins and time of a merger, with no sky: each harmonic gets two free amplitudes."""

from collections.abc import Sequence

import numpy as np
import scipy  # Its subpackages load on first use, and a fit without a merger needs few of these.

from pci_jax.blocks.mergers.reference import heard_power
from pci_jax.blocks.mergers.scan import Candidate
from pci_jax.blocks.mergers.signal import HarmonicBand, Values
from pci_jax.blocks.mergers.surrogate import Nodes, intrinsic_covariance
from pci_jax.sources.mergers.coordinates import NAMES
from pci_jax.sources.mergers.harmonics import RATIO

_CELLS = 128
_POPULATION, _GENERATIONS = 64, 35
_SHIFTS = np.linspace(-4, 4, 41)
"""Of the time, in units of that which turns the dominant harmonic by a radian rms."""
_RIDGE = 3e-3
"""The share of the SNR² that each amplitude costs at its usual size. A faint harmonic then cannot stand in for a loud one."""
_LIKE, _NEARLY = 0.7, 20.0
"""The first coordinate up to which masses are alike, which is a ratio of 1/4, and nats."""
_DROPPED = 0.05, 0.005
"""Shares of the dominant SNR² that two rounds leave out. The first gives the phase well enough to go lower in frequency."""


def overhead_merger(band: HarmonicBand, point: np.ndarray, elapsed: float, snr: float) -> Values:
    """One of about this SNR at the ecliptic's pole, from where a wave meets the barycentre and the constellation together."""
    place = {"ecliptic_latitude": np.pi / 2, "ecliptic_longitude": 0, "time": band.merger.start + elapsed}
    start = band.harmonics.values(point) | place | {"inclination": 1, "polarisation": 0, "phase": 0, "distance_mpc": 1}
    values = {name: np.float64(start[name]) for name in (*NAMES, *band.harmonics.extras)}
    return values | {"distance_mpc": np.sqrt(heard_power(band, band.tracks(values))[0].sum()) / snr}


def best_masses(
    band: HarmonicBand, data: np.ndarray, gain: np.ndarray, candidates: Sequence[Candidate], nearby: Sequence[Candidate]
) -> list[Values]:
    """An `overhead_merger` near the best of some templates. `data` and `gain` are as for `scan`.

    Free amplitudes cannot tell faint harmonics of like masses from those of unlike masses that are seen face on. So if it has
    unlike ones, a merger of like ones follows, if one of the `nearby` templates leads to one that is nearly as good.
    """
    harmonics = band.harmonics

    def climbed(each: Candidate, most: float = np.inf) -> tuple[np.ndarray, float, float]:
        point = np.concatenate([np.arctanh(each.intrinsic[:1]), each.intrinsic[1:], harmonics.middle])
        best = harmonics.allowed(point[None])[0], each.elapsed, 0.0
        for dropped, mismatch in zip(_DROPPED, (0.7, 0.4), strict=True):
            best = _evolved(band, data, gain, best[0], best[1], dropped, mismatch, most)
        return best

    found = [max(map(climbed, candidates), key=lambda each: each[2])]
    like = [each for each in nearby if each.intrinsic[0] < np.tanh(_LIKE)]
    if like and found[0][0][RATIO] > _LIKE:
        other = climbed(max(like, key=lambda each: each.snr), _LIKE)
        found += [other] * bool(other[2] ** 2 > (1 - 4 * _RIDGE) * found[0][2] ** 2 - 2 * _NEARLY)
    return [overhead_merger(band, point, elapsed, max(snr, 10.0)) for point, elapsed, snr in found]


def _evolved(
    band: HarmonicBand,
    data: np.ndarray,
    gain: np.ndarray,
    point: np.ndarray,
    elapsed: float,
    dropped: float,
    mismatch: float,
    most: float,
) -> tuple[np.ndarray, float, float]:
    """By differential evolution. The data are summed in cells, against the phases of the first merger.

    `most` limits the first coordinate.
    """
    harmonics, frequencies = band.harmonics, band.frequencies
    tracks = band.tracks(overhead_merger(band, point, elapsed, 1.0))
    powers = heard_power(band, tracks) * (gain / band.gain)[None] ** 2
    begins = np.interp(dropped, np.cumsum(powers[0]) / powers[0].sum(), np.maximum.accumulate(tracks.times[0]))
    gates = band.heard(tracks.times) & (tracks.times >= begins)
    measure = np.cumsum(
        np.sum((powers * gates / (np.sum(powers * gates, 1, keepdims=True) + 1e-300)) ** 0.3, 0) / frequencies**0.5
    )
    starts = np.searchsorted(measure, np.linspace(0, measure[-1], _CELLS, endpoint=False), "right")
    starts = np.unique(starts.clip(0, len(frequencies) - 1))
    stop = max(np.searchsorted(measure, measure[-1] * (1 - 1e-9)), starts[-1]) + 1
    middles, filters = (
        (starts + np.append(starts[1:], stop) - 1) // 2,
        tracks.carriers(frequencies) * gates * gain[None],
    )

    def cells(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[..., :stop], starts, -1)

    sums, overlaps = (
        cells(filters.conj()[:, None] * data[None]),
        np.array([cells(one.conj()[None] * filters) for one in filters]),
    )
    own, shares = frequencies[middles], cells(powers[0] * gates[0]) + 1e-300
    shares /= shares.sum()
    unit = 1 / (2 * np.pi * np.sqrt(shares @ (own - shares @ own) ** 2 + band.merger.duration**-2))
    steps = -np.cumsum(shares * (own - shares @ own))[:-1]
    shifts, carriers = np.exp(2j * np.pi * np.outer(own, _SHIFTS * unit)), np.exp(-1j * tracks.phases[:, middles])

    def fitted(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the SNR², and the change of the time."""
        strains = np.nan_to_num(harmonics.strains(harmonics.allowed(points), own)) * carriers[None]
        # The slope of a straight line through the phases, from their steps, which need no unwrapping.
        lags = (
            np.angle(strains[:, 0, 1:] * strains[:, 0, :-1].conj())
            @ steps
            / (2 * np.pi * steps @ np.diff(own) + 1e-300)
        )
        strains *= np.exp(-2j * np.pi * np.outer(lags, own))[:, None]
        gram = np.einsum("pac,abc,pbc->pab", strains.conj(), overlaps, strains, optimize=True)
        gram += (_RIDGE * np.einsum("paa->p", gram).real + 1e-300)[:, None, None] * np.eye(len(sums))[None]
        found = (strains.conj()[:, :, None] * sums[None]).reshape(-1, len(own)) @ shifts
        white = np.linalg.inv(np.linalg.cholesky(gram)) @ found.reshape(len(points), len(sums), -1)
        power = np.sum(np.abs(white.reshape(len(points), -1, len(_SHIFTS))) ** 2, 1)
        best = power[:, 1:-1].argmax(1) + 1
        left, middle, right = (power[np.arange(len(points)), best + k] for k in (-1, 0, 1))
        place = np.clip((right - left) / (2 * np.maximum(2 * middle - left - right, 1e-300)), -0.5, 0.5)
        return middle + place * (right - left) / 4, lags + unit * (_SHIFTS[best] + place * np.diff(_SHIFTS)[0])

    rng, nodes = np.random.default_rng(0), Nodes(own, np.zeros(len(own), int), tracks.phases[0, middles], shares)
    root = np.linalg.cholesky(intrinsic_covariance(harmonics, nodes, point, mismatch))
    first = np.vstack([0 * point, rng.normal(size=(_POPULATION - 1, len(point)))]) @ root.T
    highest = point + 6 * harmonics.widths
    highest[RATIO] = min(highest[RATIO], most)
    result = scipy.optimize.differential_evolution(
        lambda points: -fitted(points.T)[0],
        list(zip(point - 6 * harmonics.widths, highest, strict=True)),
        strategy="currenttobest1bin",
        maxiter=_GENERATIONS,
        tol=0,
        atol=0.3,
        recombination=1.0,
        rng=rng,
        polish=False,
        init=harmonics.allowed(point[None] + first),
        updating="deferred",
        vectorized=True,
    )
    (power,), (lag,) = fitted(result.x[None])
    return harmonics.allowed(result.x[None])[0], elapsed + lag, float(np.sqrt(2 * power))
