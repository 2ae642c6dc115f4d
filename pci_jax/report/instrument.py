"""Plots of what a fit takes out beside the lasers: each step's residual, the clocks and the tilts' couplings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.report.canvas import BLUE, COLOURS, GREY, INK, ORANGE, RED, new_figure
from pci_jax.report.posteriors import time_unit
from pci_jax.report.spectra import averaged, frequency_axis
from pci_jax.terms.tilts import PRIOR_SD

_POINTS = 120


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


def clocks_figure(elapsed: np.ndarray, offsets: np.ndarray, walk: np.ndarray) -> Figure:
    """Each clock's offset from TCB, and its random walk."""
    seconds, unit = time_unit(elapsed[-1])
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
