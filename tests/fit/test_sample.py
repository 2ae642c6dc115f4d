import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.simulation.paper import PAPER_TRUTH
from pci_jax.sources.angles import contiguous_angles
from studies.bounds import binary_widths, delay_widths
from studies.exact_likelihood import compare
from tests import fits

pytestmark = pytest.mark.slow


def scores(fit):
    truth = contiguous_angles(PAPER_TRUTH, fit.draws)
    entries = fit.summary["delays"] | fit.summary.get("source", {})
    return {name: (entry["mean"] - truth[name]) / entry["sd"] for name, entry in entries.items()}


@pytest.mark.parametrize("make, count", [(fits.binary_fit, 14), (fits.ranging_fit, 6)])
def test_fit_recovers_the_injection(make, count):
    fit = make()
    assert len(scores(fit)) == count
    assert np.abs(list(scores(fit).values())).max() < 4
    assert fit.warnings == []
    assert fit.summary["diagnostics"]["residual_to_floor"] == pytest.approx(1, abs=0.08)
    assert fit.summary["diagnostics"]["likelihood"] == "compressed"
    assert fit.summary["diagnostics"]["compression_error"] < 0.01


def test_the_widths_are_those_of_the_cramer_rao_bound():
    """The noise is estimated from 1,262 bins, and the lasers' power is random, which each move σ by 2%."""
    truth = PAPER_TRUTH | {"delays": np.array([PAPER_TRUTH[link] for link in pci_jax.LINKS])}
    ratios = [*delay_widths(fits.binary_fit(), truth).values(), *binary_widths(fits.binary_fit(), truth).values()]
    np.testing.assert_allclose(np.hstack([*ratios, delay_widths(fits.ranging_fit(), truth)["delays"]]), 1, atol=0.15)


@pytest.mark.long
def test_the_exact_likelihood_gives_the_same_delays():
    problem = pci_jax.prepare_ranging(fits.ranging_record(), (0.01, 0.1), model=pci_jax.Model(exact=True))
    exact, compressed = (
        pci_jax.sample(each, seed=1, sampler=pci_jax.Sampler(chains=2, draws=1350, warmup=150))
        for each in (problem, pci_jax.prepare_ranging(fits.ranging_record(), (0.01, 0.1)))
    )
    assert [fit.summary["diagnostics"]["likelihood"] for fit in (exact, compressed)] == ["exact", "compressed"]
    assert np.abs(list(compare(exact.draws, compressed.draws).values()))[:, 2:].max() < 4
    assert exact.warnings == []


@pytest.mark.arviz
def test_arviz_takes_the_draws():
    fit = fits.ranging_fit()
    means = fit.to_arviz()["posterior"]["delays"].mean(("chain", "draw")).sel(link="31")
    assert float(means) == pytest.approx(fit.summary["delays"]["31"]["mean"], abs=1e-12)


def test_psi_is_the_eigenstreams_covariance():
    fit = fits.binary_fit()
    frequencies, delays = fit.spectra.psi_frequencies, fit.problem.estimate.delays
    psd = pci_jax.link_psd(frequencies, delays, fit.problem.measurement.noise)
    expected = np.asarray(pci_jax.stream_covariance(frequencies, delays, psd))
    draws = fit.draws["psi_real"] + 1j * fit.draws["psi_imag"]
    assert (np.abs(draws.mean((0, 1)) - expected) < 4 * draws.std((0, 1))).all()
    assert (draws.std((0, 1)) < 0.05 * np.abs(expected).max()).all()


def test_spectra_hold_the_injected_signal_and_none_without_a_source():
    fit = fits.binary_fit()
    record, frequencies = fit.problem.measurement, fit.spectra.frequencies
    response = pci_jax.prepare_response(record.orbits, frequencies, t0=record.t0, dt=record.dt, size=len(record.links))
    basis = np.asarray(jax.jit(pci_jax.null_basis)(frequencies, fit.problem.estimate.delays))
    expected = np.einsum("fls,fl->fs", basis.conj(), pci_jax.binary_links(response, pci_jax.HM_CNC))
    # Eight parameters fitted at SNR 80 leave an error of about 4%.
    assert np.linalg.norm(fit.spectra.signal - expected) < 0.1 * np.linalg.norm(expected)
    assert not fits.ranging_fit().spectra.signal.any()
