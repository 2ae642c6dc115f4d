"""Linear terms, against a dense Gaussian likelihood."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.terms.linear import integrate_terms
from tests import fits

AMPLITUDES = np.array([3e-18, -2e-18])


@dataclass
class Pickup:
    """Two known series that leak into links 12 and 32, and a third that never shows."""

    series: np.ndarray
    coefficients: pci_jax.Coefficients = pci_jax.Coefficients(("pickup",), ("a", "b", "unseen"), 1e-17, "1")  # noqa: RUF009

    def columns(self, frequencies):
        spectra = np.asarray(pci_jax.to_fourier(self.series, 0.5))
        return spectra[np.rint(frequencies * fits.HOUR).astype(int)]


@pytest.fixture(scope="module")
def case():
    record = fits.ranging_record()
    series = np.zeros((len(record.links), 6, 3))
    series[:, 0, 0], series[:, 4, 1] = np.random.default_rng(0).normal(size=(2, len(series)))
    return replace(record, links=record.links + series[..., :2] @ AMPLITUDES), Pickup(series)


def test_the_misfit_is_that_of_the_marginal_likelihood(case):
    record, term = case
    before = pci_jax.estimate_delays(record).point
    point, fitted = integrate_terms(before, [term])
    nuisance, blocks = point.band.nuisance, np.asarray(point.band.subbands)
    roots = np.linalg.cholesky(np.asarray(nuisance.precisions))[blocks].conj()

    def real(streams):
        return 2**0.5 * np.einsum("fts,ft->fs", roots, streams).ravel().view(float)

    columns = np.stack([real(column) for column in np.asarray(nuisance.columns)], 1)
    plain = real(np.asarray(jax.jit(type(before.band).streams)(before.band, point.delays)))
    best = np.linalg.solve(columns.T @ columns + np.eye(3), columns.T @ plain)
    expected = np.sum((plain - columns @ best) ** 2) + best @ best
    streams = np.asarray(jax.jit(type(point.band).streams)(point.band, point.delays))
    assert np.sum(real(streams) ** 2) == pytest.approx(expected, abs=1e-3)
    assert np.abs(streams - point.streams).max() < 0.01
    assert np.abs(fitted.mean - 1e-17 * best)[:2].max() < 0.01 * np.sqrt(fitted.covariance[0, 0])


@pytest.mark.slow
def test_a_term_is_fitted_and_costs_the_delays_nothing(case):
    record, term = case
    fit = pci_jax.sample(pci_jax.prepare_ranging(record, model=pci_jax.Model(terms=[term])), sampler=fits.SAMPLER)
    found = fit.summary["pickup"]
    for label, truth in zip("ab", AMPLITUDES, strict=True):
        assert abs(found[label]["mean"] - truth) < 4 * found[label]["sd"] < 0.01 * abs(truth)
    assert found["unseen"]["sd"] == pytest.approx(1e-17, rel=0.05)
    assert fit.problem.estimate.errors == pytest.approx(fits.ranging_problem().estimate.errors, rel=0.02)
    assert fit.to_datatree()["posterior"]["pickup"].coords["pickup_label"].values.tolist() == ["a", "b", "unseen"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior_sd": np.inf}, "prior_sd inf"),
        ({"prior_sd": [1.0, 2.0]}, "3 labels"),
        ({"labels": ("a",)}, "have shape"),
    ],
)
def test_a_faulty_term_is_named(case, change, message):
    faulty = replace(case[1], coefficients=case[1].coefficients._replace(**change))
    with pytest.raises(pci_jax.InputError, match=f"term pickup .*{message}"):
        integrate_terms(fits.ranging_problem().estimate.point, [faulty])
