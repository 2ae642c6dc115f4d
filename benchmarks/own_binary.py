"""A binary that a user writes as a plain function, against the built-in one: whole fits, compilation included.

The records are the paper's case and the flexing year of `benchmarks.any_signal`. The function takes the four linear
amplitudes as parameters, and both fits have the flat prior on those.
"""

import time
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Uniform

import pci_jax
from benchmarks.any_signal import flexing_year
from benchmarks.measure import Row
from pci_jax.simulation.paper import PAPER_BAND, paper_case
from studies.fast_likelihood import BAND

PARTS = ("right_real", "left_real", "right_imag", "left_imag")
SAMPLER = pci_jax.Sampler()


def linear(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A built-in binary's draws in the function's parameters."""
    hands = np.asarray(pci_jax.circular_amplitudes(pci_jax.Binary(*(draws[name] for name in pci_jax.Binary._fields))))
    parts = np.moveaxis(np.concatenate([hands.real, hands.imag], -1), -1, 0)
    return {name: draws[name] for name in pci_jax.Binary._fields[:4]} | dict(zip(PARTS, parts, strict=True))


def own_problem(
    record: pci_jax.Measurement, band: tuple[float, float], orbits: pci_jax.Orbits, start: dict[str, float]
) -> pci_jax.Problem:
    """What the user writes."""
    size = len(record.links)
    frequencies = np.fft.rfftfreq(size, record.dt)
    frequencies = frequencies[(frequencies >= band[0]) & (frequencies <= band[1])]
    response = pci_jax.prepare_response(
        orbits, frequencies, t0=record.t0, dt=record.dt, size=size, time_lag=record.time_lag
    )

    def signal(p: dict[str, Array], frequencies: Array) -> Array:
        templates = pci_jax.binary_templates(response, *(p[name] for name in pci_jax.Binary._fields[:4]))
        right, left = p["right_real"] + 1j * p["right_imag"], p["left_real"] + 1j * p["left_imag"]
        return templates[..., 0] * right + templates[..., 1] * left

    reach = {"f0": 1e-7, "fdot": 1e-14, "ecliptic_latitude": 0.3, "ecliptic_longitude": 0.3} | dict.fromkeys(
        PARTS, 3e-22
    )
    priors = {name: Uniform(value - reach[name], value + reach[name]) for name, value in start.items()}
    return pci_jax.prepare_signal(record, band, signal, start, model=pci_jax.Model(priors=priors), orbits=orbits)


def compare(name: str, record: pci_jax.Measurement, orbits: pci_jax.Orbits, band: tuple[float, float]) -> Row:
    """Both fits of one record."""
    jax.clear_caches()
    began = time.perf_counter()
    problem = pci_jax.prepare_binary(record, band, orbits=orbits, model=pci_jax.Model(amplitude_prior="flat"))
    built_in = pci_jax.sample(problem, seed=1, sampler=SAMPLER).draws
    baseline = time.perf_counter() - began

    expected = linear(built_in) | {"delays": built_in["delays"]}
    start = {name: float(draws[0, 0]) for name, draws in linear(built_in).items()}
    jax.clear_caches()
    began = time.perf_counter()
    own = pci_jax.sample(own_problem(record, band, orbits, start), seed=2, sampler=SAMPLER).draws
    seconds = time.perf_counter() - began
    shift = max(np.max(abs((own[name] - x).mean((0, 1))) / x.std((0, 1))) for name, x in expected.items())
    width = max(np.max(abs(own[name].std((0, 1)) / x.std((0, 1)) - 1)) for name, x in expected.items())
    note = f"means within {shift:.3f}σ, widths within {width:.1%}"
    return Row(f"whole fit of a user's binary, {name}", seconds, "prepare_binary", baseline, 1 / 3, note=note)


def run() -> Iterator[Row]:
    record = paper_case(1)
    yield compare("the paper's case", record, record.orbits, PAPER_BAND)
    yield compare("flexing year", *flexing_year(), BAND)
