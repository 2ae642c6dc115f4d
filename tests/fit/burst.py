"""A sine-Gaussian burst that meets a static constellation face on: a signal that owes nothing to the package."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Uniform

import pci_jax
from pci_jax.ranging.estimate import fit_delays
from pci_jax.streams.layout import Layout

DURATION, DT, BAND, ARM = 20_000.0, 5.0, (0.008, 0.018), 8.34
PATTERN = np.cos(2 * (np.radians([0, 120, 240, 60, 300, 180]) - 0.3)) / 2
TRUTH = {"strain": 1e-20, "time": 8765.0, "frequency": 0.01263, "width": 310.0, "angle": 1.1}
PRIORS = {
    "strain": Uniform(0.0, 1e-19),
    "time": Uniform(2000.0, 18_000.0),
    "frequency": Uniform(0.01, 0.016),
    "width": Uniform(100.0, 1000.0),
    "angle": Uniform(-20.0, 20.0),
}
SAMPLER = pci_jax.Sampler(warmup=40, draws=60)


def signal(p, frequencies):
    shape = jnp.exp(-2 * (jnp.pi * p["width"] * (frequencies - p["frequency"])) ** 2)
    phase = jnp.exp(1j * p["angle"] - 2j * jnp.pi * frequencies * p["time"])
    strain = p["strain"] * p["width"] * jnp.sqrt(jnp.pi / DURATION) * shape * phase
    return (strain * (jnp.exp(-2j * jnp.pi * frequencies * ARM) - 1))[:, None] * PATTERN[None]


def record(seed):
    """The burst is added in the time domain, so `signal` and its Fourier scale are put to the test."""

    def strain(times):
        lag = times - TRUTH["time"]
        carrier = np.cos(2 * np.pi * TRUTH["frequency"] * lag + TRUTH["angle"])
        return TRUTH["strain"] * np.exp(-((lag / TRUTH["width"]) ** 2) / 2) * carrier

    noise, times = pci_jax.simulate(DURATION, DT, seed=seed), np.arange(0, DURATION, DT)
    return replace(noise, links=noise.links + np.outer(strain(times - ARM) - strain(times), PATTERN))


@functools.cache
def estimate(seed):
    return fit_delays(record(seed), Layout(narrow=BAND), False, orbits=None, blind=False, order=None)


def grid_start(estimate):
    """The best of a coarse grid of matched filters."""
    band, delays = estimate.band, jnp.asarray(estimate.coefficients)

    @jax.jit
    def match(time, frequency):
        trial = {"strain": 1.0, "time": time, "frequency": frequency, "width": 200.0, "angle": 0.0}
        template = band.signal_streams(delays, signal(trial, band.links.frequencies))
        return jnp.vdot(template, band.streams(delays)), jnp.vdot(template, template).real

    times, frequencies = map(np.ravel, np.meshgrid(np.arange(2000.0, 18_000, 200), np.arange(0.01, 0.016, 4e-4)))
    overlaps, norms = map(np.asarray, jax.vmap(match)(times, frequencies))
    k = np.argmax(np.abs(overlaps) ** 2 / norms)
    start = np.abs(overlaps[k]) / norms[k], times[k], frequencies[k], 200.0, np.angle(overlaps[k])
    return dict(zip(TRUTH, start, strict=True))


@functools.cache
def problem():
    return pci_jax.prepare_signal(record(1), BAND, signal, grid_start(estimate(1)), model=pci_jax.Model(priors=PRIORS))
