"""`log_likelihood` against the paper's method, which is timed for its value alone."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.baselines import eigh_log_likelihood
from benchmarks.measure import Row, best_seconds, compile_for, timed_row
from pci_jax.instrument.links import NOMINAL_DELAY
from pci_jax.projection.kernel import log_likelihood


def problem(bins: int, *, correlated: bool = False) -> tuple[np.ndarray, ...]:
    """Arguments of the likelihood, with unequal arms and unequal noise of LISA's size."""
    rng = np.random.default_rng(0)
    delays = NOMINAL_DELAY * rng.uniform(0.99, 1.01, 6)
    residual = rng.normal(0, 1e-21, (bins, 12)).view(complex)
    link_psd = rng.uniform(1e-42, 4e-42, (bins, 6))
    if correlated:
        common = rng.normal(0, 5e-22, (bins, 12)).view(complex)
        link_psd = link_psd[:, :, None] * np.eye(6) + common[:, :, None] * common[:, None, :].conj()
    return delays, np.linspace(1e-3, 9e-3, bins), residual, link_psd


def _plain_calls() -> Iterator[Row]:
    """With NumPy arguments, and JAX's dispatch included."""
    arguments = problem(1_262)
    baseline = best_seconds(partial(eigh_log_likelihood, *arguments))
    for work, function in (
        ("value", log_likelihood),
        ("jit of value and gradient", jax.jit(jax.value_and_grad(log_likelihood))),
    ):
        function(*arguments)
        seconds = best_seconds(lambda function=function: jax.block_until_ready(function(*arguments)))
        yield Row(f"log_likelihood, 1,262 bins, plain call, {work}", seconds, "NumPy eigh, value", baseline, 25)


def run() -> Iterator[Row]:
    yield from _plain_calls()
    for correlated in (False, True):
        works: list[tuple[str, Any, int]] = [
            ("value", log_likelihood, 25),
            ("value and delay gradient", jax.value_and_grad(log_likelihood), 10),
        ]
        if not correlated:
            works.append(("value, delay and residual gradients", jax.value_and_grad(log_likelihood, (0, 2)), 10))
        for bins in (1_262, 1_261, 250_000) if correlated else (1_262, 250_000):
            arguments = problem(bins, correlated=correlated)
            baseline = best_seconds(partial(eigh_log_likelihood, *arguments))
            for work, function, target in works:
                yield timed_row(
                    f"log_likelihood, {'6×6' if correlated else 'diagonal'} noise, {bins:,} bins, {work}",
                    compile_for(function, *arguments),
                    baseline="NumPy eigh, value",
                    baseline_seconds=baseline,
                    target=target,
                )
