"""A few seeds of each study. They catch gross errors; the studies themselves measure the widths."""

import jax
import numpy as np
import pytest
import scipy.stats

import pci_jax
from pci_jax.simulation.calibration import assess
from studies import (
    binaries,
    calibration,
    exact_likelihood,
    faults,
    hard_sources,
    injections,
    outside_simulator,
    runner,
)
from tests.fits import SAMPLER, binary_fit, binary_problem


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "count", "record"),
    [
        ("joint", 3, {}),
        ("constant", 24, {"dt": 0.5}),
        ("flight", 5, {}),
        ("glitches", 6, {}),
    ],
)
def test_calibration(name, count, record, tmp_path):
    rows = runner.collect(
        tmp_path, lambda seed: calibration.run(calibration.STUDIES[name], seed, SAMPLER, **record), count
    )
    trials = [calibration.trial_of(row) for row in rows]
    result, errors = assess(trials), np.array([trial.errors for trial in trials])
    assert not result.failures and result.combined_p > 0.01
    # The parameters' correlations leave about half of the errors independent.
    degrees = errors.size / 2
    assert 0.001 < scipy.stats.chi2.cdf(degrees * np.mean(errors**2), degrees) < 0.999
    for key in rows[0]["widths"]:
        assert np.median([row["widths"][key] for row in rows]) == pytest.approx(1, abs=0.12), key


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("inject", [injections.flexing, injections.gaps])
def test_fisher_errors_with_flexing_arms_and_gaps(inject):
    """At 2 Hz the gap of 30 s is so long that a hole at each of its ends would just touch the other."""
    chi2, count = 0.0, 5
    for record, truth in (inject(seed, dt=0.5) for seed in range(count)):
        estimate = pci_jax.estimate_delays(record)
        errors = estimate.delays - truth["delays"]
        chi2 += errors @ np.linalg.solve(estimate.covariance[:6, :6], errors)
        assert estimate.converged
    assert 0.001 < scipy.stats.chi2.cdf(chi2, 6 * count) < 0.999


@pytest.mark.slow
@pytest.mark.long
def test_outside_simulator():
    runs, converged, *_, p = outside_simulator.describe([outside_simulator.run("constant", seed) for seed in range(3)])
    assert converged == runs and p > 0.002


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("case", ["north-pole", "seam", "edge"])
def test_hard_sources(case):
    row = hard_sources.run(case, 100, 0, SAMPLER)
    assert row["level"] < 0.999
    assert any("band's edge" in warning for warning in row["summary"]["warnings"]) == (case == "edge")


@pytest.mark.slow
@pytest.mark.long
def test_a_weak_source_at_the_end_of_the_searched_chirps_does_not_diverge():
    row = hard_sources.run("seam", 12, 0, SAMPLER)
    assert row["summary"]["source"]["fdot"]["mean"] + 3 * row["summary"]["source"]["fdot"]["sd"] > injections.MAX_FDOT
    assert row["level"] < 0.999 and row["summary"]["verdict"]["converged"]


@pytest.mark.slow
@pytest.mark.long
def test_binaries_of_any_length_and_loudness():
    rows = [row for seed in range(6) if binaries.ranked(row := calibration.run(binaries.STUDY, seed))]
    result = assess([row["trial"] for row in rows])
    assert not result.failures and result.combined_p > 0.01


@pytest.mark.slow
@pytest.mark.long
def test_the_comparison_of_two_fits_tells_a_shift_from_chance():
    halves = [{name: value[part] for name, value in binary_fit().draws.items()} for part in (slice(2), slice(2, 4))]
    assert np.abs(list(exact_likelihood.compare(*halves).values()))[:, 2:].max() < 4
    halves[1]["f0"] = halves[1]["f0"] + 0.3 * halves[1]["f0"].std()
    assert exact_likelihood.compare(*halves)["f0"][2] > 4


@pytest.mark.slow
@pytest.mark.long
def test_the_exact_likelihood_gives_the_same_posterior():
    """NUTS on the exact likelihood is slow to compile, so independence Metropolis takes its place within Gibbs."""
    exact, rng = binary_problem().exact_posterior, np.random.default_rng(0)
    state = jax.jit(pci_jax.Posterior.initial_state)(binary_problem().posterior)
    density, gibbs_step = jax.jit(pci_jax.Posterior.log_density), jax.jit(pci_jax.Posterior.gibbs_step)
    proposals, chain = 1.1 * rng.normal(size=(1500, 10)), [0]

    def log_weight(index):
        return float(density(exact, proposals[index], state)) + np.sum((proposals[index] / 1.1) ** 2) / 2

    for index in range(1, len(proposals)):
        if index % 4 == 0:
            state = gibbs_step(exact, jax.random.key(index), proposals[chain[-1]], state)
        chain.append(index if log_weight(index) - log_weight(chain[-1]) > np.log(rng.uniform()) else chain[-1])
    draws = jax.jit(jax.vmap(pci_jax.Posterior.parameters, (None, 0)))(exact, proposals[chain])
    draws = {name: np.asarray(value)[None] for name, value in draws.items()}
    shifts, ratios, *scores = np.transpose(list(exact_likelihood.compare(draws, binary_fit().draws).values()))
    assert np.abs(scores).max() < 4
    # A chain that hardly moves has errors so large that it would agree with anything.
    assert np.abs(shifts).max() < 0.25 and 0.85 < ratios.min() < ratios.max() < 1.15


def test_a_rerun_resumes(tmp_path):
    runner.collect(tmp_path, lambda seed: {"run": 1}, 2)
    assert runner.collect(tmp_path, lambda seed: {"run": 2}, 3) == [{"run": 1}, {"run": 1}, {"run": 2}]


def test_each_fault_has_one_place_in_the_code():
    for name, fault in faults.FAULTS.items():
        assert (faults.ROOT / "pci_jax" / fault.module).read_text("utf-8").count(fault.right) == 1, name
        assert (faults.ROOT / "tests" / fault.tests).exists(), name
