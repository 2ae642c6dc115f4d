"""Posterior widths over their Cramér–Rao bounds, which are taken at the true parameters and in the true noise.

Each bound is the inverse of a Fisher matrix in plain NumPy. It shares only the waveforms with the fit.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import pci_jax
from pci_jax.instrument.links import REVERSE, SPEED_OF_LIGHT
from pci_jax.instrument.noise import independent_psd
from pci_jax.simulation.bounds import cramer_rao_bound, laser_free_weights
from pci_jax.sources.spectrum import record_response
from pci_jax.terms.tilts import KINDS, PRIOR_SD

Truth = Mapping[str, Any]
Widths = dict[str, np.ndarray]
_SHARP = ("f0", "fdot", "ecliptic_latitude", "ecliptic_longitude")
"""A binary's parameters whose posterior is Gaussian at any inclination."""
_binary_links = jax.jit(pci_jax.binary_links)


def delay_widths(fit: pci_jax.Fit, truth: Truth) -> Widths:
    """On the fit's frequencies, and for the share of the record that is not missing."""
    record, frequencies = fit.problem.measurement, np.asarray(fit.problem.estimate.band.frequencies)
    noise, lasers = np.asarray(independent_psd(frequencies, record.noise)), np.asarray(pci_jax.laser_psd(frequencies))
    bound = cramer_rao_bound(frequencies, truth["delays"], noise, lasers) / np.isfinite(record.links).mean() ** 0.5
    return {"delays": fit.draws["delays"].std((0, 1)) / bound}


def coupling_widths(fit: pci_jax.Fit, truth: Truth) -> Widths:
    """With the couplings' prior, and as if the measured angles were the true ones."""
    record, frequencies = fit.problem.estimate.record, np.asarray(fit.problem.estimate.band.frequencies)
    bins = np.rint(frequencies * len(record.links) * record.dt).astype(int)
    rates = np.asarray(pci_jax.to_fourier(np.nan_to_num(record.angular_rates), record.dt))[bins] / SPEED_OF_LIGHT
    slopes = np.zeros((len(bins), 6, 2, 2, 6), complex)
    for bench, link in enumerate(REVERSE):
        slopes[:, bench, :, 0, bench] = rates[:, bench::6]
        slopes[:, link, :, 1, bench] = (
            rates[:, bench::6] * np.exp(-2j * np.pi * frequencies * truth["delays"][link])[:, None]
        )
    bound = _bound(slopes.reshape(len(bins), 6, 24), frequencies, truth["delays"], record.noise, np.full(24, PRIOR_SD))
    return {"couplings": np.concatenate([fit.draws[f"ttl_{kind}"].std((0, 1)) for kind in KINDS]) / bound}


def binary_widths(fit: pci_jax.Fit, truth: Truth) -> Widths:
    """Of the frequency, its derivative and the sky."""
    record, frequencies = fit.problem.measurement, narrow_frequencies(fit)
    response = record_response(record, record.orbits, frequencies)
    ranges = dict.fromkeys(pci_jax.Binary._fields, 1.0) | {"f0": 1e-6, "fdot": 1e-13, "amplitude": truth["amplitude"]}
    bound = source_bound(lambda values: _binary_links(response, pci_jax.Binary(**values)), ranges, fit, truth)
    return {name: fit.draws[name].std() / bound[name] for name in _SHARP}


def source_bound(
    links: Callable[[dict[str, float]], Any], ranges: Mapping[str, float], fit: pci_jax.Fit, truth: Truth
) -> dict[str, float]:
    """The least errors of a source's parameters, each with a Gaussian prior whose σ is given in `ranges`."""

    def slope(name: str, step: float) -> np.ndarray:
        values = {each: float(truth[each]) for each in ranges}
        above, below = (np.asarray(links(values | {name: values[name] + sign * step})) for sign in (1, -1))
        return (above - below) / (2 * step)

    slopes = np.stack([slope(name, 1e-6 * width) for name, width in ranges.items()], -1)
    noise, widths = fit.problem.measurement.noise, np.array(list(ranges.values()))
    return dict(zip(ranges, _bound(slopes, narrow_frequencies(fit), truth["delays"], noise, widths), strict=True))


def narrow_frequencies(fit: pci_jax.Fit) -> np.ndarray:
    band = fit.problem.estimate.band
    return np.asarray(band.frequencies)[: band.narrow]


def nominal_weights(frequencies: np.ndarray, delays: np.ndarray, noise: pci_jax.NoiseLevels) -> np.ndarray:
    """(bins, 6, 6): K, with which a signal's SNR² is 2 Σ h† K h."""
    return laser_free_weights(frequencies, delays, np.asarray(independent_psd(frequencies, noise)))


def _bound(
    slopes: np.ndarray, frequencies: np.ndarray, delays: np.ndarray, noise: pci_jax.NoiseLevels, widths: np.ndarray
) -> np.ndarray:
    slopes = slopes * widths[None, None]
    fisher = (
        2 * np.tensordot(slopes.conj(), nominal_weights(frequencies, delays, noise) @ slopes, ((0, 1), (0, 1))).real
    )
    return widths * np.sqrt(np.diag(np.linalg.inv(fisher + np.eye(len(widths)))))
