"""First guesses of the delays and of their course in time."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.links import NOMINAL_DELAY, LinkSet
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits, interpolate
from pci_jax.linalg.small import dagger, matmul, matvec
from pci_jax.projection.mixing import null_basis
from pci_jax.streams.coverage import present_samples, usual_link_sets
from pci_jax.streams.holes import missing_runs
from pci_jax.streams.links import PlainLinks, link_spectra
from pci_jax.streams.pseudoranges import highest_order

PLAUSIBLE_DELAYS = (6.0, 11.0)
_STAGE_BINS, _RIDGE = 512, 1e-6


def orbit_course(measurement: Measurement, orbits: Orbits) -> tuple[np.ndarray, np.ndarray]:
    """Mid-record delays and Legendre trend from the orbits' light travel times, on the record's time stamps."""
    duration = len(measurement.links) * measurement.dt
    x = np.polynomial.chebyshev.chebpts1(400)
    times = measurement.t0 - measurement.time_lag + (x + 1) / 2 * duration
    trend = np.polynomial.legendre.legfit(
        x, interpolate(orbits, orbits.light_times, times, np), highest_order(duration)
    )
    return np.asarray(np.polynomial.legendre.legval(0, trend)), trend


def blind_delays(measurement: Measurement, top: float) -> np.ndarray:
    """Constant delays to about ten microseconds, from the links alone, using frequencies up to `top` Hz.

    Below 20 mHz an error of a second is a small phase, so the misfit has one minimum. Each stage then triples the
    frequency. A window stands in for the edge terms, which is good enough here.
    """
    used = usual_link_sets(measurement)[0]
    present, dt = present_samples(measurement, used), measurement.dt
    size, duration = len(present), len(present) * dt
    runs = missing_runs(present)
    window = np.zeros(size)
    for start, stop in zip(runs[:, 1], np.append(runs[1:, 0], size + runs[0, 0]), strict=True):
        window[start:stop] = np.sin(np.pi * (np.arange(stop - start) + 0.5) / (stop - start)) ** 2
        window[start:stop] *= (stop - start) / np.diff(runs[:, 0], append=size + runs[0, 0]).max()
    lowest = min(max(0.02, 40 / duration), top)
    tops = np.geomspace(lowest, top, 1 + math.ceil(math.log(top / lowest, 3)))
    bins = np.stack(
        [np.linspace(max(high * duration / 3, 2), high * duration, _STAGE_BINS).astype(int) for high in tops]
    )
    delays = jnp.full(6, NOMINAL_DELAY)
    for stage in zip(bins / duration, *link_spectra(measurement, window, bins), strict=True):
        delays = _descend(PlainLinks(*stage), delays, used)
    return np.asarray(delays)


@partial(setup_jit, static=(2,))
def _descend(links: PlainLinks, delays: Array, used: LinkSet) -> Array:
    def misfit(delays: Array) -> tuple[Array, Array]:
        rows = dagger(null_basis(links.frequencies, delays))
        for link in sorted(set(range(6)) - set(used)):
            lost = rows[:, :, link, None] / jnp.linalg.norm(rows[:, :, link, None], axis=1, keepdims=True)
            rows -= matmul(lost, matmul(dagger(lost), rows))
        streams = matvec(rows, links.data(delays[None])).ravel()
        return streams, streams

    def step(_: int, delays: Array) -> Array:
        slopes, streams = jax.jacfwd(misfit, has_aux=True)(delays)
        curvature = (dagger(slopes) @ slopes).real
        # The ridge holds what missing links leave unmeasured.
        ridge = _RIDGE * (6 - len(used)) * jnp.trace(curvature) * jnp.eye(6)
        change = jnp.linalg.solve(curvature + ridge, (dagger(slopes) @ streams).real)
        change = jnp.nan_to_num(change)
        return jnp.clip(delays - change / jnp.maximum(1, jnp.abs(change).max() / 0.5), *PLAUSIBLE_DELAYS)

    return jax.lax.fori_loop(0, 20, step, delays)
