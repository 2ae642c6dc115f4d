"""A catalogue's move against gbgpu and jaxgb, over 90 days at 6 mHz.

One move of ours computes twelve templates and the likelihood of every pair of them, with the amplitudes integrated out, and
draws one pair. Its time is given for each template. gbgpu's is that of one log-likelihood on A and E of TDI, and jaxgb's that
of the waveform alone. gbgpu needs lisaanalysistools, whose 1.2.8 wheel dies on a CPU with AVX2 alone. jaxgb needs Python 3.12.
"""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import pci_jax
from benchmarks.measure import Row, Skipped, best_seconds, compile_for
from pci_jax.blocks.galaxy.atlas import some
from pci_jax.blocks.galaxy.mover import sources_of
from pci_jax.blocks.galaxy.moves import TRIES, moved

DURATION, BAND, MOVES = 90 * 86_400.0, (6.1e-3, 6.35e-3), 16
BINARY = pci_jax.HM_CNC._replace(amplitude=2e-22)


def _gbgpu(count: int) -> Callable[[], Any]:
    from gbgpu.gbgpu import GBGPU
    from lisatools.detector import EqualArmlengthOrbits

    peer = GBGPU(orbits=EqualArmlengthOrbits(), force_backend="cpu")
    f0, fdot, latitude, longitude, amplitude, inclination, polarisation, phase = BINARY
    bins, peer.d_d = round((BAND[1] - BAND[0]) * DURATION), 0.0
    data, noise = [np.full(bins, 1e-21 + 0j)] * 2, [np.full(bins, 1e-42)] * 2
    theirs = np.tile([[amplitude, f0, fdot, 0, phase, inclination, polarisation, longitude, latitude]], (count, 1)).T
    return partial(peer.get_ll, theirs, data, noise, start_freq_ind=round(BAND[0] * DURATION), T=DURATION, dt=10.0)


def _jaxgb(count: int) -> Callable[[], Any]:
    from jaxgb.jaxgb import JaxGB
    from lisaorbits import EqualArmlengthOrbits

    peer = JaxGB(EqualArmlengthOrbits(), t_obs=DURATION, t0=0.0, n=64)
    f0, fdot, latitude, longitude, amplitude, inclination, polarisation, phase = BINARY
    theirs = np.tile([[f0, fdot, amplitude, longitude, latitude, polarisation, inclination, phase]], (count, 1))
    return compile_for(peer.get_tdi, theirs).call


def run() -> Iterator[Row]:
    peers = {name: make for name, make in (("gbgpu", _gbgpu), ("jaxgb", _jaxgb)) if importlib.util.find_spec(name)}
    if not peers:
        raise Skipped("neither gbgpu nor jaxgb is installed; they come with the extra `bench`")
    record = pci_jax.simulate(DURATION, 50.0, seed=1, binaries=[BINARY])
    mover = jax.device_get(pci_jax.prepare_binaries(record, BAND).posterior.movers["binaries"])
    slots = sources_of(mover.cells, mover.initial())
    own = some((mover.cells, mover.proposal, slots), slots.present.sum(1).argmax())
    series = np.random.default_rng(0).normal(size=(3, len(mover.track.times))) + 0j

    def moves(keys: jax.Array, track: Any, items: Any) -> Any:
        return jax.vmap(lambda key, each: moved(key, MOVES, track, *each))(keys, items)

    for count in (1, 16):
        items = jax.tree.map(partial(np.repeat, repeats=count, axis=0), some((*own, series), None))
        ours = compile_for(moves, jax.random.split(jax.random.key(0), count), mover.track, items)
        seconds, templates = best_seconds(ours.call) / MOVES, count * 2 * TRIES
        for name, make in peers.items():
            yield Row(
                f"a catalogue's move, each of {templates} templates at once",
                seconds / templates,
                name,
                best_seconds(make(templates)) / templates,
                target=10 if count > 1 else None,
                compile_seconds=ours.compile_seconds,
                peak_bytes=ours.peak_bytes,
            )
