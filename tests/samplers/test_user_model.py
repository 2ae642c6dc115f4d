"""A user's priors, and a user's NumPyro model around ours."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.distributions import Normal
from numpyro.infer import MCMC

import pci_jax
from tests import fits
from tests.samplers.agreement import assert_agree

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_prior_and_further_sites_give_the_gaussian_closed_form():
    """A prior on the delays that is off by 3σ, and a second instrument that reads them with a common bias."""
    estimate = fits.ranging_problem().estimate
    unit, centre = estimate.errors.mean(), estimate.delays
    prior_mean, readings = np.array([3.0, -3, 0, 3, 0, -3]), np.array([4.0, 1, 2, 5, 3, 0])
    model = pci_jax.Model(priors={"delays": Normal(centre + unit * prior_mean, unit)})
    posterior = pci_jax.prepare_ranging(fits.ranging_record(), model=model).posterior

    def extended(posterior):
        offsets = numpyro.deterministic("offsets", (pci_jax.pci_model(posterior)["delays"] - centre) / unit)
        numpyro.sample("readings", Normal(offsets + numpyro.sample("bias", Normal(0, 2)), 1), obs=readings)

    mcmc = MCMC(pci_jax.pci_kernel(posterior, extended), num_warmup=300, num_samples=6000, progress_bar=False)
    # NumPyro's own samplers broadcast across ranks.
    with jax.numpy_rank_promotion("allow"):
        mcmc.run(jax.random.key(0), posterior)
    draws = {name: np.reshape(mcmc.get_samples()[name], (4, 1500, -1)) for name in ("offsets", "bias")}

    design = np.column_stack([np.eye(6), np.ones(6)])
    precision = design.T @ design + np.diag([1, 1, 1, 1, 1, 1, 1 / 4])
    precision[:6, :6] += np.linalg.inv(estimate.covariance / unit**2)
    covariance = np.linalg.inv(precision)
    mean = covariance @ (design.T @ readings + np.append(prior_mean, 0))
    exact = np.random.default_rng(0).multivariate_normal(mean, covariance, (4, 10_000))
    assert_agree(draws, {"offsets": exact[..., :6], "bias": exact[..., 6:]})
