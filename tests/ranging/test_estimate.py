"""The point estimate, on our simulator where a closed form or an identity judges it, and on lisainstrument's files."""

from dataclasses import replace

import h5py
import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.simulation.arms import DEFAULT_DELAYS
from studies.tdi_residual import sensitivity_ratios
from tests import fits, peers
from tests.widths import delay_bound

pytestmark = pytest.mark.slow
DRIFT = pci_jax.Drift(tuple(DEFAULT_DELAYS), (3e-8, -2e-8, 1e-8, 1e-8, -2e-8, 3e-8))


def assert_found(estimate, truth):
    assert estimate.converged
    assert 0.8 < estimate.residual_to_floor < 1.1
    assert np.abs((estimate.delays - truth) / estimate.errors).max() < 4
    # Locked lasers cost a factor of up to 1.6.
    np.testing.assert_array_less(estimate.errors, 1.8 * delay_bound(estimate))


def test_errors_reach_the_cramer_rao_bound():
    estimate = fits.ranging_problem().estimate
    f = np.asarray(estimate.band.frequencies)
    mixing = np.asarray(pci_jax.mixing_matrix(f, DEFAULT_DELAYS))
    projector = np.eye(6) - mixing @ np.linalg.pinv(mixing)
    noise = np.asarray(pci_jax.link_psd(f, DEFAULT_DELAYS, pci_jax.NoiseLevels()))[:, 0, 0].real
    # Two delays share information only if their links carry the same laser.
    slopes = mixing + np.eye(3)[[0, 1, 2, 0, 2, 1]]
    weight = 2 * (2 * np.pi * f) ** 2 * np.asarray(pci_jax.laser_psd(f)) / noise
    fisher = np.einsum("f,flm,flp,fmp->lm", weight, projector, slopes.conj(), slopes).real
    np.testing.assert_allclose(estimate.errors, np.sqrt(np.diag(np.linalg.inv(fisher))), rtol=0.08)


def test_likelihood_is_the_kernels_on_periodic_data():
    """With nothing to inpaint, the holes take a few dozen degrees of freedom and leave the rest as it is."""
    record = fits.ranging_record(settings=pci_jax.Settings(periodic=True))
    estimate = pci_jax.estimate_delays(record)
    f = estimate.band.frequencies
    links = pci_jax.to_fourier(record.links, record.dt)[estimate.band.bins]
    psd = pci_jax.link_psd(f, estimate.delays, record.noise)
    step = 5 * estimate.errors * np.array([1, -1, 1, 1, -1, 1])

    def curvature(function):
        return function(estimate.delays + step) + function(estimate.delays - step) - 2 * function(estimate.delays)

    streams = jax.jit(type(estimate.band).streams)
    ours = curvature(lambda delays: -np.sum(np.abs(streams(estimate.band, delays[None])) ** 2))
    assert float(ours) == pytest.approx(
        float(curvature(lambda delays: pci_jax.log_likelihood(delays, f, links, psd))), rel=0.02
    )


def test_blind_ranging_ignores_the_pseudoranges():
    delays = (7.2, 9.7, 8.1, 8.4, 9.9, 7.6)
    record = fits.ranging_record(delays=delays)
    assert_found(
        pci_jax.estimate_delays(replace(record, pseudoranges=0 * record.pseudoranges + 8.0), blind=True), delays
    )


def test_useless_pseudoranges_fall_back_on_the_blind_search():
    record = fits.ranging_record()
    assert_found(pci_jax.estimate_delays(replace(record, pseudoranges=record.pseudoranges + 0.4)), DEFAULT_DELAYS)


def test_equal_arms():
    assert_found(pci_jax.estimate_delays(fits.ranging_record(delays=(8.3,) * 6)), 8.3)


def test_a_loud_line_does_not_bias_the_delays():
    record, clean = fits.ranging_record(), fits.ranging_problem().estimate
    phases = 2 * np.pi * 0.05123 * record.dt * np.arange(len(record.links))[:, None] + np.arange(6)
    estimate = pci_jax.estimate_delays(replace(record, links=record.links + 3e-19 * np.sin(phases)))
    assert estimate.residual_to_floor > 5
    assert np.abs((estimate.delays - DEFAULT_DELAYS) / estimate.errors).max() < 4
    assert (estimate.errors < 1.2 * clean.errors).all()


