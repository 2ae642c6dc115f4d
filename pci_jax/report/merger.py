"""A merger's pictures: its waveform in the streams, its masses and spins, and its modes on the sky."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.fft
from matplotlib.figure import Figure

from pci_jax.blocks.sky_modes import unresolved
from pci_jax.fit.spectra import Spectra
from pci_jax.fit.stored import Results
from pci_jax.report.canvas import BLUE, COLOURS, GREY, INK, RED, new_figure
from pci_jax.report.densities import REGIONS
from pci_jax.report.posteriors import draw_regions, frame_pair, frame_sky, time_unit
from pci_jax.report.quantities import Quantity
from pci_jax.sources.mergers.merger import SKY, Merger

_MODE_COLOURS = (*COLOURS, GREY, INK)
_WAVEFORM = (
    "The merger in the streams",
    "The three laser-free streams, whitened and cut to the merger's frequencies, with the best waveform. The lowest panel "
    "is what that leaves of all three.",
)
_SKY = (
    "Modes on the sky",
    "Draws in barycentric ecliptic coordinates, with one colour a mode. A short signal looks much the same from eight "
    "directions.",
)
_SKIES = "Mergers on the sky", "Draws in barycentric ecliptic coordinates, with one colour a merger."
_PAIRS = (("mass_1", "mass_2"), ("spin_1", "spin_2"), ("chirp_mass", "distance_mpc"))


def merger_figures(fit: Results, truth: Mapping[str, float]) -> dict[str, tuple[tuple[str, str], Figure]]:
    """Each figure with its title and caption, by file name."""
    masses = "Masses and spins", f"Masses are redshifted. {REGIONS}"
    pictures = (
        {} if fit.spectra is None else {"waveform.png": (_WAVEFORM, waveform_figure(fit.spectra, fit.summary["data"]))}
    )
    if "mergers" not in fit.summary:
        return pictures | {
            "masses.png": (masses, masses_figure([fit.draws], fit.units, truth)),
            "sky.png": (_SKY, modes_figure(fit.draws, fit.summary.get("sky_modes", []), truth)),
        }
    entries, variables = fit.summary["mergers"], fit.groups["posterior"].variables
    own = {name.removeprefix("merger_"): name for name, (axes, _, _) in variables.items() if axes[2:] == ("merger",)}
    each = [{key: fit.draws[name][..., k] for key, name in own.items()} for k in range(len(entries))]
    truth = {key: truth[name] for key, name in own.items() if name in truth and len(each) == 1}
    sky = (
        (_SKY, modes_figure(each[0], entries[0]["sky_modes"], truth))
        if len(each) == 1
        else (_SKIES, skies_figure(each))
    )
    return pictures | {"masses.png": (masses, masses_figure(each, Merger.units, truth)), "merger-sky.png": sky}


def merger_rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A table of a summary's `mergers`, with its header. Empty without any."""
    rows = [
        (
            str(k),
            f"{entry['snr']:.1f}",
            f"{entry['time']['mean']:.0f} ± {entry['time']['sd']:.2g}",
            f"{entry['time_to_merger']['mean'] / 3600:.2f}" if "time_to_merger" in entry else "",
            f"{entry['sky_area']:.3g}" if entry.get("sky_area") else "",
        )
        for k, entry in enumerate(summary.get("mergers", ()))
    ]
    return [("merger", "SNR", "time [s]", "after the record's end [h]", "90% area [deg²]"), *rows] if rows else []


def mode_rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A table of a summary's modes on the sky, with its header. Empty without a source, or for a binary whose sky is resolved."""
    modes = [(str(k), mode) for k, mode in enumerate(summary.get("sky_modes", ()))]
    if mergers := summary.get("mergers"):
        modes = [
            (f"{k} of merger {n}", mode) for n, own in enumerate(mergers) for k, mode in enumerate(own["sky_modes"])
        ]
    header, merging = (
        ("sky mode", "weight", "latitude [rad]", "longitude [rad]", "90% radius [rad]"),
        mergers or "merger" in summary,
    )
    last, unit, form = ("time", "s", ".0f") if merging else ("f0", "Hz", ".9g")
    rows = [
        (
            label,
            f"{mode['weight']:.3f} ± {mode['weight_sd']:.3f}",
            *(f"{mode[name]:.3f}" for name in ("ecliptic_latitude", "ecliptic_longitude", "radius")),
            format(mode[last], form),
        )
        for label, mode in modes
    ]
    return [(*header, f"{last} [{unit}]"), *rows] if rows and (merging or unresolved(summary["sky_modes"])) else []


