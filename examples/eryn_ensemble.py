"""Eryn's ensemble sampler, with all walkers in one call."""

import jax
import numpy as np
from eryn.ensemble import EnsembleSampler
from eryn.prior import ProbDistContainer, uniform_dist

from examples.case import HIGH, LOW, START, likelihood, signal

WALKERS = 24
batched = jax.jit(jax.vmap(lambda x: likelihood.log_prob(signal(x))))


def log_likelihood(points: np.ndarray) -> np.ndarray:
    # Eryn leaves out the walkers that the prior rejects. Padding keeps one shape, and so one compilation.
    return np.array(batched(np.resize(points, (WALKERS, 3))))[: len(points)]


# Eryn 1.2 calls in1d, which NumPy 2.4 has removed.
np.in1d = lambda values, among: np.isin(np.ravel(values), among)
np.random.seed(0)
priors = ProbDistContainer({k: uniform_dist(LOW[k], HIGH[k]) for k in range(3)})
sampler = EnsembleSampler(WALKERS, 3, log_likelihood, priors, vectorize=True)
sampler.run_mcmc(START + 0.01 * np.random.randn(WALKERS, 3), 500, burn=150)
draws = sampler.get_chain()["model_0"].reshape(-1, 3)
print(draws.mean(0), draws.std(0))
