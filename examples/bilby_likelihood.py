"""A bilby likelihood, under one of bilby's samplers. It writes to ./out/bilby."""

import bilby
import jax
import numpy as np

from examples.case import HIGH, LOW, NAMES, START, likelihood, signal

log_prob = jax.jit(lambda x: likelihood.log_prob(signal(x)))


class RawLinks(bilby.Likelihood):
    def log_likelihood(self, parameters: dict[str, float]) -> float:
        return float(log_prob(np.array([parameters[name] for name in NAMES])))

    def noise_log_likelihood(self) -> float:
        return float(log_prob(np.zeros(3)))


priors = {name: bilby.prior.Uniform(low, high) for name, low, high in zip(NAMES, LOW, HIGH, strict=True)}
np.random.seed(0)
walkers = {"nwalkers": 16, "nsteps": 800, "nburn": 200, "pos0": START + 0.01 * np.random.randn(16, 3)}
result = bilby.run_sampler(RawLinks(), priors, sampler="emcee", outdir="out/bilby", clean=True, save=False, **walkers)
draws = result.posterior[list(NAMES)].to_numpy()
print(draws.mean(0), draws.std(0))
