"""The priors that the studies draw from, as functions from a seed to a record and its true parameters."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from numpyro.distributions import Uniform

import pci_jax
from pci_jax.blocks.binaries.templates import default_max_fdot, side_band
from pci_jax.instrument.links import NOMINAL_ARM, SPEED_OF_LIGHT, YEAR
from pci_jax.instrument.orbits import link_geometry
from pci_jax.linalg.small import whitener3
from pci_jax.simulation.paper import PAPER_BAND, PAPER_NOISES
from pci_jax.sources.envelope import link_envelopes, sky_axes
from pci_jax.sources.priors import BinaryPriors
from pci_jax.terms.tilts import KINDS, PRIOR_SD
from studies.transients import glitch_links, kick, phase_jump

Injection = tuple[pci_jax.Measurement, dict[str, Any]]

HOUR, WEEK = 3600.0, 604_800.0
_ORIENTATIONS, _CYCLES_PER_SAMPLE = 256, 0.3
NOISE = PAPER_NOISES["unequal"]
MAX_FDOT = default_max_fdot(PAPER_BAND[1], YEAR)
ROOM = side_band(PAPER_BAND[1], YEAR, MAX_FDOT)
AMPLITUDES = (3e-23, 1.2e-22)
GAP_LENGTHS = (2.0, 30.0, 200.0)
SAMPLER = pci_jax.Sampler(chains=2, warmup=150, draws=1350)
"""About the shortest run in which chance seldom takes one of 15 R-hats past its limit."""


def generator(seed: int) -> np.random.Generator:
    """Independent of the stream that `simulate` makes from the same seed."""
    return np.random.default_rng([seed, 2010_07224])


def draw_delays(rng: np.random.Generator) -> np.ndarray:
    """Arms within 0.6% of the nominal length, whose two directions differ by up to 400 km."""
    arms = NOMINAL_ARM * rng.uniform(0.994, 1.006, 3)
    return (np.append(arms, arms[::-1]) + rng.uniform(-2e5, 2e5, 6)) / SPEED_OF_LIGHT


def draw_drift(rng: np.random.Generator) -> pci_jax.Drift:
    """Such arms, each changing at up to 9 m/s."""
    delays, rates = draw_delays(rng), rng.uniform(-3e-8, 3e-8, 3)
    return pci_jax.Drift(delays, np.append(rates, rates[::-1]))


def draw_binary(rng: np.random.Generator) -> pci_jax.Binary:
    """Isotropic in sky position and orientation, and uniform in the rest."""
    return pci_jax.Binary(
        f0=rng.uniform(PAPER_BAND[0] + ROOM, PAPER_BAND[1] - ROOM),
        fdot=rng.uniform(-MAX_FDOT, MAX_FDOT),
        ecliptic_latitude=np.arcsin(rng.uniform(-1, 1)),
        ecliptic_longitude=rng.uniform(0, 2 * np.pi),
        amplitude=rng.uniform(*AMPLITUDES),
        inclination=np.arccos(rng.uniform(-1, 1)),
        polarisation=rng.uniform(0, np.pi),
        phase=rng.uniform(0, 2 * np.pi),
    )


@jax.jit
def _snr(delays: jax.Array, binary: pci_jax.Binary, orbits: pci_jax.Orbits) -> jax.Array:
    frequency = binary.f0 * np.ones(1)
    return pci_jax.sensitivity(frequency, delays, binary, orbits, pci_jax.link_psd(frequency, delays, NOISE))[0]


def joint(seed: int, snr: float | None = None, **fixed: float) -> Injection:
    """The paper's year at 20 mHz in unequal noise, with one binary in its band.

    An optimal `snr` replaces the drawn amplitude, and `fixed` any other parameters.
    """
    rng = generator(seed)
    delays, binary = draw_delays(rng), draw_binary(rng)._replace(**fixed)
    if snr is not None:
        drawn = float(_snr(delays, binary, pci_jax.analytic_orbits(0.0, YEAR)))
        binary = binary._replace(amplitude=binary.amplitude * snr / drawn)
    return _year(seed, delays, binary)


def prepare_joint(record: pci_jax.Measurement) -> pci_jax.Problem:
    """With a prior on fdot that is uniform like the injections', and wider, so that no posterior meets its edge."""
    priors = {"fdot": Uniform(-1.5 * MAX_FDOT, 1.5 * MAX_FDOT)}
    return pci_jax.prepare_binary(record, PAPER_BAND, model=pci_jax.Model(priors=priors))


def any_binary(seed: int) -> Injection:
    """A week to two years, 1 to 15 mHz and SNR 8 to 1,000, each uniform in its logarithm, from the fit's default priors.

    A fit's prior is uniform in the amplitude. At a given SNR that favours the skies and orientations that are heard worst,
    so they are drawn in that proportion. The source lies anywhere within a fifth of `band_of` its record.
    """
    rng = generator(seed)
    duration, frequency, snr = np.exp(rng.uniform(*np.log([(WEEK, 1e-3, 8), (2 * YEAR, 15e-3, 1000)])))
    dt = _CYCLES_PER_SAMPLE / frequency
    duration = dt * scipy.fft.next_fast_len(round(duration / dt), real=True)
    f0 = frequency + rng.uniform(-0.1, 0.1) * np.ptp(band_of(duration, dt))
    (centre, width, _, _), limit = BinaryPriors.of({}).near(f0).extents["fdot"], default_max_fdot(f0, duration)
    fdot = centre + width * np.tan(rng.uniform(*np.arctan((np.array([-limit, limit]) - centre) / width)))

    delays, orbits = draw_delays(rng), pci_jax.analytic_orbits(0.0, 2.1 * YEAR, rng.uniform(0, 2 * np.pi))
    binaries = [draw_binary(rng)._replace(f0=f0, fdot=fdot, amplitude=1.0) for _ in range(_ORIENTATIONS)]
    gains = optimal_snrs(binaries, delays, orbits, duration)
    chosen = rng.choice(len(binaries), p=1 / gains / np.sum(1 / gains))
    binary = binaries[chosen]._replace(amplitude=snr / gains[chosen])
    record = pci_jax.simulate(duration, dt, seed=seed, delays=delays, binaries=[binary], noise=NOISE, orbits=orbits)
    return record, {"delays": delays} | binary._asdict()


