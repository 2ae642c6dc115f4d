"""Plots of draws: traces, a pair of parameters, the sky, and the delays' course."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.report.canvas import BLUE, COLOURS, INK, RED, new_figure
from pci_jax.report.densities import joint
from pci_jax.report.quantities import Quantity

_TRACE_POINTS = 250
_TIME_UNITS = ((3 * 86_400.0, 86_400.0, "days"), (3 * 3600.0, 3600.0, "h"), (0.0, 1.0, "s"))


def trace_figure(quantities: Sequence[Quantity]) -> Figure:
    """Each quantity along its chains, thinned to what the picture can show."""
    rows = math.ceil(len(quantities) / 2)
    height = 1.15 * rows + 0.7
    figure = new_figure(11, height, automatic=False)
    grid = figure.add_gridspec(
        rows, 2, left=0.1, right=0.98, bottom=0.55 / height, top=1 - 0.15 / height, wspace=0.25, hspace=0.12
    )
    for k, quantity in enumerate(quantities):
        axes = figure.add_subplot(grid[k % rows, k // rows])
        draws = np.arange(0, quantity.values.shape[1], math.ceil(quantity.values.shape[1] / _TRACE_POINTS))
        axes.set_prop_cycle(color=COLOURS)
        axes.plot(draws, quantity.values[:, draws].T, linewidth=0.5, alpha=0.8)
        if quantity.truth is not None:
            axes.axhline(quantity.truth, color=INK, linewidth=1, linestyle="--")
        axes.set(xlim=(0, draws[-1]), ylim=quantity.limits())
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.set_ylabel(quantity.label, fontsize=8, parse_math=False)
        axes.tick_params(labelsize=8)
        if k in (rows - 1, len(quantities) - 1):
            axes.set_xlabel("draw")
        else:
            axes.set_xticks([])
    return figure


def draw_regions(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str, style: str = "-", label: str = "") -> None:
    """The 1σ and 2σ regions of a pair of parameters."""
    if (found := joint(x, y)) is not None:
        *surface, levels = found
        axes.contourf(*surface, [*levels, np.inf], colors=[(colour, 0.12), (colour, 0.3)])
        axes.contour(*surface, levels, colors=colour, linestyles=style)
    axes.plot([], [], color=colour, linestyle=style, label=label)


def frame_pair(axes: Axes, x: Quantity, y: Quantity) -> None:
    """Label and limit the axes of a pair of parameters, and mark their truth."""
    if x.truth is not None and y.truth is not None:
        axes.axvline(x.truth, color=RED, linewidth=1, label="truth")
        axes.axhline(y.truth, color=RED, linewidth=1)
    axes.set(xlabel=x.label.replace("\n", " "), ylabel=y.label.replace("\n", " "), xlim=x.limits(), ylim=y.limits())
    axes.legend(loc="upper right")


def frame_sky(sky: Axes) -> None:
    """Label a Mollweide map in ecliptic coordinates."""
    sky.set_xticks(np.radians([-120, -60, 0, 60, 120]), ["240°", "300°", "0°", "60°", "120°"])
    sky.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    sky.set(xlabel="ecliptic longitude", ylabel="ecliptic latitude")
    sky.grid(alpha=0.4)


def sky_figure(longitude: np.ndarray, latitude: np.ndarray, truth: Mapping[str, float]) -> Figure:
    """Where the source lies on the whole sky, and a close view. Radians."""
    figure = new_figure(11, 4.4)
    sky = figure.add_subplot(1, 2, 1, projection="mollweide")
    step = math.ceil(longitude.size / 200)
    sky.plot((longitude.ravel()[::step] + np.pi) % (2 * np.pi) - np.pi, latitude.ravel()[::step], ".", color=BLUE)
    frame_sky(sky)
    x = Quantity.of("ecliptic longitude", "rad", longitude, truth.get("ecliptic_longitude"))
    y = Quantity.of("ecliptic latitude", "rad", latitude, truth.get("ecliptic_latitude"))
    close = figure.add_subplot(1, 2, 2)
    draw_regions(close, x.values, y.values, BLUE, label="posterior, 1σ and 2σ")
    frame_pair(close, x, y)
    return figure


def time_unit(duration: float) -> tuple[float, str]:
    """The unit that suits an axis of `duration` seconds: its length and its name."""
    return next(entry[1:] for entry in _TIME_UNITS if duration >= entry[0])


def course_figure(times: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> Figure:
    """The arm lengths over time and their uncertainty, from `Fit.delay_course`."""
    seconds, unit = time_unit(times[-1] - times[0])
    elapsed, change = (times - times[0]) / seconds, (mean - mean[len(mean) // 2]) * SPEED_OF_LIGHT
    figure = new_figure(11, 6, automatic=False)
    figure.subplots_adjust(left=0.09, right=0.985, bottom=0.09, top=0.93, hspace=0.06)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for k, link in enumerate(LINKS):
        # The two links of an arm lie on top of each other, so one of them is dashed.
        style = {"color": COLOURS[k], "linestyle": "-" if k < 3 else (0, (4, 4))}
        top.plot(elapsed, change[:, k] / 1e3, label=f"link {link}", **style)
        bottom.plot(elapsed, deviation[:, k] * SPEED_OF_LIGHT, **style)
    top.set_ylabel("length − length at mid-record [km]")
    figure.legend(loc="upper center", ncols=6, frameon=False)
    bottom.set(xlabel=f"time since the first sample [{unit}]", ylabel="σ of the length [m]")
    bottom.set_ylim(0, 1.1 * bottom.get_ylim()[1])
    return figure
