"""The report of a fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pci_jax.fit.result import Fit
from pci_jax.fit.spectra import Spectra
from pci_jax.fit.stored import Results
from pci_jax.instrument.links import LINKS
from pci_jax.io.atomic import write_files
from pci_jax.report import binary, catalogue, glitches, whole_sky
from pci_jax.report.canvas import plain_style, png
from pci_jax.report.corner import corner_figure
from pci_jax.report.densities import REGIONS
from pci_jax.report.instrument import clocks_figure, couplings_figure, steps_figure
from pci_jax.report.merger import merger_figures, modes_figure
from pci_jax.report.noise import noise_figures
from pci_jax.report.page import Picture, page
from pci_jax.report.posteriors import course_figure, sky_figure, trace_figure
from pci_jax.report.quantities import fit_quantities
from pci_jax.report.spectra import spectra_figure

_OPENING = "whole-sky.png"
_NEED_SPECTRA = {
    "spectra.png": "Spectra",
    "subtraction.png": "Before and after",
    "waveform.png": "The merger in the streams",
    "steps.png": "Step by step",
    "clocks.png": "Clocks",
}


def write_report(
    directory: str | Path,
    fit: Fit | Results,
    *,
    provenance: dict[str, Any] | None = None,
    truth: Mapping[str, float] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write report.html and its plots, and return the files written.

    The plots are spectra.png, corner.png and traces.png. A binary adds sky.png and binary.png, and flexing arms delays.png.
    Flight data add steps.png, clocks.png and couplings.png, glitches glitches.png, and a catalogue subtraction.png
    and amplitudes.png. A merger adds waveform.png and masses.png, and `Mergers` merger-sky.png.
    A fit of the noise adds noise.png, spectrogram.png, correlations.png, and with further components sky-noise.png.
    With sources too, it adds whole-sky.png.

    Args:
        directory: Where to write.
        fit: What `sample` or `read_results` returned.
        provenance: JSON values to record, such as the input's name.
        truth: True values to mark, in SI units, with links ("12") and source parameters as keys.
        overwrite: Replace files that exist, which are otherwise refused.
    """
    truth = fit.on_branch(truth or {}) if isinstance(fit, Fit) else truth or {}
    results = fit.results if isinstance(fit, Fit) else fit
    return write_files(Path(directory), report_files(results, provenance, truth), overwrite)


def report_files(
    fit: Results, provenance: Mapping[str, Any] | None, truth: Mapping[str, float], earlier: Path | None = None
) -> dict[str, bytes]:
    """The plots and the page. Plots whose data an earlier release did not store are taken from its folder, `earlier`."""
    known = {name: float(value) for name, value in truth.items()}
    with plain_style():
        pictures = _pictures(fit, known)
    for name, title in _NEED_SPECTRA.items() if earlier is not None and fit.spectra is None else ():
        if (earlier / name).is_file():  # type: ignore[operator]
            pictures[name] = Picture(title, "As the fit drew it.", (earlier / name).read_bytes())  # type: ignore[operator]
    opening, rest = pictures.get(_OPENING), [picture for name, picture in pictures.items() if name != _OPENING]
    text = page(fit.summary, rest, provenance or fit.summary.get("provenance", {}), known, fit.units, opening)
    # A file name need not be valid Unicode.
    return {name: picture.png for name, picture in pictures.items()} | {
        "report.html": text.encode("utf-8", "backslashreplace")
    }


