"""A merger's heterodyned likelihood, with its gradient, against the value alone of lisabeta's two likelihoods.

The record is the usual case of `studies.mergers`. Ours takes the raw links' delays and noise covariance too. lisabeta gets
the same black holes, band and time before the merger, with its default grids and no noise.
"""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import pci_jax
from benchmarks.measure import Row, Skipped, best_seconds, compile_for, timed_row
from pci_jax.fit.sample import compression_error
from pci_jax.samplers.chains import run_chains
from studies.mergers import merger_record

TRIES = 64
_THEIR_NAMES = {
    "m1": "mass_1",
    "m2": "mass_2",
    "chi1": "spin_1",
    "chi2": "spin_2",
    "dist": "distance_mpc",
    "inc": "inclination",
    "phi": "phase",
    "beta": "ecliptic_latitude",
    "lambda": "ecliptic_longitude",
    "psi": "polarisation",
}


def lisabeta_likelihoods(
    truth: dict[str, float], top: float, lead: float, waveform: str = "IMRPhenomD"
) -> dict[str, Callable[[], float]]:
    """Calls of both, a little away from the truth."""
    from lisabeta.lisa import lisa

    source = {theirs: float(truth[ours]) for theirs, ours in _THEIR_NAMES.items()} | {"Deltat": 0.0, "Lframe": False}
    options = {"minf": 1e-4, "maxf": top, "timetomerger_max": lead / (365.25 * 86_400), "approximant": waveform}
    likelihoods = {
        "lisabeta, value": lisa.LikelihoodLISASMBH(source, **options),
        "lisabeta, heterodyned, value": lisa.LikelihoodLISASMBH_LinearResiduals(source, scale_freq_hm=False, **options),
    }
    return {name: partial(each.lnL, source | {"chi1": source["chi1"] + 1e-4}) for name, each in likelihoods.items()}


def run() -> Iterator[Row]:
    if importlib.util.find_spec("lisabeta") is None:
        raise Skipped("lisabeta is not installed; it comes with the extra `bench`")
    record, truth = merger_record(0)
    problem = pci_jax.prepare_merger(record)
    chains = run_chains(problem.sampled.posterior, 0, pci_jax.Sampler(draws=TRIES, warmup=20))
    note = f"off by {compression_error(problem.sampled, chains, 32):.1g} nat on 32 draws"
    posterior, state = problem.posterior, problem.posterior.initial_state()
    offsets = np.linalg.solve(posterior.scale[6:, 6:], chains["merger/offsets"][0].T).T
    positions = np.hstack([chains["position"][0], offsets])
    top = float(np.max(problem.estimate.band.frequencies))
    rivals = {
        name: best_seconds(call, 2)
        for name, call in lisabeta_likelihoods(truth, top, truth["time"] - record.t0).items()
    }

    value = pci_jax.Posterior.log_likelihood
    both = jax.value_and_grad(value, argnums=1)
    for work, function, count in (
        ("value and gradient", both, 1),
        ("value and gradient", both, TRIES),
        ("value", value, TRIES),
    ):
        if count == 1:
            compiled = compile_for(function, posterior, positions[0], state)
        else:
            compiled = compile_for(jax.vmap(function, (None, 0, None)), posterior, positions, state)
        row = timed_row(f"merger, {work}" + f", each of {count} at once" * (count > 1), compiled, note=note)
        for name, seconds in rivals.items():
            target = 3 if function is both else None
            yield row._replace(seconds=row.seconds / count, baseline=name, baseline_seconds=seconds, target=target)
