"""One picture of all that a record holds."""

import numpy as np
from matplotlib.figure import Figure

from pci_jax.fit.stored import Results
from pci_jax.report.canvas import COLOURS, GREY, INK, new_figure

TITLE = "The sky's spectrum, taken apart"
CAPTION = (
    "The power of the laser-free streams, averaged over the record. The data are the sum of the sources and the residual, "
    "which the fitted noise and foreground should add up to."
)


def whole_sky_figure(fit: Results) -> Figure:
    """For a fit of sources with the noise's components."""
    figure, parts = new_figure(11, 5), fit.groups["parts"]
    axes, styles = figure.subplots(), {"data": (GREY, 3.0), "residual": (INK, 0.8)}
    colours = iter(np.resize(COLOURS, len(parts.variables) + len(fit.groups["noise_spectra"].variables)))
    for name, power in fit.arrays("parts").items():
        colour, width = styles.get(name) or (next(colours), 1.2)
        axes.loglog(1e3 * parts.coordinates["frequency"], power, color=colour, linewidth=width, label=name)
    for name, power in fit.arrays("noise_spectra").items():
        if name.endswith("_over_floor"):
            frequencies = 1e3 * fit.groups["noise_spectra"].coordinates["frequency"]
            axes.loglog(frequencies, power, "--", color=next(colours), label=name.removesuffix("_over_floor"))
    axes.set(xlabel="frequency [mHz]", ylabel="power / nominal floor", ylim=(1e-2, None))
    figure.legend(loc="outside right upper", frameon=False)
    return figure
