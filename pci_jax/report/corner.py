"""The corner plot. All panels share one Axes, since a hundred of their own would take seconds to draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from pci_jax.report.canvas import BLUE, GREY, INK, RED, new_figure
from pci_jax.report.densities import joint, marginal
from pci_jax.report.quantities import Quantity

_PANEL = 0.94
"""Side of a panel, where panels are 1 apart."""
_WIDTH = 11.0
"""Inches that the page shows without shrinking the lettering."""
_BEFORE, _AFTER = 1.45, 0.8
"""Inches for the labels: left of and below the panels, and right of and above them."""


def corner_figure(quantities: Sequence[Quantity]) -> Figure:
    """Marginal posteriors of each quantity and of each pair, with lines at the truths."""
    count = len(quantities)
    side = max(_WIDTH - _BEFORE - _AFTER, 0.48 * count)
    size = _BEFORE + side + _AFTER
    figure = new_figure(size, size, automatic=False)
    axes = figure.add_axes((_BEFORE / size, _BEFORE / size, side / size, side / size), frameon=False)
    scaled = [_in_panel(quantity, quantity.values) for quantity in quantities]
    truths = [np.nan if each.truth is None else float(_in_panel(each, np.asarray(each.truth))) for each in quantities]
    frames, lines = [], []
    for row in range(count):
        for column in range(row + 1):
            x, y = column, count - 1 - row
            frames.append([(x, y), (x + _PANEL, y), (x + _PANEL, y + _PANEL), (x, y + _PANEL)])
            if row == column:
                grid, density = marginal(scaled[row], (0, _PANEL))
                height = y + 0.85 * density / (density.max() or 1)
                axes.fill_between(x + grid, y, height, facecolor=(BLUE, 0.3), edgecolor=BLUE)
            else:
                _draw_pair(axes, x + scaled[column], y + scaled[row], (x, y))
                if 0 < truths[row] < _PANEL:
                    lines.append([(x, y + truths[row]), (x + _PANEL, y + truths[row])])
            if 0 < truths[column] < _PANEL:
                lines.append([(x + truths[column], y), (x + truths[column], y + _PANEL)])
    axes.add_collection(LineCollection(lines, colors=RED, linewidths=0.9, zorder=3))
    axes.add_collection(PolyCollection(frames, facecolors="none", edgecolors=GREY, linewidths=0.7, zorder=4))
    _label(axes, quantities)
    axes.set(xlim=(-0.01, count), ylim=(-0.01, count))
    return figure


def _in_panel(quantity: Quantity, values: np.ndarray) -> np.ndarray:
    low, high = quantity.limits()
    return _PANEL * (values - low) / (high - low)


def _draw_pair(axes: Axes, x: np.ndarray, y: np.ndarray, corner: tuple[int, int]) -> None:
    frame = Rectangle(corner, _PANEL, _PANEL, transform=axes.transData)
    if (found := joint(x, y)) is None:
        axes.plot(x.ravel(), y.ravel(), ",", color=BLUE)[0].set_clip_path(frame)
    else:
        *surface, levels = found
        axes.contourf(*surface, [*levels, np.inf], colors=["#a6cee4", BLUE], antialiased=True).set_clip_path(frame)


def _label(axes: Axes, quantities: Sequence[Quantity]) -> None:
    """Names along the edges. Offsets and units are wider than a panel, so they go above the diagonal, where there is room."""
    count = len(quantities)
    style: dict[str, Any] = {"fontsize": 9.5, "color": INK, "parse_math": False, "textcoords": "offset points"}
    bottom: dict[float, str] = {}
    left: dict[float, str] = {}
    for k, quantity in enumerate(quantities):
        low, high = quantity.limits()
        # Ticks at a panel's very edge would run into its neighbour's.
        low, high = 0.93 * low + 0.07 * high, 0.07 * low + 0.93 * high
        ticks = np.array([tick for tick in MaxNLocator(3).tick_values(low, high) if low < tick < high])
        places = dict(zip(_in_panel(quantity, ticks), (f"{tick:g}".replace("-", "−") for tick in ticks), strict=True))
        row, name = count - 1 - k, quantity.label.split("\n")[0]
        name = name.replace(" ", "\n", 1) if len(name) > 12 else name
        axes.annotate(quantity.label, (k, row + _PANEL), (1, 2), ha="left", va="bottom", linespacing=1.05, **style)
        bottom |= {k + place: text for place, text in places.items()}
        axes.annotate(name, (k + _PANEL / 2, 0), (0, -40), ha="center", va="top", ma="right", rotation=90, **style)
        if k:
            left |= {row + place: text for place, text in places.items()}
            axes.annotate(name, (0, row + _PANEL / 2), (-40, 0), ha="right", va="center", **style)
    axes.set_xticks(list(bottom), list(bottom.values()), rotation=90, fontsize=9)
    axes.set_yticks(list(left), list(left.values()), fontsize=9)
