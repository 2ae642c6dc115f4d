"""From masses and a time to the best merger, by Levenberg–Marquardt steps from all over the sky."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from pci_jax.blocks.mergers.reference import HarmonicReference
from pci_jax.blocks.mergers.signal import HarmonicBand, Values
from pci_jax.blocks.mergers.target import intrinsic
from pci_jax.linalg.least_squares import descend
from pci_jax.sources.mergers.coordinates import LATITUDE, LONGITUDE, NAMES, TIME

_MOST_REFERENCES, _MOST_STEPS = 6, 50
_LINEAR_STEPS = 2
"""These move the amplitudes alone. While those are far off, the masses would leap to where the splines alias."""
_DIFFERENCES = np.array([1e-6, 1e-6, 1e-6, 1e-8, 1e-4, 1e-6, 1e-6, 1e-3, 1e-3, 1e-3, 1e-3])
_SETTLED = 1.0
"""Nats that a new reference must gain."""
_SPREAD, _MOST_MISMATCH = 4.0, 0.4
"""A surrogate holds out to so many of the posterior's widths, and at most to so many radians."""
_STRIDE = 0.1
"""Radians."""

_log = logging.getLogger(__name__)


class Modes(NamedTuple):
    """Maxima of the likelihood, as offsets from a reference."""

    points: Float[np.ndarray, "modes dimensions"]
    gains: Float[np.ndarray, " modes"]
    """Nats over the reference."""
    fishers: Float[np.ndarray, "modes dimensions dimensions"]
    values: Float[np.ndarray, "modes parameters"]


def refined(
    reference: HarmonicReference, streams: Complex[np.ndarray, "bins 3"], anywhere: bool = False
) -> HarmonicReference:
    """The best fit to some streams. Each reference is the last one's best fit, until that no longer gains.

    Unless it may lie `anywhere`, it is sought near the first on the sky.
    """
    band = reference.band
    for count in range(_MOST_REFERENCES):
        found = modes(reference, streams - reference.streams, anywhere and count < 3)
        _log.debug("a merger of SNR %.1f gains %.1f nats", explained_snr(reference, streams), found.gains.max())
        if found.gains.max() < _SETTLED:
            break
        snr = np.sqrt(
            max(2 * (np.vdot(reference.streams, 2 * streams - reference.streams).real + found.gains.max()), 1)
        )
        new = anchored(band, reference.named(found.values[found.gains.argmax()]), snr, found.gains.max())
        if explained_snr(new, streams) <= explained_snr(reference, streams) > 0:
            break
        reference = new
    return reference


def anchored(band: HarmonicBand, values: Values, snr: float, gain: float = 0.0) -> HarmonicReference:
    """A reference that serves the posterior of a merger of about this SNR, and a further step if the last had a large `gain`."""
    return HarmonicReference.at(band, values, max(mismatch_at(snr), min(_SPREAD * gain**0.5 / snr, _STRIDE)))


def mismatch_at(snr: float) -> float:
    """Radians that a surrogate must cover."""
    return min(_SPREAD / snr, _MOST_MISMATCH)


def explained_snr(reference: HarmonicReference, streams: np.ndarray) -> float:
    """Under the nominal noise, from the power that the merger takes out of some streams."""
    return float(np.sqrt(max(2 * np.vdot(reference.streams, 2 * streams - reference.streams).real, 0)))


def widths(reference: HarmonicReference) -> np.ndarray:
    """Of the coordinates' priors, roughly."""
    own, loudness = reference.band.harmonics.widths, 2 * np.linalg.norm(reference.streams) + 10
    return np.concatenate([own[:TIME], [1e3, 1.0, 1.0], np.full(4, loudness), own[TIME:]])


def modes(reference: HarmonicReference, residual: Complex[np.ndarray, "bins 3"], anywhere: bool) -> Modes:
    """From the reference itself, and if they may lie `anywhere`, from its mirror images and the places between them."""
    target, data, scale = reference.target, reference.along(residual), widths(reference)
    origin, size = np.asarray(target.origin), len(scale)
    differences = np.append(_DIFFERENCES, 1e-6 * scale[len(NAMES) :])

    def model(scaled: np.ndarray, _: object = None) -> tuple[np.ndarray, ...]:
        """The misfit on the best branch, its gradient and its curvature in units of the widths, and the parameters."""
        points = (scaled * scale[None])[:, None] + np.vstack([0 * differences, np.diag(differences)])[None]
        rows, values, _ = target.evaluated(points.reshape(-1, size))
        rows, each = rows.reshape(*points.shape[:2], 4, -1), np.arange(len(points))
        branches = np.nan_to_num(np.sum(np.abs(rows[:, 0] - data.ravel()[None, None]) ** 2, 2), nan=np.inf).argmin(1)
        rows = np.nan_to_num(rows[each, :, branches] - data.ravel()[None, None], nan=1e6, posinf=1e6, neginf=1e6).view(
            float
        )
        slopes = (rows[:, 1:] - rows[:, :1]) * (scale / differences)[None, :, None]
        curvature = 2 * slopes @ slopes.mT + np.eye(size)[None]
        gradient = 2 * np.einsum("sir,sr->si", slopes, rows[:, 0])
        return np.sum(rows[:, 0] ** 2, 1), gradient, curvature, values[:: size + 1][each, branches]

    def allowed(scaled: np.ndarray, _: object) -> np.ndarray:
        points = origin[None] + scaled * scale[None]
        points[:, [*range(TIME), *range(len(NAMES), size)]] = reference.band.harmonics.allowed(intrinsic(points))
        points[:, LATITUDE] = points[:, LATITUDE].clip(-1.565, 1.565)
        offsets = points - origin[None]
        offsets[:, LONGITUDE] = (offsets[:, LONGITUDE] + 0.75 * np.pi) % (2 * np.pi) - 0.75 * np.pi
        return offsets / scale[None]

    latitude, offsets = origin[LATITUDE], np.zeros((24 if anywhere else 1, size))
    if anywhere:
        other = 0.3 if abs(latitude) > 0.65 else 1.0
        offsets[:, LATITUDE] = np.repeat([latitude, -latitude, other, -other, other, -other], 4) - latitude
        offsets[:, LONGITUDE] = np.pi / 2 * (np.tile(np.arange(4), 6) + np.repeat([0, 0, 1, 1, -1, -1], 4) / 3)
    points, (misfits, _, curvatures, values) = descend(
        model,
        allowed(offsets / scale[None], None),
        lambda step, damping, _: damping + 1e16 * ((step < _LINEAR_STEPS) & (np.arange(size) <= LONGITUDE))[None],
        lambda _, damping, better: np.where(better, damping / 4, np.minimum(8 * damping + 1, 1e16)),
        damping=1.0,
        steps=_MOST_STEPS,
        settled=0.01,
        least_steps=_LINEAR_STEPS + 2,
        allowed=allowed,
    )
    fishers = (curvatures - np.eye(size)[None]) / np.outer(scale, scale)[None]
    return Modes(points * scale[None], np.vdot(data, data).real - misfits, fishers, values)
