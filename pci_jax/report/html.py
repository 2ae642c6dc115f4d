"""The report of a fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pci_jax.fit.result import Fit
from pci_jax.instrument.links import LINKS
from pci_jax.io.atomic import write_files
from pci_jax.report import catalogue, glitches
from pci_jax.report.canvas import plain_style, png
from pci_jax.report.corner import corner_figure
from pci_jax.report.densities import REGIONS
from pci_jax.report.instrument import clocks_figure, couplings_figure, residual_steps, steps_figure
from pci_jax.report.merger import merger_figures, modes_figure
from pci_jax.report.noise import noise_figures
from pci_jax.report.page import Picture, page
from pci_jax.report.posteriors import course_figure, sky_figure, trace_figure
from pci_jax.report.quantities import fit_quantities
from pci_jax.report.spectra import spectra_figure


def write_report(
    directory: str | Path,
    fit: Fit,
    *,
    provenance: dict[str, Any] | None = None,
    truth: Mapping[str, float] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write report.html and its plots, and return the files written.

    The plots are spectra.png, corner.png and traces.png, with sky.png for a binary and delays.png for flexing arms.
    Flight data add steps.png, clocks.png and couplings.png, glitches glitches.png, and a catalogue subtraction.png.
    A merger adds waveform.png and masses.png, and as a block of `prepare_fit` merger-sky.png.
    A fit of the noise adds noise.png, spectrogram.png, correlations.png, and with further components sky-noise.png.

    Args:
        directory: Where to write.
        fit: What `sample` returned.
        provenance: JSON values to record, such as the input's name.
        truth: True values to mark, in SI units, with links ("12") and source parameters as keys.
        overwrite: Replace files that exist, which are otherwise refused.
    """
    known = {name: float(value) for name, value in fit.on_branch(truth or {}).items()}
    with plain_style():
        pictures = _pictures(fit, known)
    # A file name need not be valid Unicode.
    text = page(fit.summary, pictures.values(), provenance or {}, known, fit.units).encode("utf-8", "backslashreplace")
    files = {name: picture.png for name, picture in pictures.items()} | {"report.html": text}
    return write_files(Path(directory), files, overwrite)


def _pictures(fit: Fit, truth: Mapping[str, float]) -> dict[str, Picture]:
    quantities, draws = list(fit_quantities(fit, truth).values()), fit.draws
    pictures = {
        "spectra.png": Picture(
            "Spectra",
            "The eigenstreams are the combinations of the links, by PCI or a chosen TDI basis, that cancel the "
            "laser noise. If they do, they lie on the nominal floor. Bins that share a pixel are averaged.",
            png(
                spectra_figure(
                    fit.spectra, draws["psi_real"], bool(fit.spectra.signal.any()) and "sources" not in fit.summary
                )
            ),
        )
    }
    if "noise" in fit.summary:
        pictures = {
            name: Picture(*words, png(figure)) for name, (words, figure) in noise_figures(fit).items()
        } | pictures
    if fit.summary.get("sources"):
        pictures |= _catalogue_pictures(fit)
    if "merger" in fit.summary or fit.summary.get("mergers"):
        pictures |= {name: Picture(*words, png(figure)) for name, (words, figure) in merger_figures(fit, truth).items()}
    if fit.summary.get("corrections"):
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


def _catalogue_pictures(fit: Fit) -> dict[str, Picture]:
    subtraction = catalogue.subtraction_figure(fit.spectra, fit.summary)
    sky = catalogue.catalogue_sky_figure(fit.draws, fit.summary)
    return {
        "subtraction.png": Picture("Before and after", catalogue.SUBTRACTION_CAPTION, png(subtraction)),
        "sky.png": Picture("Sky map", catalogue.SKY_CAPTION, png(sky)),
    }


def _instrument_pictures(fit: Fit) -> dict[str, Picture]:
    estimate = fit.problem.estimate
    caption = "The streams' power over the nominal floor after each step, in groups of bins. Any source is still in."
    pictures = {"steps.png": Picture("Step by step", caption, png(steps_figure(*residual_steps(estimate))))}
    if estimate.timing is not None:
        caption = "The clocks' differences come from the pseudoranges, and their mean from the time correlations."
        pictures["clocks.png"] = Picture("Clocks", caption, png(clocks_figure(estimate.timing)))
    if fit.summary.get("ttl"):
        caption = "Each coupling belongs to the bench that turns. One that the data do not fix is as wide as the prior."
        pictures["couplings.png"] = Picture(
            "Tilt-to-length couplings", caption, png(couplings_figure(fit.summary["ttl"]))
        )
    return pictures
