"""The choices of `Model`, on the paper's case."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.fit.sample import compression_error
from pci_jax.instrument.links import YEAR
from pci_jax.io.checkpoint import CheckpointFile
from pci_jax.samplers import chains
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.paper import PAPER_BAND, PAPER_TRUTH, paper_case
from tests import fits
from tests.widths import delay_bound

pytestmark = pytest.mark.slow
NAMES = (*pci_jax.LINKS, "f0", "fdot", "ecliptic_latitude", "ecliptic_longitude")


def laplace(problem):
    """The mode and the widths of the Gaussian around it."""

    def flat(position):
        values = problem.posterior.parameters(position)
        return jax.numpy.append(values["delays"], jax.numpy.stack([values[name] for name in NAMES[6:]]))

    mode = problem.posterior.initial_position
    return np.asarray(flat(mode)), np.linalg.norm(jax.jacfwd(flat)(mode), axis=1)


def laplace_draws(problem, count=4):
    state = {
        name: np.broadcast_to(value, (1, count, *value.shape))
        for name, value in problem.posterior.initial_state().items()
    }
    return state | {"position": np.random.default_rng(0).normal(size=(1, count, len(problem.posterior.mode)))}


def prepare(**model):
    return pci_jax.prepare_binary(fits.binary_problem().measurement, PAPER_BAND, model=pci_jax.Model(**model))


def own_basis(frequencies, delays):
    return pci_jax.sagnac(frequencies, delays) @ np.array([[1, 2, 0], [0, 1j, 1], [1, 0, 3]])


@pytest.mark.long
@pytest.mark.parametrize("basis", ["xyz", own_basis])
def test_any_tdi_with_its_full_covariance_is_pci(basis):
    (mode, widths), (expected, expected_widths) = laplace(prepare(basis=basis)), laplace(fits.binary_problem())
    assert np.abs((mode - expected) / widths).max() < 0.05
    np.testing.assert_allclose(widths, expected_widths, rtol=0.01)


@pytest.mark.long
def test_the_taper_widens_the_delays_by_its_loss_of_bins():
    mode, widths = laplace(prepare(taper=("hann2", 2)))
    np.testing.assert_allclose(widths[:6] / laplace(fits.binary_problem())[1][:6], np.sqrt(2.6265), rtol=0.1)
    assert np.abs((mode - [PAPER_TRUTH[name] for name in NAMES]) / widths).max() < 4


def test_the_check_of_the_compression_can_fail():
    problem = fits.binary_problem()
    residual = problem.posterior.residual
    spoiled = replace(
        problem, posterior=replace(problem.posterior, residual=replace(residual, slopes=1.01 * residual.slopes))
    )
    assert (
        compression_error(problem, laplace_draws(problem), 4)
        < 0.01
        < compression_error(spoiled, laplace_draws(problem), 4)
    )


@pytest.mark.long
def test_falling_back_on_the_exact_likelihood_is_checkpointed_too(tmp_path, monkeypatch):
    """The compressed likelihood stands in for the exact one, which takes minutes."""
    problem, advance, calls, results = fits.binary_problem(), chains.advance_chains, [], []
    stretches = (fits.SAMPLER.warmup + fits.SAMPLER.draws) // chains.STRETCH

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == stretches + 4:
            raise KeyboardInterrupt
        return advance(*arguments)

    def run(posterior, *arguments):
        results.append(chains.run_chains(problem.posterior, *arguments))
        if posterior is not problem.posterior:
            raise SystemExit
        return results[-1]

    monkeypatch.setattr(chains, "advance_chains", interrupted)
    for module in ("earlier", "sample"):
        monkeypatch.setattr(f"pci_jax.fit.{module}.run_chains", run)
    monkeypatch.setattr("pci_jax.fit.sample.compression_error", lambda *arguments: 1.0)
    for stop in (KeyboardInterrupt, SystemExit):
        with pytest.raises(stop):
            pci_jax.sample(problem, sampler=fits.SAMPLER, checkpoint=CheckpointFile(tmp_path / "saved.npz", {}))
    assert len(calls) == 2 * stretches + 1
    np.testing.assert_array_equal(results[-1]["position"], results[0]["position"])


@pytest.mark.long
def test_new_data_of_the_same_shape_compile_nothing(caplog):
    # A fit that an earlier test has kept may have lost its programs since.
    pci_jax.sample(prepare(), sampler=fits.SAMPLER)
    record = paper_case(2)
    with jax.log_compiles():
        pci_jax.sample(pci_jax.prepare_binary(record, PAPER_BAND), seed=2, sampler=fits.SAMPLER)
    assert [entry.message[:80] for entry in caplog.records if entry.message.startswith("Compiling")] == []


@pytest.mark.long
def test_flexing_arms_gaps_and_the_whole_band_in_one_posterior():
    source = pci_jax.HM_CNC._replace(f0=1.5e-3, fdot=0.0, amplitude=1.5e-21)
    drift = pci_jax.Drift(tuple(DEFAULT_DELAYS), (2e-9, -3e-9, 1e-9, 1e-9, -3e-9, 2e-9))
    settings = pci_jax.Settings(gaps=((0.2 * YEAR, 0.2 * YEAR + 200), (0.4 * YEAR, 0.4 * YEAR + 7 * 3600)))
    record = pci_jax.simulate(2**17 * 150.0, 150.0, seed=1, delays=drift, binaries=[source], settings=settings)
    problem = pci_jax.prepare_binary(record, (1.48e-3, 1.52e-3), model=pci_jax.Model(whole_band=True))
    mode, widths = laplace(problem)
    assert np.abs((mode - [*pci_jax.true_delays(drift, record), *source[:4]]) / widths).max() < 4
    np.testing.assert_array_less(widths[:6], 1.3 * delay_bound(problem.estimate))
    assert widths[6] < 0.5 / YEAR and widths[8:].max() < 0.2
    assert len(problem.estimate.band.bins) > 30 * problem.estimate.band.narrow
    assert compression_error(replace(problem, parts=()), laplace_draws(problem), 4) < 0.01


@pytest.mark.parametrize(
    "model, message",
    [
        ({"basis": "michelson"}, "must be one of pci"),
        ({"covariance": "regression", "whole_band": True}, "independent bins"),
        ({"priors": {"mass": None}}, "prior for mass"),
        ({"delay_order": -1}, "delay order is -1"),
    ],
)
def test_bad_models_are_refused(model, message):
    with pytest.raises(pci_jax.InputError, match=message):
        prepare(**model)
