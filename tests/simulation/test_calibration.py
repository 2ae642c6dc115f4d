import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats

import pci_jax
from pci_jax.simulation import calibration

# Six parameters that are nearly one: a combination that took them for independent would cry wolf.
ROOT = np.linalg.cholesky(0.98 * np.ones((6, 6)) + 0.02 * np.eye(6))


def inject(seed):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(-100, 100, 6)
    return (seed, truth + ROOT @ rng.normal(size=6)), {"delays": truth}


def fitter(width=1.0, shift=0.0):
    def fit(data):
        noise = np.random.default_rng([data[0], 1]).normal(size=(2, 200, 6))
        return {"delays": data[1] + shift + width * noise @ ROOT.T}

    return fit


def test_a_right_posterior_passes():
    result = pci_jax.calibrate(inject, fitter())
    assert list(result.ranks) == list(result.p_values) == [f"delays[{link}]" for link in pci_jax.LINKS]
    assert result.combined_p > 0.01 and not result.failures
    assert all(ranks.shape == (200,) for ranks in result.ranks.values())


@pytest.mark.parametrize("fault", [{"width": 0.7}, {"width": 1.5}, {"shift": 0.4}])
def test_a_wrong_width_or_centre_fails(fault):
    assert pci_jax.calibrate(inject, fitter(**fault)).combined_p < 0.01


def test_the_combined_p_value_is_uniform_for_correlated_parameters_and_fishers_is_not(monkeypatch):
    monkeypatch.setattr(calibration, "_NULL_STUDIES", 399)
    results = [pci_jax.calibrate(inject, fitter(), range(start, start + 10)) for start in range(0, 1500, 10)]
    fisher = [scipy.stats.combine_pvalues(list(result.p_values.values())).pvalue for result in results]
    assert scipy.stats.kstest([result.combined_p for result in results], "uniform").pvalue > 0.01
    assert scipy.stats.kstest(fisher, "uniform").pvalue < 1e-4


def test_failures_are_listed_and_count_against_the_study():
    def fit(data):
        if data[0] % 20 == 0:
            raise pci_jax.InputError("too hard")
        return {"delays": np.full((2, 200, 6), np.nan)} if data[0] % 20 == 1 else fitter()(data)

    result = pci_jax.calibrate(inject, fit)
    assert sorted(result.failures) == [seed for seed in range(200) if seed % 20 < 2]
    assert "too hard" in result.failures[0]
    assert result.ranks["delays[12]"][20] == 0 and result.combined_p < 0.01


def as_fit(draws, **verdict):
    return pci_jax.Fit(None, draws, {}, {"verdict": {"converged": True} | verdict, "warnings": ["the reason"]}, None)


@pytest.mark.parametrize("verdict", ["converged", "source_found", "laser_noise_removed"])
def test_a_bad_verdict_is_a_failure(verdict):
    def fit(data):
        warnings.warn("the reason", pci_jax.FitWarning, stacklevel=1)
        return as_fit(fitter()(data), **{verdict: False})

    result = pci_jax.calibrate(inject, fit, range(3))
    assert result.failures == dict.fromkeys(range(3), "the reason") and result.combined_p < 0.01


def test_true_angles_are_put_on_the_branch_of_the_draws():
    centres = {"ecliptic_longitude": 0.0, "polarisation": 0.2, "phase": 1.0}
    fit = as_fit({name: centre + np.linspace(-0.1, 0.1, 100)[None] for name, centre in centres.items()})
    problem = SimpleNamespace(source=pci_jax.GalacticBinary(None))
    fit = replace(fit, problem=problem, source_names={name: name for name in centres})
    truth = {"ecliptic_longitude": 2 * np.pi - 0.05, "polarisation": 0.2 + np.pi / 2, "phase": 1.05 + np.pi}
    result = pci_jax.calibrate(lambda seed: (None, truth), lambda data: fit, [0])
    np.testing.assert_allclose(np.ravel(list(result.ranks.values())), [0.25, 0.5, 0.75], atol=0.01)


@pytest.mark.parametrize(
    ("truth", "seeds", "message"),
    [
        ({"delay": np.zeros(6)}, [0], "the truth has delay "),
        ({"delays": np.zeros(5)}, [0], "of shape"),
        ({"delays": np.full(6, np.nan)}, [0], "finite"),
        ({"delays": np.zeros(6)}, [], "at least one"),
        ({"delays": np.zeros(6)}, [0, 0], "seed of its own"),
    ],
)
def test_a_study_that_is_set_up_wrongly_is_refused(truth, seeds, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.calibrate(lambda seed: (inject(seed)[0], truth), fitter(), seeds)
