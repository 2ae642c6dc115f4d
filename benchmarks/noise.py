"""A step of the noise's fit, for records of several lengths, against the likelihood of the `backgrounds` package.

Both have a spline of ten coefficients for each of the twelve noises, a power law, and the same cells in frequency. Both give a
value and its gradient under `jax.jit`. Ours also takes the delays and the priors.
"""

import importlib.util
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import pci_jax
from benchmarks.measure import Row, Skipped, best_seconds, compile_for, timed_row
from pci_jax.blocks.noise.cells import cell_edges
from studies.background_peer import BAND, peer_likelihood, peer_orbits, record_of

REPEATS = 100


def run() -> Iterator[Row]:
    if importlib.util.find_spec("backgrounds") is None:
        raise Skipped("backgrounds is not installed; it comes with the extra `bench` from Python 3.12 on")

    def repeated(log_density: Callable[[jax.Array], jax.Array], point: jax.Array) -> jax.Array:
        """In a loop, as NUTS calls it."""
        return jax.lax.fori_loop(0, REPEATS, lambda _, x: x + 1e-12 * jax.grad(log_density)(x), point)

    with tempfile.TemporaryDirectory() as folder:
        orbits, delays = peer_orbits(Path(folder))
        for days in (4, 30, 240):
            record = record_of(days * 86_400.0, delays)
            posterior = pci_jax.prepare_noise(record, [pci_jax.Background()], BAND).components.posterior
            position = np.zeros(len(posterior.pulls) + len(posterior.mode))
            ours = compile_for(lambda posterior, x: repeated(posterior.log_density, x), posterior, position)
            peer = peer_likelihood(record, orbits, cell_edges(*BAND, days * 86_400.0), 10)
            theirs = compile_for(
                lambda x, peer=peer: repeated(peer.evaluate, x), np.append(np.zeros(120), [-24.0, 0.5])
            )
            row = timed_row(f"noise and background, gradient, {days} days", ours, target=10, baseline="backgrounds")
            yield row._replace(seconds=row.seconds / REPEATS, baseline_seconds=best_seconds(theirs.call) / REPEATS)
