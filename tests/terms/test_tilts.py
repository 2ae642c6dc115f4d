from dataclasses import replace

import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import REVERSE, SPEED_OF_LIGHT
from pci_jax.terms.tilts import PRIOR_SD, tilt_noise, tilt_terms
from tests import fits

COUPLINGS = np.random.default_rng(0).uniform(-PRIOR_SD, PRIOR_SD, (4, 6))


def test_the_noise_and_its_derivatives_in_closed_form():
    times, delays, omega = 0.5 * np.arange(400), np.linspace(8.2, 8.4, 6), np.linspace(0.1, 2, 12)

    def expected(couplings, delays):
        local = couplings[::2].ravel() * np.sin(omega * times[:, None])
        distant = couplings[1::2].ravel() * np.sin(omega * (times[:, None] - np.tile(delays[list(REVERSE)], 2)))
        return -(local[:, :6] + local[:, 6:] + (distant[:, :6] + distant[:, 6:])[:, REVERSE]) / SPEED_OF_LIGHT

    rates, steps = np.sin(omega * times[:, None]), (1e-5 * COUPLINGS[::-1], 1e-5 * delays)
    value, change = jax.jvp(lambda *point: tilt_noise(*point, rates, 0.5), (COUPLINGS, delays), steps)
    np.testing.assert_allclose(value[60:-40], expected(COUPLINGS, delays)[60:-40], rtol=0, atol=1e-19)
    difference = (
        expected(COUPLINGS + steps[0], delays + steps[1]) - expected(COUPLINGS - steps[0], delays - steps[1])
    ) / 2
    np.testing.assert_allclose(change[60:-40], difference[60:-40], rtol=0, atol=1e-21)


def scores(estimate):
    return (estimate.terms.mean - COUPLINGS.ravel()) / np.sqrt(np.diag(estimate.terms.covariance))


@pytest.mark.slow
def test_noise_in_the_angles_biases_the_couplings_only_if_it_is_not_declared():
    record = fits.ranging_record(couplings=COUPLINGS, noise=pci_jax.NoiseLevels(readout=2e-12, angle=2e-9))
    assert np.mean(scores(pci_jax.estimate_delays(record)) ** 2) < 2
    assert np.mean(scores(pci_jax.estimate_delays(replace(record, noise=record.noise._replace(angle=0.0)))) ** 2) > 10


@pytest.mark.slow
def test_an_angle_that_never_turns_leaves_its_couplings_to_the_prior():
    record = fits.ranging_record(couplings=COUPLINGS * [[1], [1], [0], [0]])
    rates = record.angular_rates * np.repeat([1, 0], 6)
    sd = np.sqrt(np.diag(pci_jax.estimate_delays(replace(record, angular_rates=rates)).terms.covariance))
    np.testing.assert_allclose(sd[12:], PRIOR_SD, rtol=1e-6)
    assert sd[:12].max() < 0.1 * PRIOR_SD


def test_the_terms_columns_are_the_noise_in_fourier_data():
    size, dt, delays = 400, 0.5, np.linspace(8.2, 8.4, 6)
    omega = 2 * np.pi * np.arange(5, 65, 5) / (size * dt)
    rates = np.sin(omega * dt * np.arange(-100, size + 100)[:, None])
    expected = pci_jax.to_fourier(tilt_noise(COUPLINGS, delays, rates, dt)[100:-100], dt)
    record = pci_jax.Measurement(np.zeros((size, 6)), dt, angular_rates=rates[100:-100])
    terms = zip(tilt_terms(record, delays, None), COUPLINGS, strict=True)
    found = sum(term.columns(np.fft.rfftfreq(size, dt)) @ own for term, own in terms)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())
