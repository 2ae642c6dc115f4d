"""Spectra before and after the laser noise is removed, and the noise that the fit estimates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pci_jax.fit.spectra import Spectra
from pci_jax.report.canvas import ASD_LABEL, BLUE, COLOURS, GREEN, GREY, INK, RED, SKY, new_figure

_POINTS = 1300
"""Beyond about one bin to a pixel, neighbours are averaged."""
_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.98), "ncols": 3, "frameon": False}


def spectra_figure(spectra: Spectra, psi: np.ndarray, source: bool) -> Figure:
    """`psi` holds the real parts of the draws of Ψ, (chain, draw, frequency, 3, 3)."""
    order, count = np.argsort(spectra.psi_frequencies), spectra.streams
    nominal, psi = np.sum(np.abs(spectra.psi_roots[:, :count]) ** 2, axis=2), psi[..., :count, :count]
    spectra = spectra._replace(**{name: getattr(spectra, name)[:, :count] for name in ("residual", "signal", "floor")})
    ratios = np.quantile(np.einsum("...ss->...s", psi), [0.025, 0.5, 0.975], axis=(0, 1)) / nominal[None]
    centres, ratios = spectra.psi_frequencies[order], ratios[:, order]

    # The regression is given at points from end to end of the band. Otherwise each value holds across its subband.
    smooth = centres[0] == spectra.frequencies[0]
    several = len(centres) > 1
    height = 9.6 if several else 7.2
    figure = new_figure(11, height, automatic=False)

    def row(top: float, bottom: float, columns: int = 1) -> Any:
        """Axes between two distances from the figure's top, in inches."""
        edges: dict[str, Any] = {"left": 0.09, "right": 0.985, "top": 1 - top / height, "bottom": 1 - bottom / height}
        return figure.subplots(1, columns, sharey=True, gridspec_kw=edges | {"wspace": 0.05})

    _draw_overview(row(0.35, 3.45), spectra)
    window = _around_signal(spectra) if source else slice(None)
    for stream, axes in enumerate(np.atleast_1d(row(4.25, 6.3, count))):
        frequencies = spectra.frequencies[window]
        data, signal = (spectra.residual + spectra.signal)[window, stream], spectra.signal[window, stream]
        grid, power, floor, model = averaged(
            frequencies, np.abs(data) ** 2, spectra.floor[window, stream], np.abs(signal) ** 2
        )
        places = grid if smooth else centres[np.abs(grid[:, None] - centres).argmin(axis=1)]
        low, high = (np.sqrt(floor * np.interp(places, centres, ratios[k, :, stream])) for k in (0, 2))
        axes.plot(grid * 1e3, np.sqrt(power), color=SKY, linewidth=0.5, label="data")
        axes.fill_between(grid * 1e3, low, high, color=GREEN, zorder=3, label="estimated noise, 95%")
        axes.plot(grid * 1e3, np.sqrt(floor), color=INK, linewidth=0.8, linestyle="--", zorder=4, label="nominal floor")
        if source:
            visible = np.where(model > 0.01 * floor, np.sqrt(model), np.nan)
            axes.plot(grid * 1e3, visible, color=RED, linewidth=0.9, label="fitted signal")
        frequency_axis(axes, frequencies, ticks=4)
        axes.set(yscale="log", ylabel="" if stream else "ASD [1/√Hz]")
        level = "" if several else ": PSD / floor = {:.3g} to {:.3g}".format(*ratios[::2, 0, stream])
        axes.set_title(f"eigenstream {stream + 1}{level}", fontsize=10)
    below = (0.5, 1 - 6.95 / height)
    figure.legend(*axes.get_legend_handles_labels(), loc="center", bbox_to_anchor=below, ncols=4, frameon=False)
    if several:
        _draw_ratios(row(7.55, 9.05), spectra.frequencies, centres, ratios)
    return figure


def averaged(frequencies: np.ndarray, *powers: np.ndarray, points: int = _POINTS) -> list[np.ndarray]:
    """The frequencies and each of the `powers`, averaged in at most `points` groups of equal width in log frequency."""
    if len(frequencies) <= points:
        return [frequencies, *powers]
    starts = np.unique(np.searchsorted(frequencies, np.geomspace(frequencies[0], frequencies[-1], points + 1)[:-1]))
    sizes = np.diff(starts, append=len(frequencies))
    return [
        np.add.reduceat(part, starts) / sizes.reshape(-1, *(1,) * (part.ndim - 1)) for part in (frequencies, *powers)
    ]


def frequency_axis(axes: Axes, frequencies: np.ndarray, ticks: int = 9) -> None:
    """Set up the x axis in mHz for ascending `frequencies` in Hz, logarithmic if they span a decade."""
    if frequencies[-1] > 10 * frequencies[0]:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=ticks)
        axes.ticklabel_format(axis="x", useOffset=False)
    axes.set(xlim=(frequencies[0] * 1e3, frequencies[-1] * 1e3), xlabel="frequency [mHz]")


def _draw_overview(axes: Axes, spectra: Spectra) -> None:
    powers = (np.abs(spectra.links) ** 2, np.abs(spectra.residual + spectra.signal) ** 2, spectra.floor)
    grid, raw, streams, floor = averaged(spectra.frequencies, *powers)
    axes.plot(grid * 1e3, np.sqrt(raw[:, raw.any(axis=0)]), color=GREY, linewidth=0.4)[0].set_label(
        "before: the raw links"
    )
    axes.plot(grid * 1e3, np.sqrt(streams), color=BLUE, linewidth=0.4)[0].set_label("after: the eigenstreams")
    axes.plot(grid * 1e3, np.sqrt(floor), color=INK, linewidth=0.8, linestyle="--")[0].set_label("nominal floor")
    frequency_axis(axes, spectra.frequencies)
    axes.set(yscale="log", ylabel=ASD_LABEL)
    for line in axes.legend(**_ABOVE).get_lines():
        line.set_linewidth(1.5)


def _draw_ratios(axes: Axes, frequencies: np.ndarray, centres: np.ndarray, ratios: np.ndarray) -> None:
    edges = np.concatenate([frequencies[:1], (centres[1:] + centres[:-1]) / 2, frequencies[-1:]]) * 1e3
    for stream, (low, middle, high) in enumerate(np.moveaxis(ratios, -1, 0)):
        axes.stairs(high, edges, baseline=low, fill=True, color=COLOURS[stream], alpha=0.2)
        axes.stairs(middle, edges, baseline=None, color=COLOURS[stream], label=f"eigenstream {stream + 1}")
    axes.axhline(1, color=INK, linewidth=0.8, linestyle="--")
    frequency_axis(axes, frequencies)
    axes.set(ylabel="estimated PSD\n/ floor, 95%", yscale="log" if ratios.max() > 10 * ratios.min() else "linear")
    axes.use_sticky_edges = False
    axes.legend(**_ABOVE)


def _around_signal(spectra: Spectra) -> slice:
    """The bins that hold nearly all of the signal's power, and enough beside them to show the noise."""
    if len(spectra.frequencies) <= _POINTS:
        return slice(None)
    power = np.cumsum(np.sum(np.abs(spectra.signal) ** 2 / spectra.floor, axis=1))
    first, last = np.searchsorted(power, np.array([0.005, 0.995]) * power[-1])
    return slice(max(first - _POINTS // 4, 0), last + _POINTS // 4) if power[-1] > 0 else slice(None)
