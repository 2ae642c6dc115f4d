"""The noise's components: each against its requirement, the spectrogram, and what the data cannot tell apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pci_jax.blocks.noise.findings import correlation_matrix
from pci_jax.blocks.noise.instrument import REQUIRED
from pci_jax.blocks.parts import Group
from pci_jax.fit.stored import Results
from pci_jax.instrument.links import LINKS
from pci_jax.report.canvas import BLUE, COLOURS, GREY, INK, new_figure
from pci_jax.report.spectra import frequency_axis

_SUFFIX = "_over_instrument"


def noise_figures(fit: Results) -> dict[str, tuple[tuple[str, str], Figure]]:
    """By file name: the title and the caption, and the figure."""
    spectra = fit.groups["noise_spectra"]
    figures = {
        "noise.png": (
            (
                "Each noise against its requirement",
                "Medians and 95% bands. The requirement on a readout covers all of a link's optical path, of which the "
                "science interferometer is one part. Grey is the rms of an arm's two test masses, which the data fix "
                "better than either. Where another noise hides one, its band is the prior's.",
            ),
            requirements_figure(spectra, fit.summary["noise"]),
        ),
        "spectrogram.png": (
            (
                "The residual in time and frequency",
                "The streams' power over the mean of the fitted noise. Noise that is steady and well described scatters "
                "around 1, most at low frequencies, where a tile has the fewest bins. Gaps are grey.",
            ),
            spectrogram_figure(fit.groups["spectrogram"]),
        ),
        "correlations.png": (
            (
                "What the data cannot tell apart",
                "Rank correlations of the draws. Near −1 the data fix only a sum, and near +1 only a difference.",
            ),
            correlations_figure(*correlation_matrix(fit.draws)),
        ),
    }
    if any(name.endswith(_SUFFIX) for name in spectra.variables):
        caption = "Power over the instrument's noise, in the two streams that see a wave. Medians and 95% bands."
        figures["sky-noise.png"] = ("The other components", caption), components_figure(spectra)
    return figures


def requirements_figure(spectra: Group, noise: Mapping[str, Any]) -> Figure:
    """A panel for each readout and each test mass that the data measure."""
    f, figure = spectra.coordinates["frequency"], new_figure(12, 6.4, automatic=False)
    required = REQUIRED[:, None] * np.sqrt([1 + (2e-3 / f) ** 4, (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4)])
    edges = {"left": 0.075, "right": 0.99, "top": 0.95, "bottom": 0.08, "wspace": 0.07, "hspace": 0.33}
    rows = figure.subplots(2, 6, sharey="row", gridspec_kw=edges)
    for row, kind, limit in zip(rows, ("readout", "test_mass"), required, strict=True):
        _, values, attributes = spectra.variables[kind]
        for k, (axes, link) in enumerate(zip(row, LINKS, strict=True)):
            if link in noise[kind]:
                axes.fill_between(f * 1e3, values[0, :, k], values[2, :, k], color=BLUE, alpha=0.3, linewidth=0)
                axes.plot(f * 1e3, values[1, :, k], color=BLUE, linewidth=1, label="fit")
            if kind == "test_mass" and link in noise[kind]:
                axes.plot(f * 1e3, spectra.variables["arm_test_mass"][1][1, :, min(k, 5 - k)], color=GREY, linewidth=1)
            axes.plot(f * 1e3, limit, color=INK, linewidth=0.9, linestyle="--", label="requirement")
            frequency_axis(axes, f, ticks=3)
            axes.set(yscale="log", title=f"{kind.replace('_', ' ')} {link}")
        row[0].set_ylabel(f"ASD [{attributes['units']}]")
    figure.axes[5].legend(frameon=False, fontsize=9)
    return figure


def components_figure(spectra: Group) -> Figure:
    """Every component but the instrument."""
    f, figure = spectra.coordinates["frequency"], new_figure(9, 4.5)
    axes, ratios = (
        figure.subplots(),
        {name: own[1] for name, own in spectra.variables.items() if name.endswith(_SUFFIX)},
    )
    lines = []
    for k, (low, middle, high) in enumerate(ratios.values()):
        axes.fill_between(f * 1e3, low, high, color=COLOURS[k % len(COLOURS)], alpha=0.3, linewidth=0)
        lines += axes.plot(f * 1e3, middle, color=COLOURS[k % len(COLOURS)])
    axes.axhline(1, color=INK, linewidth=0.9, linestyle="--")
    frequency_axis(axes, f)
    top = max(2.0, 2 * max(float(own.max()) for own in ratios.values()))
    axes.set(yscale="log", ylim=(1e-4, top), ylabel="power / instrument's")
    for text in axes.legend(lines, [name.removesuffix(_SUFFIX) for name in ratios], frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def spectrogram_figure(tiles: Group) -> Figure:
    """In days from the first tile."""
    times, f, ratios = tiles.coordinates["time"], tiles.coordinates["frequency"], tiles.variables["over_fit"][1]
    figure, reach = new_figure(10, 4.5), float(np.clip(np.nanquantile(np.exp(np.abs(np.log(ratios))), 0.97), 2, 100))
    axes = figure.subplots()
    axes.set_facecolor("#dddddd")
    mesh = axes.pcolormesh(
        (times - times[0]) / 86_400, f * 1e3, ratios.T, norm=LogNorm(1 / reach, reach), cmap="RdBu_r"
    )
    axes.set(yscale="log", ylim=(f[0] * 1e3, f[-1] * 1e3), ylabel="frequency [mHz]")
    axes.set_xlabel(f"days after time stamp {times[0]:.0f} s")
    figure.colorbar(mesh, label="power / fitted noise", ticks=[1 / reach, 1, reach], format="%.2g").minorticks_off()
    return figure


def correlations_figure(names: list[str], correlations: np.ndarray) -> Figure:
    """The matrix as a picture."""
    figure = new_figure(8, 6.8)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(correlations, vmin=-1, vmax=1, cmap="RdBu_r"), label="correlation")
    axes.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    return figure


def epoch_rows(noise: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A header, then each readout's and each arm's level in each of the instrument's epochs."""
    epochs = [noise, *noise["other_epochs"]]
    rows = [
        ("epoch", *map(str, range(len(epochs)))),
        ("time stamps [s]", *(", ".join(f"{start:.0f}–{stop:.0f}" for start, stop in own["spans"]) for own in epochs)),
    ]
    for kind, factor, unit in (("readout", 1e12, "pm/√Hz"), ("arm_test_mass", 1e15, "fm/s²/√Hz")):
        for link in noise[kind]:
            levels = (own[kind].get(link) for own in epochs)
            cells = (f"{factor * own['mean']:.3g} ± {factor * own['sd']:.2g}" if own else "" for own in levels)
            rows.append((f"{kind.replace('_', ' ')} {link} [{unit}]", *cells))
    return rows
