import numpy as np
import pytest

from pci_jax.projection.mixing import mixing_matrix
from pci_jax.projection.tdi import aet
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.bounds import cramer_rao_bound, unoptimised_errors
from pci_jax.simulation.settings import UNEQUAL_FACTORS

FREQUENCIES = np.linspace(6e-3, 9e-3, 200)
LINK_PSD, LASER_PSD = np.tile(UNEQUAL_FACTORS, (200, 1)), np.full(200, 1e8)
STEPS = 1e-4 * np.eye(6)


def slopes(function):
    return np.stack([(function(DEFAULT_DELAYS + step) - function(DEFAULT_DELAYS - step)) / 2e-4 for step in STEPS])


def test_the_bound_is_that_of_the_dense_gaussian():
    def covariance(delays):
        mixing = np.asarray(mixing_matrix(FREQUENCIES, delays))
        return LASER_PSD[0] * mixing @ mixing.conj().mT + np.diag(UNEQUAL_FACTORS)

    products = np.linalg.solve(covariance(DEFAULT_DELAYS), slopes(covariance))
    fisher = np.einsum("afij,bfji->ab", products, products).real
    bound = cramer_rao_bound(FREQUENCIES, DEFAULT_DELAYS, LINK_PSD, LASER_PSD)
    assert bound == pytest.approx(np.diag(np.linalg.inv(fisher)) ** 0.5, rel=1e-4)


def test_least_squares_on_aet_claims_the_one_error_and_scatters_by_the_other():
    rng, trials = np.random.default_rng(0), 2000
    basis, mixing = np.asarray(aet(FREQUENCIES, DEFAULT_DELAYS)), np.asarray(mixing_matrix(FREQUENCIES, DEFAULT_DELAYS))

    def noise(psd, count):
        return np.sqrt(psd / 2) * (rng.normal(size=(trials, 200, count, 2)) @ [1, 1j])

    links = np.einsum("fls,tfs->tfl", mixing, noise(LASER_PSD[:, None], 3)) + noise(LINK_PSD, 6)
    streams = np.einsum("fls,tfl->tfs", basis.conj(), links)
    scale = np.sqrt(np.einsum("fls,fl->fs", np.abs(basis) ** 2, LINK_PSD))
    turns = slopes(lambda delays: np.asarray(aet(FREQUENCIES, delays))).conj() / scale[:, None]
    design = np.einsum("afls,tfl->tfsa", turns, links, optimize=True).reshape(trials, -1, 6)
    covariances = np.linalg.inv(2 * (design.conj().mT @ design).real)
    estimates = covariances @ (2 * (design.conj().mT @ (streams / scale).reshape(trials, -1, 1)).real)

    claimed, true = unoptimised_errors(FREQUENCIES, DEFAULT_DELAYS, LINK_PSD, LASER_PSD, basis)
    assert claimed == pytest.approx(np.diag(covariances.mean(axis=0)) ** 0.5, rel=0.02)
    assert true == pytest.approx(estimates[..., 0].std(axis=0), rel=0.06)
    assert np.abs(true / claimed - 1).max() > 0.2
