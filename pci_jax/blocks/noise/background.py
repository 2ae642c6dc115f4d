"""Whether the data hold a background, and how loud one could be.

For each value of its own parameters, all the others are integrated out in Laplace's approximation. Those are well measured,
or else keep their Gaussian priors. The background's own parameters may lie anywhere, so they are summed over.
"""

from typing import Any

import jax
import numpy as np
import scipy.interpolate
import scipy.special
import scipy.stats

from pci_jax.blocks.noise.block import NoiseSum
from pci_jax.blocks.noise.component import Parameters
from pci_jax.blocks.noise.laplace import best_fit
from pci_jax.compilation.quick_jit import quick_jit

_POINTS, _DEGREES, _WIDER = 64, 5, 1.3
_ROUGH = 0.05
"""Nats to which each of those points is fitted."""
_LEVEL = 0.95
_FAR = 10.0
"""Nats below its peak at which the limit's posterior ends."""


def background_findings(found: NoiseSum, component: int, vectors: np.ndarray) -> dict[str, Any]:
    """From the (draws, size) `vectors` of the posterior."""
    priors = {name: _described(prior) for name, prior in found.components[component].priors.items()}
    return {
        "upper_limit": upper_limit(found, component),
        "log_bayes_factor": log_bayes_factor(found, component, vectors),
        "prior": priors | {"upper_limit": "uniform in omega", "shape_sd": found.shape_sd._asdict()},
    }


def log_bayes_factor(found: NoiseSum, component: int, vectors: np.ndarray) -> float:
    """Against no background, by importance sampling from a Student distribution like the draws."""
    likelihood, place = found.likelihood, found.likelihood.places[component]
    own, free = vectors[:, place], np.ones(vectors.shape[1], bool)
    free[place] = False
    start = found.best.vector.copy()
    start[place] = 0
    prior = float(quick_jit(Parameters.log_prior)(likelihood.parameters[component], start[place]))
    null = best_fit(likelihood.scaled(component, 0.0), start, free).log_evidence - prior
    if not own.size:
        return found.best.log_evidence - null
    shape = np.atleast_2d(np.cov(own.T)) * _WIDER**2
    proposal = scipy.stats.multivariate_t(own.mean(0), shape, _DEGREES)
    uniform = scipy.stats.qmc.Sobol(len(shape) + 1, seed=0).random(_POINTS)
    steps = scipy.special.ndtri(uniform[:, 1:]) / np.sqrt(scipy.special.chdtri(_DEGREES, uniform[:, :1]) / _DEGREES)
    logs = []
    for point in own.mean(0) + steps @ np.linalg.cholesky(shape).T:
        start = vectors[np.linalg.norm((own - point) / own.std(0), axis=1).argmin()].copy()
        start[place] = point
        logs.append(best_fit(likelihood, start, free, _ROUGH).log_evidence - proposal.logpdf(point))
    return float(scipy.special.logsumexp(logs) - np.log(_POINTS) - null)


def upper_limit(found: NoiseSum, component: int) -> float:
    """On Ω under a uniform prior, with the spectrum's other parameters at the middle of theirs."""
    likelihood, place = found.likelihood, found.likelihood.places[component]
    parameters = likelihood.parameters[component]
    vector, free = found.best.vector.copy(), np.ones(len(found.best.vector), bool)
    vector[place], free[place] = 0, False
    middle = jax.device_get(quick_jit(Parameters.values)(parameters, vector[place]))
    # A slope's prior need not be centred on 0, but the limit is quoted there.
    spectra = [
        np.asarray(parameters.gains(middle | own, likelihood.frequencies))
        for own in ({}, {"omega": 1.0} | ({"slope": 0.0} if "slope" in middle else {}))
    ]
    unit = np.divide(spectra[1], spectra[0], out=np.zeros_like(spectra[0]), where=spectra[0] != 0)
    starts, logs = {0.0: vector}, dict[float, float]()

    def visit(omega: float) -> None:
        nearest = min(starts, key=lambda known: abs(known - omega))
        best = best_fit(likelihood.scaled(component, omega * unit), starts[nearest], free)
        starts[omega], logs[omega] = best.vector, best.log_evidence

    visit(0.0)
    for omega in (10.0 ** np.arange(-15, 0, 0.5)).tolist():
        visit(omega)
        if logs[omega] < max(logs.values()) - _FAR:
            break
    for _ in range(4):
        omegas, values = np.array(sorted(logs.items())).T
        inside = np.flatnonzero(values > values.max() - _FAR)
        low, high = omegas[max(inside[0] - 1, 0)], omegas[min(inside[-1] + 1, len(omegas) - 1)]
        if np.diff(omegas[(omegas >= low) & (omegas <= high)]).max() < (high - low) / 6:
            break
        for omega in np.linspace(low, high, 10)[1:-1].tolist():
            visit(omega)
    omegas, values = np.array(sorted(item for item in logs.items() if low <= item[0] <= high)).T
    grid = np.linspace(low, high, 2000)
    mass = np.cumsum(
        np.exp(scipy.interpolate.Akima1DInterpolator(omegas, values - values.max(), method="makima")(grid))
    )
    return float(np.interp(_LEVEL, mass / mass[-1], grid))


def _described(prior: Any) -> str | float:
    if not hasattr(prior, "arg_constraints"):
        return float(prior)
    arguments = (f"{name}={np.asarray(getattr(prior, name)).tolist()}" for name in prior.arg_constraints)
    return f"{type(prior).__name__}({', '.join(arguments)})"
