"""What all plots share: colours, a figure that pyplot does not know of, and its PNG."""

import io
from contextlib import AbstractContextManager

import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pci_jax.report.quantities import SUPERSCRIPTS

BLUE, ORANGE, GREEN, RED, _, SKY = COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")
GREY, INK = "#8c8c8c", "#1a1a1a"
ASD_LABEL = "ASD of fractional frequency [1/√Hz]"


def plain_style() -> AbstractContextManager[None]:
    """Matplotlib's own defaults, in which to make and save figures. A user's may need LaTeX, or fonts without Greek."""
    return matplotlib.style.context("default")


def new_figure(width: float, height: float, *, automatic: bool = True) -> Figure:
    """A figure of that many inches. The automatic layout draws everything twice, so large plots do without."""
    return Figure((width, height), dpi=100, layout="constrained" if automatic else None, facecolor="white")


def png(figure: Figure) -> bytes:
    """The figure as a PNG file's content."""
    for axes in figure.axes:
        _label_decades(axes.xaxis)
        _label_decades(axes.yaxis)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi="figure", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _label_decades(axis: Axis) -> None:
    """On a long logarithmic axis, Matplotlib's minor ticks and typeset powers take longer than the rest of a plot."""
    if axis.get_scale() == "log" and np.ptp(np.log10(axis.get_view_interval())) > 2:
        axis.set_major_formatter(lambda value, _: "10" + str(round(np.log10(value))).translate(SUPERSCRIPTS))
        axis.set_minor_locator(NullLocator())
