"""The compressed joint likelihood of delays and binary against the paper's method, waveform included."""

from collections.abc import Iterator

import jax
from jaxtyping import Array

import pci_jax
from benchmarks.cases import paper_likelihood
from benchmarks.measure import Row, best_seconds, compile_for, timed_row
from pci_jax.simulation.paper import PAPER_BAND, paper_case

STEPS = 100
_both = jax.value_and_grad(pci_jax.Posterior.log_likelihood, argnums=1)


def _trajectories(posterior: pci_jax.Posterior, position: Array, state: dict[str, Array]) -> tuple[Array, Array]:
    """Evaluations as the sampler makes them: each at a position that depends on the last gradient."""

    def step(position: Array, _: None) -> tuple[Array, Array]:
        value, gradient = _both(posterior, position, state)
        return position + 0.01 * gradient, value

    return jax.lax.scan(step, position, length=STEPS)


def run() -> Iterator[Row]:
    measurement = paper_case(0)
    for band in (PAPER_BAND, (6.12e-3, 6.32e-3)):
        problem = pci_jax.prepare_binary(measurement, band)
        baseline = {
            "baseline": "NumPy eigh and FastGB, value",
            "baseline_seconds": best_seconds(paper_likelihood(problem)),
        }
        position, state = problem.posterior.initial_position + 0.5, problem.posterior.initial_state()
        size = f"{len(problem.estimate.band.bins):,} bins"
        row = timed_row(
            f"compressed joint likelihood, value and gradient, {size}",
            compile_for(_trajectories, problem.posterior, position, state),
            target=100,
            note="per evaluation, in a compiled loop",
            **baseline,
        )
        yield row._replace(seconds=row.seconds / STEPS)
        yield timed_row(
            "the same, one call from Python", compile_for(_both, problem.posterior, position, state), **baseline
        )
        exact = compile_for(_both, problem.exact_posterior, position, state)
        yield timed_row(f"exact joint likelihood, value and gradient, {size}", exact, target=5, **baseline)
