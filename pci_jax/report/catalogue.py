"""A catalogue of binaries in the report: its table, its sky map, and the spectrum before and after."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pci_jax.fit.spectra import Spectra
from pci_jax.report.canvas import BLUE, GREY, INK, RED, new_figure
from pci_jax.report.posteriors import frame_sky
from pci_jax.report.spectra import averaged, frequency_axis

SKY_CAPTION = (
    "Barycentric ecliptic coordinates. Each binary is a cloud of its posterior draws, so a weak one is spread out."
)
SUBTRACTION_CAPTION = (
    "The three eigenstreams' power over the nominal floor, with the binaries in and with their best fits taken out. "
    "Marks show each binary's f0."
)
AMPLITUDES_CAPTION = (
    "Each binary's best fit. The line is the amplitude that has an SNR of 7 under the fit's own noise and foreground, for the "
    "median sky and orientation of the binaries near that frequency."
)
MANY = 10
_CLOUD, _MOST_DOTS = 100, 30_000


def catalogue_sky_figure(draws: Mapping[str, np.ndarray], summary: Mapping[str, Any]) -> Figure:
    """All binaries on the whole sky, with the loud ones on top."""
    snrs = np.array([source["snr"] for source in summary["sources"]])
    longitude, latitude = (draws[name].reshape(-1, len(snrs)) for name in ("ecliptic_longitude", "ecliptic_latitude"))
    size = int(np.clip(_MOST_DOTS // len(snrs), 1, _CLOUD))
    cloud, order = np.linspace(0, len(longitude) - 1, size).astype(int), np.argsort(snrs)
    figure = new_figure(11, 5.6)
    sky = figure.add_subplot(projection="mollweide")
    x, y = (longitude[cloud].T[order] + np.pi) % (2 * np.pi) - np.pi, latitude[cloud].T[order]
    faintest = summary.get("search", {}).get("threshold", 3.0)
    scale = LogNorm(faintest, max(snrs.max(), 2 * faintest), clip=True)
    dots = sky.scatter(x, y, 5, np.repeat(snrs[order].clip(1), size), cmap="viridis_r", norm=scale, linewidths=0)
    frame_sky(sky)
    figure.colorbar(dots, label="SNR", shrink=0.7)
    return figure


def amplitudes_figure(summary: Mapping[str, Any]) -> Figure:
    """The catalogue against the sensitivity."""
    found = [
        (own["best"]["f0"], own["best"]["amplitude"], own["snr"], own["probability"])
        for own in summary["sources"]
        if "blended" in own
    ]
    frequencies, amplitudes, snrs, probabilities = np.array(sorted(found)).T
    figure = new_figure(11, 4.6)
    axes, groups = figure.subplots(), np.array_split(np.arange(len(snrs)), int(np.sqrt(len(snrs)) / 1.5) + 1)
    dots = axes.scatter(
        1e3 * frequencies, amplitudes, 8, probabilities, cmap="viridis_r", vmin=0.5, vmax=1, linewidths=0
    )
    line = [
        (1e3 * np.median(frequencies[own]), 7 * np.median((amplitudes / snrs.clip(1))[own]))
        for own in groups
        if len(own)
    ]
    axes.plot(*np.transpose(line), color=RED, label="SNR 7")
    axes.set(
        xlabel="f0 [mHz]",
        ylabel="amplitude",
        yscale="log",
        xscale="log" if frequencies[-1] > 4 * frequencies[0] else "linear",
    )
    axes.legend(frameon=False)
    figure.colorbar(dots, label="probability")
    return figure


def subtraction_figure(spectra: Spectra, summary: Mapping[str, Any]) -> Figure:
    """The searched band before and after the catalogue is subtracted."""
    marks = np.array([source["f0"]["mean"] for source in summary["sources"]])
    low, high = summary.get("search", {}).get("band", (0, np.inf))
    low, high = min(low, marks.min()), max(high, marks.max())
    inside = (spectra.frequencies >= low) & (spectra.frequencies <= high)
    powers = [
        np.sum(np.abs(streams[inside]) ** 2, 1) / spectra.floor[inside].sum(1)
        for streams in (spectra.residual + spectra.signal, spectra.residual)
    ]
    grid, before, after = averaged(spectra.frequencies[inside], *powers, points=1000)
    figure = new_figure(11, 4.2)
    axes = figure.subplots()
    axes.plot(grid * 1e3, before, color=GREY, linewidth=0.7, label="before")
    axes.plot(grid * 1e3, after, color=BLUE, linewidth=0.7, label="after")
    axes.axhline(1, color=INK, linewidth=0.8, linestyle="--", label="nominal floor")
    axes.plot(marks * 1e3, 0 * marks + 0.98, "|", color=RED, transform=axes.get_xaxis_transform(), label="binaries")
    frequency_axis(axes, spectra.frequencies[inside])
    axes.set(yscale="log", ylabel="power / floor")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