def band_of(duration: float, dt: float) -> tuple[float, float]:
    """The band for a record of `any_binary`: 256 bins, or the next power of two that holds the fastest chirp."""
    frequency = _CYCLES_PER_SAMPLE / dt
    reach = side_band(frequency, duration, default_max_fdot(frequency, duration)) * duration
    middle, half = np.rint(frequency * duration), 2 ** np.ceil(np.log2(max(128, 1.5 * reach)))
    return (middle - half - 0.25) / duration, (middle + half - 0.75) / duration


def optimal_snrs(
    binaries: list[pci_jax.Binary], delays: np.ndarray, orbits: pci_jax.Orbits, duration: float
) -> np.ndarray:
    """Of binaries of one frequency, in the studies' noise."""
    return np.sqrt(duration) * np.asarray(_rates(pci_jax.Binary(*np.array(binaries).T), delays, orbits, duration))


@jax.jit
def _rates(binaries: pci_jax.Binary, delays: jax.Array, orbits: pci_jax.Orbits, duration: float) -> jax.Array:
    """The SNR in one second, as an rms over the record."""
    frequency, geometry = binaries.f0[:1], link_geometry(orbits, duration * (np.arange(32) + 0.5) / 32)
    basis = pci_jax.null_basis(frequency, delays)[0]
    rows = whitener3(basis.conj().T @ pci_jax.link_psd(frequency, delays, NOISE)[0] @ basis) @ basis.conj().T

    def one(binary: pci_jax.Binary) -> jax.Array:
        envelopes = link_envelopes(frequency.repeat(32), sky_axes(*binary[2:4]), geometry, jnp.zeros(32))
        return jnp.linalg.norm(envelopes @ pci_jax.circular_amplitudes(binary) @ rows.T) / 32**0.5

    return jax.vmap(one)(binaries)


def _year(seed: int, delays: np.ndarray, binary: pci_jax.Binary) -> Injection:
    binaries = [binary] if binary.amplitude else []
    record = pci_jax.simulate(YEAR, 50.0, seed=seed, delays=delays, binaries=binaries, noise=NOISE)
    return record, {"delays": delays} | binary._asdict()


def constant(seed: int, dt: float = 2.0) -> Injection:
    """An hour with constant arms."""
    delays = draw_delays(generator(seed))
    return pci_jax.simulate(HOUR, dt, seed=seed, delays=delays, noise=NOISE), {"delays": delays}


def flexing(seed: int, dt: float = 2.0) -> Injection:
    """The same hour, with flexing arms."""
    drift = draw_drift(generator(seed))
    record = pci_jax.simulate(HOUR, dt, seed=seed, delays=drift, noise=NOISE)
    return record, {"delays": pci_jax.true_delays(drift, record)}


def gaps(seed: int, dt: float = 2.0) -> Injection:
    """The same hour with constant arms, and a gap at a random time in each of its thirds."""
    rng = generator(seed)
    delays, starts = draw_delays(rng), HOUR / 3 * np.arange(3) + rng.integers(200, 900, 3)
    settings = pci_jax.Settings(gaps=tuple(zip(starts, starts + GAP_LENGTHS, strict=True)))
    return pci_jax.simulate(HOUR, dt, seed=seed, delays=delays, noise=NOISE, settings=settings), {"delays": delays}


def flight(seed: int, dt: float = 1.0) -> Injection:
    """The flexing hour on three drifting, noisy clocks, with ranging biases and tilts."""
    rng = generator(seed)
    drift, biases = draw_drift(rng), rng.uniform(-600, 600, 6) / SPEED_OF_LIGHT
    clocks = pci_jax.ClockErrors(tuple(rng.uniform(-2, 2, 3)), tuple(rng.uniform(-6e-7, 6e-7, 3)))
    couplings = rng.normal(0, PRIOR_SD, (4, 6))
    record = pci_jax.simulate(
        HOUR, dt, seed=seed, delays=drift, noise=NOISE, clocks=clocks, couplings=couplings, ranging_biases=biases
    )
    truth = {"delays": pci_jax.true_delays(drift, record, clocks), "ranging_biases": biases}
    return record, truth | {f"ttl_{kind}": row for kind, row in zip(KINDS, couplings, strict=True)}


def glitches(seed: int, dt: float = 0.5) -> Injection:
    """The hour with constant arms, and a kick or a phase jump in each of its halves. Their sizes span five decades."""
    record, truth = constant(seed, dt)
    rng, links = np.random.default_rng([seed, 15]), record.links.copy()
    for time in HOUR / 2 * (np.arange(2) + rng.uniform(0.15, 0.85, 2)):
        kind = str(rng.choice(["test mass", "readout"]))
        shape = (
            partial(kick, time, 10 ** rng.uniform(0, 1.5)) if kind == "test mass" else partial(phase_jump, time, 1.0)
        )
        size = rng.choice([-1, 1]) * 10 ** rng.uniform(-20.5, -15.5) * (1 if kind == "test mass" else 30)
        links += size * glitch_links(kind, rng.integers(6), shape, dt * np.arange(len(links)), truth["delays"])
    return replace(record, links=links), truth