def waveform_figure(spectra: Spectra, data: Mapping[str, Any]) -> Figure:
    """The whitened streams around the signal's peak."""
    duration = data["duration"]
    signal, residual = (part / np.sqrt(spectra.floor) for part in (spectra.signal, spectra.residual))
    shares = np.cumsum(np.sum(np.abs(signal) ** 2, 1))
    typical, last = np.searchsorted(shares / shares[-1], [0.5, 0.999])
    bins = np.rint(spectra.frequencies[: last + 1] * duration).astype(int)
    size = scipy.fft.next_fast_len(8 * int(bins[-1]), real=True)

    def series(streams: np.ndarray) -> np.ndarray:
        placed = np.zeros((size // 2 + 1, 3), complex)
        placed[bins] = streams[: len(bins)]
        return scipy.fft.irfft(placed, size, axis=0) * size / math.sqrt(2 * len(bins))

    signal, residual, step = series(signal), series(residual), duration / size
    peak, cycle = int(np.sum(signal**2, 1).argmax()), 1 / (spectra.frequencies[typical] * step)
    shown = np.arange(max(peak - round(14 * cycle), 0), min(peak + round(3 * cycle), size))
    seconds, unit = time_unit(len(shown) * step)
    times = (shown - peak) * step / seconds
    figure = new_figure(11, 7)
    *panels, bottom = figure.subplots(4, sharex=True)
    for k, axes in enumerate(panels):
        axes.plot(times, (signal + residual)[shown, k], color=GREY, linewidth=2, label="data")
        axes.plot(times, signal[shown, k], color=BLUE, linewidth=1, label="best waveform")
        axes.set_ylabel(f"stream {k + 1} [σ]")
    panels[0].legend(loc="upper left", ncols=2)
    bottom.plot(times, residual[shown], color=GREY, linewidth=0.6)
    bottom.set(ylabel="residual [σ]", xlim=(times[0], times[-1]))
    bottom.set_xlabel(f"time since the peak, at time stamp {data['t0'] + peak * step:.0f} s [{unit}]")
    return figure


def masses_figure(
    each: Sequence[Mapping[str, np.ndarray]], units: Mapping[str, str], truth: Mapping[str, float]
) -> Figure:
    """The two masses, the two spins, and the chirp mass with the distance, in a row for each merger's draws."""
    figure = new_figure(11, 0.8 + 3 * len(each))
    for number, (row, draws) in enumerate(
        zip(figure.subplots(len(each), len(_PAIRS), squeeze=False), each, strict=True)
    ):
        row[0].set_title(f"merger {number}" * (len(each) > 1), loc="left")
        for axes, pair in zip(row, _PAIRS, strict=True):
            x, y = (
                Quantity.of(name.replace("_", " "), units.get(name, ""), draws[name], truth.get(name)) for name in pair
            )
            draw_regions(axes, x.values, y.values, BLUE, label="1σ and 2σ")
            frame_pair(axes, x, y)
            axes.locator_params(nbins=4)
    return figure


def modes_figure(draws: Mapping[str, np.ndarray], modes: list[dict[str, float]], truth: Mapping[str, float]) -> Figure:
    """The draws on the whole sky."""
    clouds = {
        f"mode {k}: {mode['weight']:.1%}": {name: draws[name][draws["sky_mode"] == k] for name in SKY}
        for k, mode in enumerate(modes)
    }
    return _clouds_figure(clouds, truth)


def skies_figure(each: Sequence[Mapping[str, np.ndarray]]) -> Figure:
    """Several mergers' draws on the whole sky."""
    return _clouds_figure({f"merger {k}": draws for k, draws in enumerate(each)}, {})


def _clouds_figure(clouds: Mapping[str, Mapping[str, np.ndarray]], truth: Mapping[str, float]) -> Figure:
    figure = new_figure(11, 5)
    sky = figure.add_subplot(projection="mollweide")

    def place(values: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        latitude, longitude = (np.ravel(values[name]) for name in SKY)
        return (longitude + np.pi) % (2 * np.pi) - np.pi, latitude

    for k, (label, cloud) in enumerate(clouds.items()):
        sky.plot(*place(cloud), ".", markersize=2, color=_MODE_COLOURS[k % len(_MODE_COLOURS)], label=label)
    if set(SKY) <= truth.keys():
        sky.plot(*place(truth), "+", color=RED, markersize=14)
    frame_sky(sky)
    figure.legend(loc="outside right upper", markerscale=5, frameon=False)
    return figure
