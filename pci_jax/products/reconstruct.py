"""A fit's signals and its residual, as level 1 data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft

from pci_jax.errors import InputError
from pci_jax.fit.problem import Problem
from pci_jax.fit.result import Fit
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.products.clean import clean, decimation
from pci_jax.products.level1 import L1Data
from pci_jax.products.michelson import michelson_series
from pci_jax.products.pieces import FLAT, fade, light_times

RESIDUAL, SIGNAL = "residual", "signal"


def reconstruct(fit: Fit, part: str | int = RESIDUAL, *, dt: float | None = None) -> L1Data:
    """What a fit's best signals leave of its record, or those signals, as series in time.

    Args:
        fit: What `sample` returned.
        part: "residual", "signal" for all sources together, or one source: a known binary's name, a number in the
            summary's `sources`, "source" for one binary or a `Signal`, "merger", or the name of a block of your own.
        dt: As for `clean`.
    """
    problem = fit.problem
    signals, record = named_signals(problem, fit.findings.signals), problem.estimate.record
    check_part(signals, part)
    if not signals:
        return clean(problem.measurement, orbits=problem.orbits, dt=dt, model=problem.cleaning)

    size, factor = len(record.links), decimation(record.dt, dt)
    spectra = np.zeros((size // 2 + 1, 6), complex)
    first = round(float(problem.estimate.band.links.frequencies[0]) * size * record.dt)
    for signal in dict.fromkeys(signals.values()) if part in (RESIDUAL, SIGNAL) else [signals[part]]:
        links = np.asarray(signal())
        spectra[first : first + len(links)] += links
    if part == RESIDUAL:
        quiet = record.links - scipy.fft.irfft(spectra, size, axis=0) / fourier_scale(size, record.dt)
        # The fit has already told the glitches from the sources, and taken them out.
        model = replace(problem.cleaning, glitches=False)
        return clean(replace(record, links=quiet, ranged=None), orbits=problem.orbits, dt=dt, model=model)
    top, delays = 0.5 / (factor * record.dt), light_times(problem.estimate)
    spectra *= fade(scipy.fft.rfftfreq(size, record.dt), top)[:, None]
    flags = np.zeros(size, bool)[::factor]
    return L1Data(
        t0=record.t0 - record.time_lag,
        dt=factor * record.dt,
        eta=scipy.fft.irfft(spectra, size, axis=0)[::factor] / fourier_scale(size, record.dt),
        xyz=michelson_series(spectra, delays, record.dt)[::factor],
        eta_flags=flags,
        tdi_flags=flags,
        light_times=delays[::factor],
        max_frequency=FLAT * top,
        orbits=problem.orbits,
    )


def check_part(signals: Mapping[str | int, object], part: str | int) -> None:
    """Refuse a part that a fit with these `named_signals` does not have."""
    if part not in (known := [RESIDUAL, *[SIGNAL] * bool(signals), *signals]):
        raise InputError(
            f"the fit has no part {part!r}; it has {', '.join(map(repr, known[:20]))}{', …' * (len(known) > 20)}"
        )


def named_signals(problem: Problem, listed: Sequence[Callable[[], Any]]) -> dict[str | int, Callable[[], np.ndarray]]:
    """Each source's best fit, by every name that it has. The entries of the summary's `sources` are `listed` by number."""
    signals: dict[str | int, Callable[[], np.ndarray]] = dict(enumerate(listed))
    return {name: signal for part in problem.parts for name, signal in part.signals()} | signals  # type: ignore[return-value]
