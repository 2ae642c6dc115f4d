"""From raw telemetry to level 1 data."""

import logging
import math
import warnings
from collections.abc import Iterator

import numpy as np

from pci_jax.errors import FitWarning, InputError
from pci_jax.fit.delays import model_delays
from pci_jax.fit.verdict import UNSETTLED
from pci_jax.instrument.measurement import Measurement, Ranged, checked_number
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.model import Model
from pci_jax.products.level1 import L1Data
from pci_jax.products.pieces import FLAT, Piece, filled, joined
from pci_jax.products.stated_noise import POINTS, PieceNoise, stated_noise
from pci_jax.ranging.estimate import LASER_FREE, DelayEstimate, Refit
from pci_jax.streams.decimation import decimate, lowpass_taps
from pci_jax.streams.layout import Layout, usable_band

_LOWEST = 2e-5
"""Hz."""
_PASS_BAND = 0.4
"""Cycles per sample up to which decimated links stay exact."""
_CHUNK = 2**16

_log = logging.getLogger(__name__)


def clean(
    measurement: Measurement, *, orbits: Orbits | None = None, dt: float | None = None, model: Model = Model()
) -> L1Data:
    """The links, X2, Y2 and Z2 on TCB, free of clock noise, tilts and glitches, with their light times and their noise.

    X2, Y2 and Z2 are formed from the laser-free streams, so no laser noise leaks out of a gap. Whatever is wrong with the
    result is in its `warnings`, and warned of.

    Args:
        measurement: The record.
        orbits: They tell the two directions of an arm apart, and go into the result. By default the record's own.
        dt: The result's sampling interval, a whole multiple of the record's, s. By default the record's.
        model: Its `blind`, `delay_order`, `terms` and `glitches` apply. The rest must be the defaults.
    """
    factor, size = decimation(measurement.dt, dt), len(measurement.links)
    if model.priors or model.exact or model.covariance != "full" or model.taper is not None or model.basis != "pci":
        raise InputError(
            "the model has priors, exact=True, a taper, a basis or a covariance, but clean takes none of those"
        )
    if size < 64 * factor:
        raise InputError(f"dt = {dt:g} s leaves {size // factor} samples of this record, but 64 are needed; lower it")
    high = usable_band(measurement, np.zeros((1, 6)), None)[1]
    low = max(min(_LOWEST, high / 100), 2 / (size * measurement.dt))
    pieces, noises, tops = list[Piece](), list[PieceNoise](), list[float]()

    def collect(cleaned: DelayEstimate, raw: DelayEstimate, refit: Refit) -> DelayEstimate:
        _log.info("forming X2, Y2 and Z2")
        tops.append(min(float(np.max(cleaned.band.frequencies)), 0.5 / (factor * measurement.dt)))
        pieces.append(Piece.of(cleaned, round((cleaned.record.t0 - measurement.t0) / measurement.dt), tops[-1]))
        noises.append(PieceNoise.of(cleaned, np.geomspace(low, FLAT * tops[0], POINTS)))
        return cleaned

    estimate = model_delays(
        measurement,
        Layout(wide=(low, high), seamless=True),
        True,
        orbits,
        model,
        collect,
    )
    whole, record = joined(pieces, size), estimate.record
    eta, limit = whole.eta, record.max_frequency
    if factor > 1:
        eta, limit = _decimated(eta, factor), min(limit or math.inf, _PASS_BAND / (factor * record.dt))
    t0, dt = measurement.t0 - measurement.time_lag, factor * record.dt
    # A sample is flagged if any of those that it stands for is.
    flags = np.logical_or.reduceat(~whole.counted, (np.arange(0, size, factor) - factor // 2).clip(0))
    light_times = filled(whole.light_times)[::factor]
    orbits = measurement.orbits if orbits is None else orbits
    messages = (*_doubts(estimate, flags), *estimate.caveats, *measurement.notes)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    return L1Data(
        t0=t0,
        dt=dt,
        eta_flags=np.isnan(eta).any(1),
        eta=filled(eta),
        xyz=whole.xyz[::factor],
        tdi_flags=flags,
        light_times=light_times,
        max_frequency=FLAT * min(tops),
        orbits=orbits,
        noise=stated_noise(noises, t0 + dt * np.arange(len(eta)), light_times),
        warnings=messages,
        record_fields={
            "max_frequency": limit,
            "detrended": record.detrended,
            "breaks": tuple(time - record.time_lag for time in record.breaks),
            "noise": record.noise,
            "ranged": _ranged(estimate, model),
        },
    )


def decimation(given: float, wanted: float | None) -> int:
    """The factor from a record's sampling interval to the one that is wanted, or an error."""
    ratio = 1.0 if wanted is None else checked_number("dt", wanted, "seconds", positive=True) / given
    if abs(ratio - round(ratio)) > 1e-6 * ratio:
        raise InputError(
            f"the sampling interval {wanted:g} s is no whole multiple of the record's {given:g} s; take one such as "
            f"{math.ceil(ratio) * given:g} s"
        )
    return round(ratio)


def _decimated(eta: np.ndarray, factor: int) -> np.ndarray:
    taps, step = lowpass_taps(factor, _PASS_BAND / factor), factor * max(_CHUNK // factor, 1)
    chunks = (eta[first : first + step] for first in range(0, len(eta), step))
    short = np.concatenate(list(decimate(chunks, taps, factor)))
    short[: len(taps) // 2 // factor] = np.nan
    return short


def _ranged(estimate: DelayEstimate, model: Model) -> Ranged:
    found = {key: estimate.findings[key] for key in ("glitches", "other_transients") if key in estimate.findings}
    return Ranged(estimate.covariance[:6, :6], found if model.glitches else None, estimate.clock_errors)


def _doubts(estimate: DelayEstimate, flags: np.ndarray) -> Iterator[str]:
    if not estimate.converged:
        yield UNSETTLED
    power = np.sum(np.abs(estimate.point.streams) ** 2, 1)
    # Loud sources raise the mean, but leftover laser noise raises most bins.
    if not (level := np.median(power) / 2.67) < LASER_FREE:
        yield f"LASER NOISE MAY BE LEFT IN: in most bins the streams have {level:.3g} times the nominal floor."
    if estimate.band.splice is not None or estimate.band.used != tuple(range(6)):
        yield (
            f"Links are missing, so {flags.mean():.0%} of X2, Y2 and Z2 is flagged. A combination whose four links are "
            "there still holds, and the others are filled with what those predict."
        )
