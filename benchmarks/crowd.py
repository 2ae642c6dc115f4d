"""One binary of a catalogue against gbgpu, over one year at 6 mHz.

Ours is the log-likelihood on the binary's window and its gradient in f0, fdot and the sky, with the amplitudes integrated
out. gbgpu's is the value alone, on A and E of TDI with its default number of samples. Both are timed in a call for one
binary, and for each binary of a call for 64. gbgpu needs lisaanalysistools, whose 1.2.8 wheel dies on a CPU with AVX2 alone.
"""

import importlib.util
from collections.abc import Iterator

import jax
import numpy as np

import pci_jax
from benchmarks.measure import Row, Skipped, best_seconds, compile_for
from pci_jax.blocks.binaries.conditional import BinaryConditional
from pci_jax.blocks.binaries.templates import default_max_fdot, search_grid
from pci_jax.blocks.binaries.window import Windows
from pci_jax.instrument.links import YEAR
from pci_jax.posterior.movers import Projected
from pci_jax.simulation.paper import PAPER_BAND, paper_case
from pci_jax.sources.priors import BinaryPriors


def _ours() -> BinaryConditional:
    record, limit = paper_case(1), default_max_fdot(PAPER_BAND[1], YEAR)
    point = pci_jax.prepare_binary(record, PAPER_BAND).estimate.point
    grid = search_grid(record, record.orbits, PAPER_BAND[1], (-limit, limit), {})
    window = Windows(point, record, record.orbits, grid.reach, grid.frequency, "isotropic").around(
        np.array(pci_jax.HM_CNC[:4])
    )
    rows = window.span.conj().T @ point.streams[int(window.first) :][: len(window.span)]
    data = Projected(rows, np.eye(3, dtype=complex)[None])
    return BinaryConditional(window.signal, BinaryPriors.of({}).near(pci_jax.HM_CNC.f0).given, data)


def _log_density(offsets: jax.Array, target: BinaryConditional) -> jax.Array:
    return target.log_likelihood(target.fit(offsets), np.zeros(2)) + target.log_prior(offsets)


def run() -> Iterator[Row]:
    if importlib.util.find_spec("gbgpu") is None:
        raise Skipped("gbgpu is not installed; it comes with the extra `bench`")
    from gbgpu.gbgpu import GBGPU
    from lisatools.detector import EqualArmlengthOrbits

    peer, target = GBGPU(orbits=EqualArmlengthOrbits(), force_backend="cpu"), _ours()
    f0, fdot, latitude, longitude, amplitude, inclination, polarisation, phase = pci_jax.HM_CNC
    first, bins = round(PAPER_BAND[0] * YEAR), 1262
    data, noise = [np.full(bins, 1e-21 + 0j)] * 2, [np.full(bins, 1e-42)] * 2
    peer.d_d = 0.0
    for count in (1, 64):
        theirs = np.tile(
            [[amplitude, f0, fdot, 0, phase, inclination, polarisation, longitude, latitude]], (count, 1)
        ).T

        def value(parameters: np.ndarray = theirs) -> np.ndarray:
            return peer.get_ll(parameters, data, noise, start_freq_ind=first, T=YEAR, dt=10.0)

        ours = compile_for(jax.vmap(jax.value_and_grad(_log_density), (0, None)), np.zeros((count, 4)), target)
        assert np.isfinite(value()).all()
        yield Row(
            f"one binary of a catalogue, value and gradient, {count} in a call",
            best_seconds(ours.call) / count,
            "gbgpu, value",
            best_seconds(value) / count,
            target=2,
            compile_seconds=ours.compile_seconds,
            peak_bytes=ours.peak_bytes,
        )