def test_gaps_cost_little_more_than_their_samples():
    gaps = ((500.0, 500.5), (1200.0, 1210.0), (2000.0, 2200.0))
    estimate = pci_jax.estimate_delays(fits.ranging_record(settings=pci_jax.Settings(gaps=gaps)))
    assert_found(estimate, DEFAULT_DELAYS)
    kept = np.mean((fits.ranging_problem().estimate.errors / estimate.errors) ** 2)
    assert (1 - kept) * fits.HOUR < 210.5 + 3 * 50


def test_flexing_arms_are_seen_and_followed():
    record = fits.ranging_record(delays=DRIFT)
    estimate = pci_jax.estimate_delays(record)
    assert estimate.flexing
    assert_found(estimate, pci_jax.true_delays(DRIFT, record))
    np.testing.assert_allclose(np.diff(estimate.course([0, 1]), axis=0)[0] / fits.HOUR, DRIFT.rates, atol=1e-12)


def test_the_flexing_model_agrees_on_constant_delays():
    constant, flexible = fits.ranging_problem().estimate, pci_jax.estimate_delays(fits.ranging_record(), order=1)
    assert flexible.flexing and not constant.flexing
    np.testing.assert_allclose(flexible.errors, constant.errors, rtol=0.01)
    assert np.abs((flexible.delays - constant.delays) / constant.errors).max() < 0.2
    streams = jax.jit(type(constant.band).streams)
    difference = streams(flexible.band, np.vstack([constant.delays, np.zeros(6)])) - streams(
        constant.band, constant.coefficients
    )
    assert np.mean(np.abs(difference) ** 2) < 1e-3


def test_flexing_gradient_matches_finite_differences():
    estimate = pci_jax.estimate_delays(fits.ranging_record(), order=1)
    both = jax.jit(jax.value_and_grad(pci_jax.profile_log_likelihood, argnums=1))
    step = np.random.default_rng(0).normal(size=(2, 6)) * estimate.errors
    point = estimate.coefficients + 3 * step
    expected = (both(estimate.band, point + step / 4)[0] - both(estimate.band, point - step / 4)[0]) * 2
    assert float(np.sum(both(estimate.band, point)[1] * step)) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize(
    "change", [lambda links: links[:, [0, 1, 2, 3, 5, 4]], lambda links: links * [1, 1, -1, 1, 1, 1]]
)
def test_swapped_or_flipped_links_are_refused(change):
    record = fits.ranging_record()
    with pytest.raises(pci_jax.InputError, match=r"links are swapped|the opposite sign"):
        pci_jax.estimate_delays(replace(record, links=change(record.links)))


@pytest.mark.parametrize(
    "band, message",
    [
        ((0.3, 0.1), "is reversed"),
        ((0.1, 0.1), "is empty"),
        ((0.0, 0.1), "not positive"),
        ((100.0, 300.0), r"did you mean 0.1 0.3\?"),
        ((0.1, 0.95), "leaves laser noise"),
        ((0.1, 0.101), "holds 4 bins"),
    ],
)
def test_bad_bands_are_refused(band, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.estimate_delays(fits.ranging_record(), band)


@pytest.mark.parametrize("lock", ["six", "N1-12", "N4-32"])
def test_lisainstrument_with_flexing_arms(tmp_path, lock):
    written = peers.simulate(tmp_path, size=4000, dt=0.25, flexing=True, lock=lock, filtered=True, seed=1)
    estimate = pci_jax.estimate_delays(pci_jax.read_measurement(written.path))
    assert estimate.flexing
    assert_found(estimate, written.delays)
    assert (estimate.errors * SPEED_OF_LIGHT).max() < 6


def test_total_beatnotes_give_the_same_delays(tmp_path):
    written = peers.simulate(tmp_path, size=4000, dt=0.25, flexing=True, lock="N1-12", filtered=True, seed=2)
    expected = pci_jax.estimate_delays(pci_jax.read_measurement(written.path))
    with h5py.File(written.path, "a") as file:
        del file["debug"]
    totals = pci_jax.read_measurement(written.path)
    estimate = pci_jax.estimate_delays(totals)
    assert totals.detrended
    assert_found(estimate, written.delays)
    assert np.abs((estimate.delays - expected.delays) / expected.errors).max() < 0.3


@pytest.mark.long
def test_residual_is_that_of_second_generation_tdi(tmp_path):
    written = peers.simulate(tmp_path, size=16_000, dt=0.25, flexing=True, filtered=True, complete=True, seed=3)
    np.testing.assert_allclose(sensitivity_ratios(written.path, (0.02, 0.3, 0.9)), 1, atol=0.05)
