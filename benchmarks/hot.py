"""The functions that a fit spends its time in, each with a batch of arguments for one `vmap`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

import pci_jax
from benchmarks.log_likelihood import problem
from pci_jax.instrument.links import YEAR
from pci_jax.ranging.gauss_newton import optimal_delays
from pci_jax.samplers.batching import start_chains
from pci_jax.samplers.chains import chain_starts
from pci_jax.samplers.sweep import sweep
from pci_jax.samplers.targets import target_of
from pci_jax.simulation.paper import PAPER_BAND

_WARMUP = 300
_SHORT_BAND = (6.1e-3, 6.3e-3)


class Batch(NamedTuple):
    """`function(shared, member)`, for each of the `members` along their first axis."""

    work: str
    function: Callable[[Any, Any], Any]
    shared: Any
    members: Any

    @property
    def batched(self) -> Callable[[Any, Any], Any]:
        """The function of all members at once."""
        return jax.vmap(self.function, (None, 0))


def kernels(size: int) -> Iterator[Batch]:
    """The likelihood of the delays for several records, and `eigh3`."""
    rng = np.random.default_rng(0)
    for name, correlated in (("diagonal", False), ("6×6", True)):
        delays, frequencies, residual, psd = problem(1_262, correlated=correlated)
        yield Batch(
            f"records: log_likelihood and gradient, {name} noise",
            lambda shared, residual: jax.value_and_grad(pci_jax.log_likelihood)(*shared[:2], residual, shared[2]),
            (delays, frequencies, psd),
            rng.uniform(0.5, 2, (size, 1, 1)) * residual,
        )
    matrices = rng.normal(size=(size, 1_262, 3, 6)).view(complex)
    yield Batch("records: eigh3", lambda _, matrices: pci_jax.eigh3(matrices)[0], None, matrices)


def records(size: int) -> Iterator[Batch]:
    """The best delays of short records with flexing arms and a gap, which differ in their noise."""
    drift = pci_jax.Drift((8.31, 8.37, 8.33, 8.33, 8.37, 8.31), (2e-9, -3e-9, 1e-9, 1e-9, -3e-9, 2e-9))
    record = pci_jax.simulate(3000.0, 1.0, seed=0, delays=drift, settings=pci_jax.Settings(gaps=((1500, 1520),)))
    estimate = pci_jax.estimate_delays(record)
    band, rng = estimate.band, np.random.default_rng(0)
    noise = 1e-19 * rng.normal(size=(size, *band.links.direct.shape, 2)) @ [1, 1j]

    def best_delays(shared: Any, noise: jax.Array) -> jax.Array:
        band, start = shared
        return optimal_delays(replace(band, links=replace(band.links, direct=band.links.direct + noise)), start, 2)

    yield Batch("records: optimal_delays, flexing arms and a gap", best_delays, (band, estimate.coefficients), noise)


def candidates(size: int) -> Iterator[Batch]:
    """Binaries' waveforms and `Likelihood.log_prob`, on a month with a gap."""
    record = pci_jax.simulate(YEAR / 12, 50.0, seed=0, settings=pci_jax.Settings(gaps=((1e6, 1.01e6),)))
    orbits = pci_jax.analytic_orbits(record.t0, YEAR / 12)
    likelihood = pci_jax.prepare_likelihood(record, _SHORT_BAND, orbits=orbits)
    grid = {"t0": record.t0, "dt": record.dt, "size": len(record.links)}
    response = pci_jax.prepare_response(orbits, likelihood.frequencies, **grid)

    def log_prob(shared: Any, f0: jax.Array) -> jax.Array:
        return shared[0].log_prob(pci_jax.binary_links(shared[1], pci_jax.HM_CNC._replace(f0=f0)))

    work = "candidates: a binary's links, log_prob and gradient"
    yield Batch(work, jax.value_and_grad(log_prob, 1), (likelihood, response), np.linspace(*PAPER_BAND, size))


def chains(size: int, posteriors: dict[str, pci_jax.Posterior]) -> Iterator[Batch]:
    """One sweep of the sampler on each of some posteriors."""
    for name, posterior in posteriors.items():
        target = target_of(posterior)
        states = start_chains(target, *chain_starts(posterior, 0, size), _WARMUP, None)
        yield Batch(f"chains: one sweep, {name}", _next_position, target, states)


def _next_position(target: Any, chain: Any) -> jax.Array:
    with jax.numpy_rank_promotion("allow"):
        return sweep(target, chain, _WARMUP)[1]["position"]
