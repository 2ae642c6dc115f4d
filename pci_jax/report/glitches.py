"""Where and when the glitches were."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pci_jax.report.canvas import BLUE, GREY, ORANGE, new_figure
from pci_jax.terms.glitches import READOUT, TEST_MASS

CAPTION = (
    "Each glitch is marked with its link. It was subtracted, or cut out where a band is shaded. Other transients may be "
    "gravitational waves, and were left in."
)
_MOST_LABELS = 40


def glitch_rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A table of a summary's glitches, with its header."""
    rows: list[tuple[str, ...]] = [("time [s]", "link", "kind", "SNR", "treatment")]
    for glitch in summary.get("glitches", ()):
        treatment = f"a gap of {np.ptp(glitch['gap']):.0f} s" if "gap" in glitch else "subtracted"
        if pulse := glitch.get("pulse"):
            size, error = pulse["amplitude"], pulse["time"]["sd"]
            treatment = f"sampled: a {pulse['form']} of {size['mean']:.3g} ± {size['sd']:.2g}, timed to {error:.2g} s"
        rows.append((f"{glitch['time']:.1f}", glitch["link"], glitch["kind"], f"{glitch['snr']:.0f}", treatment))
    return rows


def glitches_figure(summary: Mapping[str, Any]) -> Figure:
    """The SNR of each transient over the record."""
    figure, glitches = new_figure(9, 3.5), summary.get("glitches", ())
    axes, start, duration = figure.subplots(), summary["data"]["t0"], summary["data"]["duration"]
    unit, name = (86_400, "days") if duration > 3 * 86_400 else (3600, "hours")
    for label, marker, colour, some in (
        (TEST_MASS, "o", BLUE, [glitch for glitch in glitches if glitch["kind"] == TEST_MASS]),
        (READOUT, "s", ORANGE, [glitch for glitch in glitches if glitch["kind"] == READOUT]),
        ("left in", "x", GREY, summary.get("other_transients", ())),
    ):
        if some:
            times, snrs = [(each["time"] - start) / unit for each in some], [each["snr"] for each in some]
            axes.plot(times, snrs, marker, color=colour, label=label)
    for glitch in glitches:
        if "gap" in glitch:
            axes.axvspan(*((edge - start) / unit for edge in glitch["gap"]), color=GREY, alpha=0.3)
        if len(glitches) <= _MOST_LABELS:
            place = (glitch["time"] - start) / unit, glitch["snr"]
            axes.annotate(glitch["link"], place, (0, 6), textcoords="offset points", ha="center")
    axes.set(xlim=(0, duration / unit), xlabel=f"time since the first sample [{name}]", yscale="log", ylabel="SNR")
    axes.margins(y=0.15)
    axes.legend()
    return figure
