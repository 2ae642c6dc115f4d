import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpyro.distributions import ImproperUniform, Uniform, constraints

import pci_jax
from pci_jax.blocks.binaries.templates import default_max_fdot, search_grid
from pci_jax.fit.evidence import weak_binary
from pci_jax.ranging.estimate import fit_delays
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.layout import Layout

pytestmark = pytest.mark.slow

DURATION, DT, BAND = 2e6, 50.0, (6.20e-3, 6.24e-3)
PRIORS = {"f0": Uniform(6.218e-3, 6.223e-3), "fdot": Uniform(0.0, 2e-15)}
SCALE = 5e-23
WEAK = pci_jax.HM_CNC._replace(amplitude=3.7e-23)


@functools.cache
def record(*binaries, **options):
    orbits = pci_jax.analytic_orbits(0.0, DURATION)
    return pci_jax.simulate(DURATION, DT, seed=1, binaries=binaries, orbits=orbits, **options)


def dense_ratio(measurement, estimate):
    """The log-likelihood ratio and SNR of `WEAK`: the streams are Gaussian with the templates in their covariance."""
    band, delays = estimate.band, estimate.coefficients
    streams = np.asarray(jax.jit(type(band).streams)(band, delays))
    response = pci_jax.prepare_response(
        measurement.orbits, band.links.frequencies, t0=0.0, dt=DT, size=len(measurement.links)
    )
    links = SCALE * np.asarray(pci_jax.binary_templates(response, *WEAK[:4]))
    project = jax.jit(type(band).signal_streams)
    templates = np.stack([np.ravel(project(band, delays, links[..., hand])) for hand in range(2)], 1)
    noise = np.kron(np.eye(len(streams)), streams.T @ streams.conj() / np.asarray(band.counts)[0])

    def log_gaussian(covariance):
        misfit = streams.ravel().conj() @ np.linalg.solve(covariance, streams.ravel())
        return -misfit.real - np.linalg.slogdet(covariance)[1]

    signal = templates @ np.asarray(pci_jax.circular_amplitudes(WEAK)) / SCALE
    snr = np.sqrt(2 * np.real(signal.conj() @ np.linalg.solve(noise, signal)))
    return log_gaussian(noise + templates @ templates.conj().T) - log_gaussian(noise), snr


@pytest.mark.long
def test_likelihood_is_a_ratio_of_two_gaussians():
    measurement = record(WEAK)
    estimate = fit_delays(measurement, Layout(narrow=BAND), False, orbits=None, blind=False, order=None)
    expected, snr = dense_ratio(measurement, estimate)
    target = weak_binary(measurement, BAND, PRIORS, SCALE, None)
    position = np.array([WEAK.f0, WEAK.fdot, np.sin(WEAK.ecliptic_latitude), WEAK.ecliptic_longitude])
    limit = default_max_fdot(BAND[1], DURATION)
    threshold = search_grid(measurement, measurement.orbits, BAND[1], (-limit, limit), {}).threshold(
        estimate.band.narrow
    )
    print(f"SNR {snr:.1f}, the search's threshold {threshold:.1f}")
    assert snr < threshold
    assert jax.jit(type(target).log_likelihood)(target, position) == pytest.approx(expected, abs=1e-3)


@jax.jit
def log_likelihoods(target, positions):
    return jax.lax.map(target.log_likelihood, positions, batch_size=128)


@pytest.mark.parametrize("binaries", [(WEAK,), ()], ids=["weak", "noise"])
@pytest.mark.long
def test_evidence_matches_quadrature(binaries):
    measurement = record(*binaries)
    evidence = pci_jax.binary_evidence(measurement, BAND, PRIORS, SCALE, particles=500)
    low, high = [6.218e-3, 0, -1, 0], [6.223e-3, 2e-15, 1, 2 * np.pi]
    points = scipy.stats.qmc.scale(scipy.stats.qmc.Sobol(4, seed=0).random_base2(17), low, high)
    values = np.asarray(log_likelihoods(weak_binary(measurement, BAND, PRIORS, SCALE, None), points))
    weights = scipy.special.softmax(values)
    quadrature = scipy.special.logsumexp(values) - np.log(len(values))
    print(f"SMC {evidence.log_bayes_factor:.2f} ± {evidence.error:.2f}, quadrature {quadrature:.2f}")
    assert evidence.log_bayes_factor == pytest.approx(quadrature, abs=0.3)
    assert 0 < evidence.error < 0.3
    assert (evidence.log_bayes_factor > 3) if binaries else (evidence.log_bayes_factor < 0)

    mean = weights @ points[:, 0]
    width = np.sqrt(weights @ (points[:, 0] - mean) ** 2)
    assert evidence.draws["f0"].mean() == pytest.approx(mean, abs=0.25 * width)
    assert evidence.draws["f0"].std() == pytest.approx(width, rel=0.25, abs=0)
    for name in ("f0", "amplitude") if binaries else ():
        assert abs(evidence.draws[name].mean() - getattr(WEAK, name)) < 4 * evidence.draws[name].std()


def test_evidence_refuses_missing_orbits():
    with pytest.raises(pci_jax.InputError, match="no orbits"):
        pci_jax.binary_evidence(replace(record(), orbits=None), BAND, PRIORS, SCALE)


@pytest.mark.long
def test_evidence_with_flexing_arms_and_a_gap():
    drift = pci_jax.Drift(tuple(DEFAULT_DELAYS), (8e-9, -12e-9, 4e-9, 4e-9, -12e-9, 8e-9))
    measurement = record(WEAK._replace(amplitude=5e-23), delays=drift, settings=pci_jax.Settings(gaps=((1e6, 1.1e6),)))
    evidence = pci_jax.binary_evidence(measurement, BAND, PRIORS, SCALE, particles=300)
    assert evidence.log_bayes_factor > 3
    assert abs(evidence.draws["f0"].mean() - WEAK.f0) < 4 * evidence.draws["f0"].std()
    # So short a record leaves the sky open, and with it the Doppler shift.
    assert evidence.draws["f0"].std() < 1e-4 * WEAK.f0

    estimate = fit_delays(measurement, Layout(narrow=BAND), False, orbits=None, blind=False, order=None)
    position = np.array([WEAK.f0, WEAK.fdot, np.sin(WEAK.ecliptic_latitude), WEAK.ecliptic_longitude])
    found = log_likelihoods(weak_binary(measurement, BAND, PRIORS, SCALE, None), position[None])[0]
    assert found == pytest.approx(dense_ratio(measurement, estimate)[0], abs=0.05)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"priors": {"f0": PRIORS["f0"]}}, "each need one"),
        ({"priors": PRIORS | {"amplitude": Uniform()}}, "each need one"),
        ({"priors": PRIORS | {"fdot": ImproperUniform(constraints.real, (), ())}}, "proper"),
        ({"priors": PRIORS | {"fdot": 0.0}}, "proper"),
        ({"priors": PRIORS | {"f0": Uniform(6.1e-3, 6.3e-3)}}, "inside the band"),
        ({"amplitude_scale": 0.0}, "positive"),
        ({"particles": 10}, "100 or more"),
    ],
)
def test_evidence_refuses_bad_arguments(changes, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.binary_evidence(record(), BAND, **{"priors": PRIORS, "amplitude_scale": SCALE} | changes)
