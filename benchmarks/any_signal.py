"""`Likelihood.log_prob` on a flexing year, against a plain whitened product on the same bins.

PCI_JAX_YEAR may name a folder with measurements.h5 and orbits.h5 of such a year. Otherwise one is simulated.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import pci_jax
from benchmarks.measure import Row, best_seconds, compile_for, timed_row
from pci_jax.instrument.links import YEAR
from pci_jax.simulation.arms import DEFAULT_DELAYS
from studies.fast_likelihood import BAND, with_gaps


def flexing_year() -> tuple[pci_jax.Measurement, pci_jax.Orbits]:
    """With HM Cnc in it."""
    if folder := os.environ.get("PCI_JAX_YEAR"):
        return pci_jax.read_measurement(Path(folder, "measurements.h5")), pci_jax.read_orbits(Path(folder, "orbits.h5"))
    drift = pci_jax.Drift(tuple(DEFAULT_DELAYS), (2e-9, -3e-9, 1e-9, 1e-9, -3e-9, 2e-9))
    record = pci_jax.simulate(YEAR, 20.0, seed=1, delays=drift, binaries=[pci_jax.HM_CNC])
    return record, record.orbits


def _product(signal: Array, rows: Array, data: Array) -> Array:
    """−Σ|W (d − h)|², in the fastest of three forms: an einsum or a sum written out takes four to six times as long."""
    streams = jnp.sum(rows * (data - signal)[:, None], -1)
    return -jnp.sum(streams.real**2 + streams.imag**2)


def rows_for(name: str, likelihood: pci_jax.Likelihood, most: float) -> Row:
    """The row of one likelihood, which may cost `most` times the product."""
    rng, bins = np.random.default_rng(0), len(likelihood.frequencies)
    signal, rows = (1e-22 * rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((bins, 6), (bins, 3, 6)))
    plain = best_seconds(compile_for(jax.value_and_grad(_product), signal, 1e43 * rows, 2 * signal).call)
    compiled = compile_for(jax.value_and_grad(pci_jax.Likelihood.log_prob, argnums=1), likelihood, signal)
    work = f"log_prob, value and gradient, {name}, {bins:,} bins"
    row = timed_row(
        work, compiled, baseline="whitened product, value and gradient", baseline_seconds=plain, target=1 / most
    )
    return row._replace(note=f"costs {row.seconds / plain:.1f} products, of {most:g} allowed")


def run() -> Iterator[Row]:
    record, orbits = flexing_year()
    for name, gaps, most in (("flexing year", 0, 10), ("with 100 gaps", 100, 30)):
        yield rows_for(name, pci_jax.prepare_likelihood(with_gaps(record, gaps), BAND, orbits=orbits), most)
