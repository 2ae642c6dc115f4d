"""A merger with five harmonics, against lisabeta's PhenomHM: the likelihood, and the whole fit for each effective draw.

The record is the usual case of `studies.mergers`, with IMRPhenomXHM. Each of our points is four likelihoods, one on each branch.
lisabeta gets the same black holes, band and time before the merger, with its default grids and no noise.

Its tempered ensemble is modelled as in `benchmarks.sampler`. The walkers run on our likelihood and in our coordinates, from the
best fit, and each call is charged at the cost of lisabeta's faster likelihood, shared perfectly among the cores. So the ensemble
pays nothing for a search, a burn-in or the other modes on the sky, and our time includes the ranging too.
"""

import importlib.util
import time
from collections.abc import Iterator

import jax
import numpy as np

import pci_jax
from benchmarks.measure import Row, Skipped, best_seconds, compile_for, timed_row
from benchmarks.merger import TRIES, lisabeta_likelihoods
from benchmarks.sampler import TEMPERATURES, WALKERS, ensemble_chain, ensemble_size
from pci_jax.blocks.mergers.target import HarmonicTarget, branch_densities
from pci_jax.compilation.cores import usable_cores
from studies.mergers import merger_record

_STEPS = 1500


def _value(offsets: jax.Array, target: HarmonicTarget, data: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(branch_densities(target, data, np.eye(3, dtype=complex), offsets), 1).sum()


def _calls_per_draw(problem: pci_jax.Problem, data: np.ndarray) -> float:
    """Of the ensemble, for its worst coordinate."""
    (mover,) = problem.posterior.movers.values()
    weights, _, shapes = mover.mixture.components()
    root, density = np.linalg.cholesky(shapes[weights.argmax()]), mover.target.density(data, np.eye(3, dtype=complex))
    chains = ensemble_chain(lambda points: density(points @ root.T).clip(-1e100), len(root), TEMPERATURES, _STEPS)
    return float(WALKERS * TEMPERATURES * _STEPS / ensemble_size(chains @ root.T).min())


def run() -> Iterator[Row]:
    if importlib.util.find_spec("lisabeta") is None:
        raise Skipped("lisabeta is not installed; it comes with the extra `bench`")
    record, truth = merger_record(0, dt=10.0, harmonics=True)
    block, start = pci_jax.Mergers(), time.perf_counter()
    block.check(record, (1e-4, 0.01), pci_jax.Model())
    compiled = time.perf_counter()
    problem = pci_jax.prepare_fit(record, [block])
    ess = pci_jax.sample(problem).summary["diagnostics"]["min_ess_bulk"]
    whole = time.perf_counter() - compiled
    (mover,) = problem.posterior.movers.values()
    top = float(np.max(problem.estimate.band.frequencies))
    theirs = lisabeta_likelihoods(truth, top, truth["time"] - record.t0, "IMRPhenomHM")
    rivals = {name: best_seconds(call, 2) for name, call in theirs.items()}
    data = np.zeros(mover.initial()["real"].shape, complex)
    for work, function, count, target in (
        ("value and gradient", jax.value_and_grad(_value), 1, 3),
        ("value and gradient", jax.value_and_grad(_value), TRIES, 10),
        ("value", _value, TRIES, None),
    ):
        points = np.resize(mover.states["offsets"], (count, mover.states["offsets"].shape[1]))
        label = f"five harmonics, {work}" + f", each of {count} at once" * (count > 1)
        row = timed_row(label, compile_for(function, points, mover.target, data), target=target)
        for name, seconds in rivals.items():
            yield row._replace(seconds=row.seconds / count, baseline=name, baseline_seconds=seconds)
    calls = _calls_per_draw(problem, data)
    yield Row(
        "five harmonics, one effective draw of the whole fit",
        whole / ess,
        f"lisabeta in an ensemble of {WALKERS} × {TEMPERATURES}",
        calls * min(rivals.values()) / usable_cores(),
        compile_seconds=compiled - start,
        note=f"{ess:,.0f} in {whole:.0f} s, against {calls:,.0f} calls for each",
    )
