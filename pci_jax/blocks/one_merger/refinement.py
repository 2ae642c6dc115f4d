"""From a template to the best merger, by Levenberg–Marquardt steps from all over the sky."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pci_jax.blocks.mergers.scan import Candidate
from pci_jax.blocks.one_merger.reference import MergerBand, MergerValues, Reference
from pci_jax.linalg.least_squares import descend
from pci_jax.sources.mergers.coordinates import (
    ASYMMETRY,
    LATITUDE,
    LEAST_RATIO,
    LONGITUDE,
    MOST_SPIN,
    SPIN,
    SPIN_DIFFERENCE,
    MergerCoordinates,
    intrinsic_parameters,
    spin_weight,
)

_DROPPED = (0.15, 0.03, 0.003)
"""Shares of the SNR² that the first fits leave out. Each gives the phase well enough to go lower in frequency."""
_MOST_REFERENCES, _MOST_STEPS = 6, 60
_LINEAR_STEPS = 2
"""These move the amplitudes alone. While those are far too small, the masses would leap to where the spline aliases."""
_DIFFERENCES = np.array([1e-6, 1e-6, 1e-6, 1e-8, 1e-4, 1e-6, 1e-6, 1e-3, 1e-3, 1e-3, 1e-3])
_SKIES = np.array([(side * 0.6, turn * np.pi / 3 - np.pi / 2) for side in (1, -1) for turn in range(6)])[1:]
"""Latitudes in the constellation's frame, and longitudes from the reference's."""
_WIDTHS = np.array(MergerCoordinates.widths)


class BestMerger(NamedTuple):
    """A best fit."""

    reference: Reference
    fisher: Float[np.ndarray, "11 11"]

    @property
    def snr(self) -> float:
        """Under the nominal noise, from the power that the fit takes out of the streams."""
        signal, rest = self.reference.streams, self.reference.quiet.streams
        return float(np.sqrt(max(2 * np.vdot(signal, signal + 2 * rest).real, 0)))

    @property
    def measured_snr(self) -> float:
        """Under the noise that the fit leaves. That is a median over the merger's bins, which binaries do not raise."""
        signal, rest = self.reference.streams, self.reference.quiet
        median = np.quantile(abs(rest.streams) ** 2, 0.5, weights=abs(signal) ** 2, method="inverted_cdf")
        return self.snr * float(np.log(2) * rest.band.counts[0] / rest.band.narrow / median) ** 0.5


def from_template(band: MergerBand, candidate: Candidate) -> BestMerger:
    """The best fit near one of the bank's candidates."""
    # At the ecliptic's pole the wave meets the barycentre and the constellation together.
    orientation = {
        "ecliptic_latitude": np.pi / 2,
        "ecliptic_longitude": 0,
        "inclination": 1,
        "polarisation": 0,
        "phase": 0,
    }
    start = intrinsic_parameters(*candidate.intrinsic) | orientation
    start |= {"time": band.merger.start + candidate.elapsed, "distance_mpc": 1e6}
    values = {name: np.float64(value) for name, value in start.items()}
    for dropped in _DROPPED:
        reference = band.reference(values, dropped)
        values = reference.values_at(_descend(reference)[0])
    return refined(band, values)


def refined(band: MergerBand, values: MergerValues) -> BestMerger:
    """The best fit near some parameters. Each reference is the last one's best fit, until that no longer gains."""
    for _ in range(_MOST_REFERENCES):
        reference = band.reference(values)
        offsets, gain, fisher = _descend(reference)
        if gain < 0.5:
            break
        values = reference.values_at(offsets)
    return BestMerger(reference, fisher)


def _descend(reference: Reference) -> tuple[np.ndarray, float, np.ndarray]:
    """The best offsets, the nats that they gain, and the Fisher matrix at the reference."""
    origin = np.asarray(reference.coordinates.origin)
    target = reference.spline.coordinates(reference.quiet.streams[: len(reference.spline.carrier)])

    def model(scaled: np.ndarray, _: object = None) -> tuple[np.ndarray, ...]:
        """The misfit, its gradient and its curvature, in units of the widths."""
        points = (scaled * _WIDTHS)[:, None] + np.vstack([0 * _DIFFERENCES, np.diag(_DIFFERENCES)])[None]
        rows = reference.evaluate(points.reshape(-1, len(origin)))[0] - target[None]
        rows = np.nan_to_num(rows, nan=1e6, posinf=1e6, neginf=1e6).reshape(*points.shape[:2], -1).view(float)
        slopes = (rows[:, 1:] - rows[:, :1]) * (_WIDTHS / _DIFFERENCES)[None, :, None]
        curvature = 2 * slopes @ slopes.mT + np.eye(len(origin))[None]
        return np.sum(rows[:, 0] ** 2, 1), 2 * np.einsum("sir,sr->si", slopes, rows[:, 0]), curvature

    offsets = np.zeros((1 + len(_SKIES), len(origin)))
    offsets[1:, LATITUDE], offsets[1:, LONGITUDE] = _SKIES[:, 0] - origin[LATITUDE], _SKIES[:, 1]
    first, _, curvature = model(offsets[:1])
    points, (misfit, *_) = descend(
        model,
        offsets / _WIDTHS,
        lambda step, damping, _: damping + 1e16 * ((step < _LINEAR_STEPS) & (np.arange(len(origin)) <= LONGITUDE)),
        lambda _, damping, better: np.where(better, damping / 4, np.minimum(8 * damping + 1, 1e16)),
        damping=1.0,
        steps=_MOST_STEPS,
        settled=-np.inf,
        allowed=lambda points, _: (_allowed(origin + points * _WIDTHS) - origin) / _WIDTHS,
    )
    fisher = (curvature[0] - np.eye(len(origin))) / np.outer(_WIDTHS, _WIDTHS)
    return points[misfit.argmin()] * _WIDTHS, first[0] - misfit.min(), fisher


def _allowed(points: Float[np.ndarray, "points 11"]) -> Float[np.ndarray, "points 11"]:
    """The coordinates, moved inside the prior."""
    points, most = points.copy(), 0.999 * MOST_SPIN
    asymmetry = points[:, ASYMMETRY] = np.clip(
        points[:, ASYMMETRY], 1e-3, 0.999 * (1 - LEAST_RATIO) / (1 + LEAST_RATIO)
    )
    weight = spin_weight(asymmetry)
    spin = points[:, SPIN] = np.clip(points[:, SPIN], -most * weight, most * weight)
    # The data hold the spin far better than the difference, so the difference gives way.
    for sign in (1, -1):
        slope = sign - asymmetry / weight
        bounds = np.sort([(edge - spin / weight) / slope for edge in (-most, most)], 0)
        points[:, SPIN_DIFFERENCE] = np.clip(points[:, SPIN_DIFFERENCE], *bounds)
    return points
