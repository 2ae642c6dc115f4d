import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from pci_jax.search.binaries.proposal import Proposal

UNITS = np.array([1e-16, 1.0])
MEANS = np.array([[-3.0, 0.0], [3.0, 1.0]])
SHAPES = np.array([[[1.0, 0.8], [0.8, 1.0]], [[0.2, 0.0], [0.0, 2.0]]])


@jax.jit
def trial(key, mixture):
    draws = mixture.draw(key, 20_000)
    return draws, jax.vmap(mixture.log_parts)(draws)


def test_draws_and_density_are_those_of_students_t_in_any_units():
    mixture = Proposal.of(np.array([1.0, 3.0]), MEANS * UNITS, SHAPES * np.outer(UNITS, UNITS))
    draws, parts = jax.device_get(trial(jax.random.key(0), mixture))
    peers = [scipy.stats.multivariate_t(mean, shape, 6) for mean, shape in zip(MEANS, SHAPES, strict=True)]
    expected = np.stack([peer.logpdf(draws / UNITS) for peer in peers], 1) + np.log([0.25, 0.75]) - np.log(UNITS.prod())
    np.testing.assert_allclose(parts, expected, rtol=1e-10)

    def below(x):
        return scipy.stats.t.cdf(np.subtract.outer(x, MEANS[:, 0]) / SHAPES[:, 0, 0] ** 0.5, 6) @ [0.25, 0.75]

    assert scipy.stats.kstest(draws[:, 0] / UNITS[0], below).pvalue > 1e-3


def test_it_learns_the_weights_and_places_of_two_modes():
    peers = [scipy.stats.multivariate_normal(mean, shape) for mean, shape in zip(MEANS, SHAPES, strict=True)]
    mixture = Proposal.of(np.ones(2), np.array([[-2.0, 1.0], [2.0, 0.0]]), np.stack([np.eye(2)] * 2))
    for step in range(5):
        draws, parts = jax.device_get(trial(jax.random.key(step), mixture))
        target = scipy.special.logsumexp([peer.logpdf(draws) for peer in peers], 0, np.array([[0.2], [0.8]]))
        mixture = mixture.adapted(draws, parts, target)
    assert np.exp(mixture.log_weights) == pytest.approx([0.2, 0.8], abs=0.03)
    np.testing.assert_allclose(mixture.means, MEANS, atol=0.1)
    np.testing.assert_allclose(mixture.shapes, SHAPES, atol=0.15)
