"""The paper's seven figures."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from pci_jax.fit.result import UNITS, Fit
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.report.canvas import ASD_LABEL, BLUE, GREEN, GREY, INK, ORANGE, RED, SKY, new_figure
from pci_jax.report.densities import marginal
from pci_jax.report.posteriors import draw_regions, frame_pair
from pci_jax.report.quantities import Quantity
from pci_jax.report.spectra import averaged, frequency_axis
from pci_jax.simulation.paper import PAPER_TRUTH
from pci_jax.simulation.paper_fits import Bands
from pci_jax.simulation.paper_spectra import FACE_ON, FREQUENCIES, Periodograms
from pci_jax.simulation.reproduction import Reproduction

_STYLES = {
    "pci_equal": ("PCI, equal noise", BLUE, "-"),
    "aet_equal": ("unoptimised AET, equal noise", RED, ":"),
    "pci_unequal": ("PCI, unequal noise", "#555555", "--"),
    "aet_unequal": ("unoptimised AET, unequal noise", ORANGE, "--"),
    "xyz_unequal": ("XYZ with full covariance, unequal noise", GREEN, ":"),
}


def paper_figures(results: Reproduction) -> list[Figure]:
    """In the paper's order."""
    return [
        _eigenvalues(results.eigenvalues),
        _periodograms(results.periodograms),
        _sensitivities(results.snrs),
        _delays(results.fits),
        _pair(results.fits, "f0", "fdot"),
        _pair(results.fits, "ecliptic_longitude", "ecliptic_latitude"),
        _bands(results.bands),
    ]


def _style(name: str) -> dict:
    return dict(zip(("label", "color", "linestyle"), _STYLES[name], strict=True))


def _eigenvalues(values: np.ndarray) -> Figure:
    figure = new_figure(7.5, 4.5)
    axes = figure.subplots()
    axes.plot(FREQUENCIES * 1e3, values[:, 3:], color=GREY, linewidth=0.9)[0].set_label("laser-dominated, three")
    axes.plot(FREQUENCIES * 1e3, values[:, :3], color=BLUE)[0].set_label("laser-free, three equal ones")
    frequency_axis(axes, FREQUENCIES)
    axes.set(yscale="log", ylabel="eigenvalue of the links' covariance [1/Hz]")
    axes.legend(loc="center left")
    return figure


def _periodograms(month: Periodograms) -> Figure:
    figure = new_figure(10, 4.5)
    whole, close = figure.subplots(1, 2, width_ratios=(2.4, 1))
    near = np.abs(month.frequencies - PAPER_TRUTH["f0"]) < 2e-5
    signal = np.sqrt(np.where(month.signal > 0.1 * month.theory[:, None], month.signal, np.nan)[near])
    views = ((whole, averaged(*month, points=700)), (close, [part[near] for part in month]))
    for axes, (frequencies, laser, null, _, theory) in views:
        if axes is whole:
            axes.plot(frequencies * 1e3, laser**0.5, color=GREY, linewidth=0.5)[0].set_label("laser-dominated streams")
        axes.plot(frequencies * 1e3, null**0.5, color=BLUE, linewidth=0.5)[0].set_label("laser-free streams")
        axes.plot(frequencies * 1e3, theory**0.5, color=SKY, label="their theoretical ASD")
        axes.plot(month.frequencies[near] * 1e3, signal, color=RED, linewidth=1)[0].set_label("HM Cnc")
        frequency_axis(axes, frequencies, ticks=4)
        axes.set_yscale("log")
    whole.set(ylabel=ASD_LABEL, title="averaged over neighbouring bins")
    close.set(ylabel="ASD [1/√Hz]", title="every bin, around the source")
    whole.legend(loc="center right")
    return figure


def _sensitivities(snrs: Mapping[str, np.ndarray]) -> Figure:
    figure = new_figure(7.5, 6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2.4, 1))
    for name, snr in snrs.items():
        top.plot(FREQUENCIES * 1e3, np.asarray(FACE_ON.amplitude) / snr, **_style(name))
        if name.startswith("aet"):
            bottom.plot(FREQUENCIES * 1e3, snr / snrs[name.replace("aet", "pci")], **_style(name))
    top.set(yscale="log", ylabel="amplitude of SNR 1 in a year [strain]")
    top.legend(loc="upper center")
    bottom.set(ylabel="SNR of AET / SNR of PCI", ylim=(0, 1.08))
    frequency_axis(bottom, FREQUENCIES)
    return figure


def _delays(fits: Mapping[str, Fit]) -> Figure:
    figure = new_figure(10, 5.6)
    for k, (link, axes) in enumerate(zip(LINKS, figure.subplots(2, 3).flat, strict=True)):
        errors = {
            name: (fit.draws["delays"][..., k] - PAPER_TRUTH[link]) * SPEED_OF_LIGHT for name, fit in fits.items()
        }
        reach = float(max(np.quantile(np.abs(values), 0.999) for values in errors.values()))
        for name, values in errors.items():
            grid, density = marginal(values, (values.min(), values.max()))
            axes.plot(grid, density, **_style(name))
            inner = np.linspace(*np.quantile(values, [0.1587, 0.8413]))
            axes.fill_between(inner, np.interp(inner, grid, density), color=_STYLES[name][1], alpha=0.1, linewidth=0)
        axes.axvline(0, color=INK, linewidth=0.7, label="truth")
        axes.set(xlabel=f"length {link} − true length [m]", xlim=(-reach, reach), ylim=(0, None))
        axes.set_ylabel("" if k % 3 else "posterior density [1/m]")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _pair(fits: Mapping[str, Fit], *parameters: str) -> Figure:
    names = ("pci_equal", "pci_unequal")
    x, y = (
        Quantity.of(
            each.replace("_", " "), UNITS[each], np.stack([fits[name].draws[each] for name in names]), PAPER_TRUTH[each]
        )
        for each in parameters
    )
    figure = new_figure(6.5, 5)
    axes = figure.subplots()
    for k, name in enumerate(names):
        label, colour, style = _STYLES[name]
        draw_regions(axes, x.values[k], y.values[k], colour, style, f"{label}: 1σ and 2σ")
    frame_pair(axes, x, y)
    return figure


def _bands(bands: Bands) -> Figure:
    figure = new_figure(9, 8.5)
    near = np.abs(bands.frequencies - PAPER_TRUTH["f0"]) < 1e-6
    offsets = (bands.frequencies[near] - PAPER_TRUTH["f0"]) * 1e6
    parts = (("periodogram", bands.data, BLUE), ("signal", bands.signal, RED), ("noise", bands.noise, GREEN))
    for stream, axes in enumerate(figure.subplots(3, sharex=True)):
        for label, interval, colour in parts:
            truth, mean, sd = (part[near, stream] * 1e21 for part in interval)
            axes.step(offsets, truth, where="mid", color=colour, linewidth=0.6, label=f"{label}: truth")
            axes.fill_between(
                offsets, mean - 3 * sd, mean + 3 * sd, step="mid", facecolor=(colour, 0.35), label="posterior, ±3σ"
            )
        axes.set(ylabel=f"eigenstream {stream + 1}\nASD [10⁻²¹/√Hz]", ylim=(0, None), xlim=offsets[[0, -1]])
    axes.set_xlabel(f"frequency − {PAPER_TRUTH['f0'] * 1e3:g} mHz [µHz]")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
