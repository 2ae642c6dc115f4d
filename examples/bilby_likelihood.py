"""A bilby likelihood, under nested sampling. It writes to ./out/bilby."""

import bilby
import jax
import numpy as np

from examples.case import HIGH, LOW, NAMES, likelihood, signal

log_prob = jax.jit(lambda x: likelihood.log_prob(signal(x)))


class RawLinks(bilby.Likelihood):
    def log_likelihood(self, parameters: dict[str, float]) -> float:
        return float(log_prob(np.array([parameters[name] for name in NAMES])))

    def noise_log_likelihood(self) -> float:
        return float(log_prob(np.zeros(3)))


priors = {name: bilby.prior.Uniform(low, high) for name, low, high in zip(NAMES, LOW, HIGH, strict=True)}
result = bilby.run_sampler(
    RawLinks(),
    priors,
    sampler="dynesty",
    sample="unif",
    bound="single",
    nlive=200,
    seed=0,
    outdir="out/bilby",
    clean=True,
    check_point=False,
    save=False,
)
draws = result.posterior[list(NAMES)].to_numpy()
print(draws.mean(0), draws.std(0), "log Bayes factor", result.log_bayes_factor)
