import jax
import numpy as np
import pytest
import scipy.stats
from numpyro.distributions import ImproperUniform, LogNormal, Normal, Uniform, VonMises, constraints

from pci_jax.sources.binary import HM_CNC
from pci_jax.sources.priors import BinaryPriors, extent, log_prior_density, on_any_branch

ANGLES = np.linspace(0.01, 6.27, 40)


@pytest.mark.parametrize(
    ("prior", "peer"),
    [
        (Uniform(-np.pi, np.pi), scipy.stats.uniform(-np.pi, 2 * np.pi)),
        (Uniform(-13.0, -12.0), scipy.stats.uniform(-13, 1)),
        (Normal(0.0, 2.0), scipy.stats.norm(0, 2)),
        (LogNormal(0.0, 0.5), scipy.stats.lognorm(0.5)),
        (VonMises(0.3, 4.0), None),
    ],
)
def test_a_prior_on_an_angle_is_the_sum_over_its_branches(prior, peer):
    priors = on_any_branch({"angle": prior}, {"angle": (0, 2 * np.pi)})
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: log_prior_density(priors, {"angle": x}))))(ANGLES)
    if peer is None:
        expected = scipy.stats.vonmises(4, 0.3).pdf(ANGLES)
    else:
        expected = peer.pdf(ANGLES[:, None] + 2 * np.pi * np.arange(-9, 10)).sum(1)
    np.testing.assert_allclose(np.exp(values), expected, atol=1e-4)
    assert np.isfinite(np.asarray(slopes)[expected > 0]).all()


def test_the_default_chirp_holds_a_real_binary_and_allows_an_odd_one():
    prior = BinaryPriors.of({}).near(HM_CNC.f0).given["fdot"]
    assert 0.3 < prior.cdf(HM_CNC.fdot) < 0.7 and prior.cdf(1e-14) - prior.cdf(-1e-14) > 0.9
    assert prior.log_prob(HM_CNC.fdot) - prior.log_prob(-100 * HM_CNC.fdot) < 10


def test_an_improper_prior_lies_all_over_its_support():
    assert extent(ImproperUniform(constraints.positive, (), ()))[2:] == (0, np.inf)