def _pictures(fit: Results, truth: Mapping[str, float]) -> dict[str, Picture]:
    quantities, draws = list(fit_quantities(fit, truth).values()), fit.draws
    pictures = {} if fit.spectra is None else _spectra_pictures(fit.spectra, fit)
    if "noise" in fit.summary:
        pictures = {
            name: Picture(*words, png(figure)) for name, (words, figure) in noise_figures(fit).items()
        } | pictures
    if fit.summary.get("sources"):
        pictures["sky.png"] = Picture(
            "Sky map", catalogue.SKY_CAPTION, png(catalogue.catalogue_sky_figure(draws, fit.summary))
        )
    if sum("blended" in source for source in fit.summary.get("sources", ())) >= catalogue.MANY:
        figure = catalogue.amplitudes_figure(fit.summary)
        pictures["amplitudes.png"] = Picture("Against the sensitivity", catalogue.AMPLITUDES_CAPTION, png(figure))
    if "parts" in fit.groups:
        pictures[_OPENING] = Picture(whole_sky.TITLE, whole_sky.CAPTION, png(whole_sky.whole_sky_figure(fit)))
    if "merger" in fit.summary or fit.summary.get("mergers"):
        pictures |= {name: Picture(*words, png(figure)) for name, (words, figure) in merger_figures(fit, truth).items()}
    pictures |= _instrument_pictures(fit)
    if fit.summary.get("glitches") or fit.summary.get("other_transients"):
        pictures["glitches.png"] = Picture("Glitches", glitches.CAPTION, png(glitches.glitches_figure(fit.summary)))
    if fit.summary["data"]["flexing"] and fit.summary["delays"]:
        times, *course = fit.delay_course()
        measured = (np.where(np.isin(LINKS, list(fit.summary["delays"])), part, np.nan) for part in course)
        caption = (
            "Each link's length over the record, and its standard deviation. That leaves out any error of a trend "
            "that was taken from the pseudoranges or the orbits."
        )
        pictures["delays.png"] = Picture("Delays over time", caption, png(course_figure(times, *measured)))
    caption = REGIONS + (" Red lines mark the truth." if truth else "")
    if not quantities:
        return pictures
    pictures["corner.png"] = Picture("Posterior", caption, png(corner_figure(quantities)))
    if "sky_mode" in draws and "sky_modes" in fit.summary and "sky.png" not in pictures:
        caption = (
            "Draws in barycentric ecliptic coordinates, with one colour a mode. This record does not resolve the sky."
        )
        pictures["sky.png"] = Picture(
            "Modes on the sky", caption, png(modes_figure(draws, fit.summary["sky_modes"], truth))
        )
    if {"ecliptic_longitude", "ecliptic_latitude"} <= draws.keys() and "sky.png" not in pictures:
        figure = sky_figure(draws["ecliptic_longitude"], draws["ecliptic_latitude"], truth)
        pictures["sky.png"] = Picture("Sky position", f"Barycentric ecliptic coordinates. {REGIONS}", png(figure))
    caption = "One colour a chain, thinned. Converged chains overlap and have no trend."
    pictures["traces.png"] = Picture("Traces", caption, png(trace_figure(quantities)))
    return pictures


def _spectra_pictures(spectra: Spectra, fit: Results) -> dict[str, Picture]:
    caption = (
        "The eigenstreams are the combinations of the links, by PCI or a chosen TDI basis, that cancel the "
        "laser noise. If they do, they lie on the nominal floor. Bins that share a pixel are averaged."
    )
    one_source = bool(spectra.signal.any()) and "sources" not in fit.summary
    pictures = {
        "spectra.png": Picture("Spectra", caption, png(spectra_figure(spectra, fit.draws["psi_real"], one_source)))
    }
    if fit.summary.get("sources"):
        figure = catalogue.subtraction_figure(spectra, fit.summary)
        pictures["subtraction.png"] = Picture("Before and after", catalogue.SUBTRACTION_CAPTION, png(figure))
    source = binary.loudest_binary(fit.summary)
    if source is not None and (waveform := binary.binary_figure(spectra, source, fit.summary["data"]["duration"])):
        pictures["binary.png"] = Picture("The binary in the streams", binary.CAPTION, png(waveform))
    return pictures


def _instrument_pictures(fit: Results) -> dict[str, Picture]:
    pictures = {}
    if (steps := fit.groups.get("steps")) is not None:
        caption = (
            "The streams' power over the nominal floor after each step, in groups of bins. Any source is still in."
        )
        powers = dict(zip(steps.coordinates["step"], fit.arrays("steps")["over_floor"], strict=True))
        pictures["steps.png"] = Picture(
            "Step by step", caption, png(steps_figure(steps.coordinates["frequency"], powers))
        )
    if (clocks := fit.groups.get("clocks")) is not None:
        caption = "The clocks' differences come from the pseudoranges, and their mean from the time correlations."
        figure = clocks_figure(
            clocks.coordinates["elapsed"], *(fit.arrays("clocks")[name] for name in ("offset", "walk"))
        )
        pictures["clocks.png"] = Picture("Clocks", caption, png(figure))
    if fit.summary.get("ttl"):
        caption = "Each coupling belongs to the bench that turns. One that the data do not fix is as wide as the prior."
        pictures["couplings.png"] = Picture(
            "Tilt-to-length couplings", caption, png(couplings_figure(fit.summary["ttl"]))
        )
    return pictures
