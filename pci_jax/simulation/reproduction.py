"""All the paper's runs, and the numbers that they give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pci_jax._version import __version__
from pci_jax.fit.result import Fit
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.projection.tdi import aet
from pci_jax.samplers.chains import Sampler
from pci_jax.simulation import paper_spectra
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.bounds import cramer_rao_bound, unoptimised_errors
from pci_jax.simulation.paper import PAPER_NOISES, PAPER_TRUTH
from pci_jax.simulation.paper_fits import Bands, delay_errors, paper_fits, posterior_bands
from pci_jax.simulation.paper_spectra import FREQUENCIES, Periodograms
from pci_jax.sources.binary import HM_CNC, Binary

FORMAT_VERSION = 1
_INTRINSIC = Binary._fields[:4]


class Reproduction(NamedTuple):
    """What the seven figures show. Dictionaries are keyed by analysis and noise, such as "aet_unequal"."""

    seed: int
    eigenvalues: np.ndarray
    periodograms: Periodograms
    snrs: dict[str, np.ndarray]
    fits: dict[str, Fit]
    bands: Bands
    delay_errors: dict[str, np.ndarray]


def reproduce(seed: int, quick: bool, announce: Callable[[str], None]) -> Reproduction:
    """Run everything. `quick` takes shorter chains, and fewer records for the scatter of the delays."""
    draws, records = (500, 4) if quick else (4000, 100)
    announce("computing eigenvalues, sensitivities and a month's eigenstreams")
    spectra = paper_spectra.eigenvalues(), paper_spectra.month_periodograms(seed), paper_spectra.sensitivities()
    fits = paper_fits(seed, Sampler(draws=draws), announce)
    announce(f"estimating the delays of {records} more years")
    return Reproduction(seed, *spectra, fits, posterior_bands(fits["pci_unequal"]), delay_errors(seed, records))


def numbers(results: Reproduction) -> dict[str, Any]:
    """What numbers.json holds. Lists run over the links, lengths are in metres, and all else is in SI units."""
    source, month, bands = HM_CNC.f0 == FREQUENCIES, results.periodograms, results.bands
    at_source, snrs = results.eigenvalues[source][0], results.snrs
    losses = {noise: 1 - snrs[f"aet_{noise}"] / snrs[f"pci_{noise}"] for noise in PAPER_NOISES}
    chains, draws = results.fits["pci_equal"].draws["f0"].shape
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "seed": results.seed,
        "chains": chains,
        "draws": draws,
        "links": list(LINKS),
        "eigenvalues_at_f0": at_source.tolist(),
        "month": {
            "null_to_theory": float(np.mean(month.null / month.theory[:, None])),
            "laser_to_null_asd_at_f0": _separation(month),
        },
        "sensitivity": {
            "snr_at_f0": {name: snr[source].item() for name, snr in snrs.items()},
            "aet_loss": {
                noise: {
                    "at_f0": loss[source].item(),
                    "least": loss.min(),
                    "median": np.median(loss),
                    "most": loss.max(),
                }
                for noise, loss in losses.items()
            },
        },
        "predicted_length_sd": {noise: _predictions(results.bands.frequencies, noise) for noise in PAPER_NOISES},
        "length_scatter": {
            name: {"records": len(errors), "rms": _metres(np.sqrt(np.mean(errors**2, axis=0)))}
            for name, errors in results.delay_errors.items()
        },
        "fits": {name: _fit_numbers(fit) for name, fit in results.fits.items()},
        "xyz_against_pci": _differences(results.fits["xyz_unequal"], results.fits["pci_unequal"]),
        "bands": {
            "largest_covariance_error_in_sd": bands.covariance.errors().max(),
            "share_within_3_sd": {name: np.mean(getattr(bands, name).errors() < 3) for name in Bands._fields[1:4]},
        },
    }


def _metres(seconds: np.ndarray) -> list[float]:
    return (np.asarray(seconds) * SPEED_OF_LIGHT).tolist()


def _separation(month: Periodograms) -> list[float]:
    near = np.abs(month.frequencies / HM_CNC.f0 - 1) < 0.05
    return np.sqrt(month.laser[near].mean(axis=0) / month.null[near].mean()).tolist()


def _predictions(frequencies: np.ndarray, noise: str) -> dict[str, list[float]]:
    setting = (frequencies, DEFAULT_DELAYS, *paper_spectra.nominal_psds(frequencies, noise))
    claimed, true = unoptimised_errors(*setting, np.asarray(aet(frequencies, DEFAULT_DELAYS)))
    found = {"cramer_rao": cramer_rao_bound(*setting), "aet_claimed": claimed, "aet_sandwich": true}
    return {name: _metres(errors) for name, errors in found.items()}


def _fit_numbers(fit: Fit) -> dict[str, Any]:
    delays, source = fit.summary["delays"], fit.summary["source"]
    return {
        "length_sd": _metres(np.array([delays[link]["sd"] for link in LINKS])),
        "length_error": _metres(np.array([delays[link]["mean"] for link in LINKS]) - DEFAULT_DELAYS),
        "source_sd": {name: source[name]["sd"] for name in _INTRINSIC},
        "source_error": {name: source[name]["mean"] - PAPER_TRUTH[name] for name in _INTRINSIC},
        "max_rhat": fit.summary["diagnostics"]["max_rhat"],
        "min_ess_bulk": fit.summary["diagnostics"]["min_ess_bulk"],
        "warnings": fit.warnings,
    }


def _differences(fit: Fit, reference: Fit) -> dict[str, float]:
    pairs = [
        (fit.summary[group][name], reference.summary[group][name])
        for group, names in (("delays", LINKS), ("source", _INTRINSIC))
        for name in names
    ]
    return {
        "largest_shift_in_sd": max(abs(one["mean"] - other["mean"]) / other["sd"] for one, other in pairs),
        "largest_relative_change_of_sd": max(abs(one["sd"] / other["sd"] - 1) for one, other in pairs),
    }
