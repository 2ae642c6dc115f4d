"""The response to any strain, against lisagwresponse."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import pci_jax
from pci_jax.instrument.links import YEAR

ORBITS = pci_jax.analytic_orbits(0.0, YEAR, phase=0.7)
START, SIZE, DT = 9e6, 2**15, 8.0
TIMES, DURATION = START + DT * np.arange(SIZE), SIZE * DT
LOW, HIGH = 2e-3, 3e-2
RATE = (HIGH - LOW) / DURATION
SKIES = [(0.0, 0.9, 0.0), (-0.7, 4.0, 0.4), (1.57, 2.0, 2.5)]


def chirp(times, xp=np):
    """An elliptically polarised sweep through the band, which fades in and out."""
    elapsed = times - START
    phase, fade = 2 * np.pi * (LOW + RATE * elapsed / 2) * elapsed, xp.exp(-((elapsed / DURATION - 0.5) ** 2) / 0.016)
    return 1e-20 * fade * xp.cos(phase), 0.6e-20 * fade * xp.sin(phase + 0.3)


def peer_links(latitude, longitude, polarisation):
    cos, sin = np.cos(2 * polarisation), np.sin(2 * polarisation)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import lisagwresponse

        class Peer(lisagwresponse.ResponseFromStrain):
            def compute_hplus(self, t):
                return np.tensordot([cos, -sin], chirp(t), 1)

            def compute_hcross(self, t):
                return np.tensordot([sin, cos], chirp(t), 1)

        names = ("gw_beta", "gw_lambda") if lisagwresponse.__version__.startswith("2") else ("dec", "ra")
        options = dict(zip(names, (latitude, longitude), strict=True)) | {"orbits": None}
        grid = ORBITS.t0 + ORBITS.dt * np.arange(len(ORBITS.positions))
        for axis, name in enumerate("xyz"):
            options[name] = {k + 1: CubicSpline(grid, ORBITS.positions[:, k, axis]) for k in range(3)}
        options["ltt"] = {
            int(link): CubicSpline(grid, ORBITS.light_times[:, k]) for k, link in enumerate(pci_jax.LINKS)
        }
        return Peer(**options).compute_gw_response(TIMES, [int(link) for link in pci_jax.LINKS])


def error(found, expected):
    """Relative power of the difference: at least twice the mismatch, and sensitive to scale as well."""
    return np.sum(abs(np.asarray(found) - expected) ** 2) / np.sum(abs(expected) ** 2)


@jax.jit
def in_time(times, sky):
    return pci_jax.strain_series(ORBITS, times, lambda times: chirp(times, jnp), *sky)


@jax.jit
def in_frequency(times, sky):
    frequencies = np.fft.rfftfreq(SIZE, DT)
    strains = [jnp.fft.rfft(series) for series in chirp(times, jnp)]
    return pci_jax.strain_links(ORBITS, frequencies, times[0] + (frequencies - LOW) / RATE, *strains, *sky)


@pytest.mark.parametrize("sky", SKIES)
def test_both_responses_match_lisagwresponse(sky):
    expected = peer_links(*sky)
    errors = error(in_time(TIMES, sky), expected), error(in_frequency(TIMES, sky), np.fft.rfft(expected, axis=0))
    print("relative power of the error, in time and in frequency:", errors)
    assert errors[0] < 1e-10
    assert errors[1] < 2e-5


@pytest.mark.parametrize("response", [in_time, in_frequency])
def test_derivatives_match_finite_differences(response):
    response = functools.partial(response, TIMES)
    sky, step = np.array(SKIES[1]), np.array([1e-6, -2e-6, 3e-6])
    change = jax.jvp(response, (tuple(sky),), (tuple(step),))[1]
    assert error(change, np.asarray(response(tuple(sky + step)) - response(tuple(sky - step))) / 2) < 1e-7


def test_a_binary_in_time_is_that_of_the_simulator():
    from pci_jax.simulation.signal import link_signal

    binary, times = pci_jax.HM_CNC, TIMES[:500]

    def strain(t):
        phase = np.pi * (2 * binary.f0 + binary.fdot * (t - START)) * (t - START) - binary.phase
        cos = np.cos(binary.inclination)
        return -binary.amplitude * (1 + cos**2) * jnp.cos(phase), -2 * binary.amplitude * cos * jnp.sin(phase)

    found = jax.jit(lambda: pci_jax.strain_series(ORBITS, times, strain, *binary[2:4], binary.polarisation))()
    assert error(found, link_signal(binary, ORBITS, times, START)) < 1e-10


@pytest.mark.parametrize(
    ("times", "plus", "message"), [(2 * YEAR, 1.0, "orbits cover only"), (START, np.ones(3), "one axis of frequencies")]
)
def test_bad_arguments_are_named(times, plus, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.strain_links(ORBITS, np.array([1e-3, 2e-3]), times, plus, 0.0, 0.1, 0.2)
