"""A merger with five harmonics: its likelihood and its gradient, against the value alone of lisabeta's PhenomHM.

The record is the usual case of `studies.mergers`, with IMRPhenomXHM. Each of our points is four likelihoods, one on each branch.
lisabeta gets the same black holes, band and time before the merger, with its default grids and no noise.
"""

import importlib.util
from collections.abc import Iterator

import jax
import numpy as np

import pci_jax
from benchmarks.measure import Row, Skipped, best_seconds, compile_for, timed_row
from benchmarks.merger import TRIES, lisabeta_likelihoods
from pci_jax.blocks.mergers.target import HarmonicTarget, branch_densities
from studies.mergers import merger_record


def _value(offsets: jax.Array, target: HarmonicTarget, data: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(branch_densities(target, data, np.eye(3, dtype=complex), offsets), 1).sum()


def run() -> Iterator[Row]:
    if importlib.util.find_spec("lisabeta") is None:
        raise Skipped("lisabeta is not installed; it comes with the extra `bench`")
    record, truth = merger_record(0, dt=10.0, harmonics=True)
    problem = pci_jax.prepare_fit(record, [pci_jax.Mergers()])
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
