"""Plots of what a fit takes out beside the lasers: each step's residual, the clocks and the tilts' couplings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.polynomial.legendre import legval

from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.ranging.result import DelayEstimate
from pci_jax.report.canvas import BLUE, COLOURS, GREY, INK, ORANGE, RED, new_figure
from pci_jax.report.posteriors import time_unit
from pci_jax.report.spectra import averaged, frequency_axis
from pci_jax.streams.coverage import present_samples
from pci_jax.streams.links import link_spectra
from pci_jax.streams.timing import Timing
from pci_jax.terms.tilts import PRIOR_SD

_MOST_BINS, _POINTS = 30_000, 120


def residual_steps(estimate: DelayEstimate) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Some of the band's frequencies, and there the streams' power over the floor after each step."""
    band, record = estimate.band, estimate.record
    frequencies = np.asarray(band.frequencies)
    order = np.argsort(frequencies)
    some = order[np.unique(np.geomspace(1, len(order), _MOST_BINS).astype(int)) - 1]
    frequencies, streams = frequencies[some], estimate.point.streams[some]
    rows = band.rows(estimate.coefficients, some)
    steps = {}
    if estimate.terms is not None and band.nuisance is not None and record.angular_rates is not None:
        steps["tilts fitted"] = streams
        amounts = estimate.terms.mean[:24] / PRIOR_SD
        streams = streams + np.tensordot(amounts, np.asarray(band.nuisance.columns)[:24, some], 1)
    if estimate.clock_step is not None:
        steps["clock noise removed"] = streams
        bins = np.rint(frequencies * len(record.links) * record.dt).astype(int)
        counted = estimate.point.counted & present_samples(record)
        before, after = (link_spectra(each, counted, bins) for each in estimate.clock_step)
        direct, delayed = np.subtract(before, after)
        phasors = np.exp(-2j * np.pi * np.outer(frequencies, legval(0, estimate.fitted_series())))
        streams = streams + np.einsum("fsl,fl->fs", rows, direct + phasors * delayed)
    steps["laser noise projected out"] = streams
    raw = np.mean(np.abs(np.asarray(band.links.direct)[np.asarray(band.bins)[some]]) ** 2, axis=1)
    count = band.stream_count
    powers = {name: np.mean(np.abs(values[:, :count]) ** 2, axis=1) for name, values in reversed(steps.items())}
    return frequencies, {"raw links": raw * np.sum(np.abs(rows[:, :count]) ** 2, axis=(1, 2)) / count} | powers


def steps_figure(frequencies: np.ndarray, powers: Mapping[str, np.ndarray]) -> Figure:
    """From `residual_steps`. The raw links get axes of their own, since they lie up to 16 decades higher."""
    figure = new_figure(11, 6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 2.2))
    grid, raw, *means = averaged(frequencies, *powers.values(), points=_POINTS)
    top.plot(grid * 1e3, raw, color=GREY, label="raw links")
    for name, mean, colour in zip(list(powers)[1:], means, (RED, ORANGE, BLUE)[-len(means) :], strict=True):
        bottom.plot(grid * 1e3, mean, color=colour, label=name)
    bottom.axhline(1, color=INK, linewidth=0.8, linestyle="--", label="nominal floor")
    frequency_axis(bottom, frequencies)
    for axes in (top, bottom):
        axes.set(yscale="log", ylabel="power / floor")
        axes.legend(loc="upper right")
    return figure


def clocks_figure(timing: Timing) -> Figure:
    """Each clock's offset from TCB, and its random walk."""
    seconds, unit = time_unit(timing.duration)
    elapsed = np.linspace(0, timing.duration, 1000)
    offsets, walk = timing.offsets(elapsed), timing.walk(elapsed)
    figure = new_figure(11, 5.5)
    top, bottom = figure.subplots(2, sharex=True)
    for k, (own, rest) in enumerate(zip(offsets.T, walk.T, strict=True)):
        label = f"spacecraft {k + 1}: {own[0]:+.4f} s at first"
        top.plot(elapsed / seconds, (own - own[0]) * 1e3, color=COLOURS[k], label=label)
        bottom.plot(elapsed / seconds, rest * SPEED_OF_LIGHT, color=COLOURS[k], linewidth=0.8)
    top.set_ylabel("change of clock − TCB [ms]")
    bottom.set(xlabel=f"time since the first sample [{unit}]", ylabel="beyond a polynomial, times c [m]")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def couplings_figure(couplings: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> Figure:
    """The summary's `ttl`: each coupling within its prior, and its σ."""
    figure = new_figure(11, 5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.axhspan(-PRIOR_SD * 1e3, PRIOR_SD * 1e3, color=GREY, alpha=0.15, label="prior, ±1σ")
    for k, (kind, entries) in enumerate(couplings.items()):
        places = [7 * k + LINKS.index(link) for link in entries]
        mean, sd = (np.array([entry[name] for entry in entries.values()]) for name in ("mean", "sd"))
        top.errorbar(places, mean * 1e3, sd * 1e3, fmt="o", color=COLOURS[k], label=kind.replace("_", " "))
        bottom.bar(places, sd * 1e6, color=COLOURS[k])
    top.set_ylabel("coupling [mm/rad]")
    bottom.set(xlabel="bench", ylabel="σ [µm/rad]")
    bottom.set_xticks([7 * k + bench for k in range(len(couplings)) for bench in range(6)], LINKS * len(couplings))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure
