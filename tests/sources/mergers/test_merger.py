"""The merger's signal against LALSuite and lisagwresponse, and its coordinates against finite differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pci_jax
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.instrument.orbits import link_geometry
from pci_jax.sources.mergers import coordinates as frames
from pci_jax.sources.mergers import phenomd
from pci_jax.sources.mergers.phenomd import SOLAR_TIME, imr_phenom_d
from tests.sources.mergers.injections import USUAL, lal_strains, peer_links

START, DURATION, DT = 2e5, 6e4, 10.0
ORBITS = pci_jax.analytic_orbits(START, DURATION, phase=0.7)
VALUES = USUAL | {"time": START + 0.8 * DURATION}
FREQUENCIES = np.arange(10, 2000) * 1e-5


def newtonian(parameters, frequencies, harmonic=2):
    """An inspiral that fades before it merges, and is quick to compile."""
    total, cosine = parameters["mass_1"] + parameters["mass_2"], jnp.cos(parameters["inclination"])
    chirp_time = SOLAR_TIME * (parameters["mass_1"] * parameters["mass_2"]) ** 0.6 / total**0.2
    speed = (2 * np.pi * chirp_time * frequencies / harmonic) ** (1 / 3)
    spin = (parameters["spin_1"] + parameters["spin_2"]) * speed**3
    phase = harmonic * (parameters["phase"] - 3 / 256 * speed**-5 * (1 + spin))
    strain = 1e-14 * speed**-3.5 * jnp.exp(1j * phase - (speed / 0.4) ** 8) / parameters["distance_mpc"]
    return strain * (1 + cosine**2) / 2, -1j * strain * cosine


def error(found, expected):
    return np.sum(abs(np.asarray(found) - expected) ** 2) / np.sum(abs(expected) ** 2)


@pytest.mark.parametrize("masses", [(1.4e6, 6e5), (6e5, 1.4e6), (1e6, 1e6)])
def test_the_waveform_is_lalsuites_with_its_time_and_phase(masses):
    values = USUAL | dict(zip(("mass_1", "mass_2"), masses, strict=True))
    expected = lal_strains(values, 1e-5, 0.95e-4, 0.02)[:, 10:2000]
    assert error(quick_jit(imr_phenom_d)(values, FREQUENCIES), expected) < 1e-6


def test_the_links_are_lisagwresponses_though_the_inspiral_starts_before_the_record():
    times = START + DT * np.arange(round(DURATION / DT))
    expected = np.asarray(pci_jax.to_fourier(peer_links(ORBITS, VALUES, times), DT))[20:900]
    found = quick_jit(pci_jax.Merger.links)(
        pci_jax.Merger(ORBITS, START, DURATION), VALUES, np.arange(20, 900) / DURATION
    )
    assert error(found, expected) < 1e-5


@pytest.mark.slow
@pytest.mark.long
def test_equal_masses_have_the_gradient_of_finite_differences():
    def value(parameters):
        return imr_phenom_d(parameters, jax.device_put(FREQUENCIES[100::200]))[0].real.sum()

    values = USUAL | {"mass_1": 1e6, "mass_2": 1e6}
    gradient = quick_jit(jax.grad(value))(values)
    for name, step in (("mass_1", 30.0), ("mass_2", 30.0), ("spin_1", 1e-4), ("spin_2", 1e-4), ("phase", 1e-4)):
        above, below = (quick_jit(value)(values | {name: values[name] + sign * step}) for sign in (1, -1))
        assert float(gradient[name]) == pytest.approx(float(above - below) / (2 * step), rel=2e-3, abs=0)


@pytest.mark.slow
@pytest.mark.long
def test_any_waveform_plugs_in_and_its_harmonics_add():
    def both(parameters, frequencies):
        return jax.tree.map(
            lambda *parts: jnp.stack(parts), newtonian(parameters, frequencies), third(parameters, frequencies)
        )

    def third(parameters, frequencies):
        return newtonian(parameters, frequencies, 3)

    frequencies = np.arange(20, 400) / DURATION
    *parts, whole = (
        quick_jit(pci_jax.Merger.links)(pci_jax.Merger(ORBITS, START, DURATION, waveform), VALUES, frequencies)
        for waveform in (newtonian, third, both)
    )
    assert error(whole, sum(parts)) < 1e-20 and error(whole, parts[0]) > 0.1
    with pytest.raises(pci_jax.InputError, match="one harmonic"):
        frames.check_quadrupolar(third)


def some_coordinates(merger, values, anchors):
    strain = newtonian(values | frames.FACE_ON, anchors)[0]
    meters = 3e22 * np.random.default_rng(0).normal(size=(2, 8, 6, 2)) @ [1, 1j]
    place = frames.constellation(merger.orbits, values["time"])
    course = link_geometry(merger.orbits, jnp.full(8, values["time"]))
    return frames.MergerCoordinates(merger, jnp.zeros(11), *place, anchors, course, strain, meters).around(values)


def test_the_coordinates_have_an_inverse_and_carry_the_default_prior():
    values = VALUES | {"chirp_mass": (1.4e6 * 6e5) ** 0.6 / 2e6**0.2, "mass_ratio": 6 / 14}
    merger = pci_jax.Merger(ORBITS, START, DURATION, newtonian)
    coordinates = quick_jit(some_coordinates)(merger, values, np.linspace(1e-3, 4e-3, 8))
    parameters, log_prior = quick_jit(type(coordinates).parameters), quick_jit(type(coordinates).log_jacobian, (2,))
    assert {name: float(parameters(coordinates, np.zeros(11))[name]) for name in VALUES} == pytest.approx(
        VALUES, rel=1e-8
    )

    def flat(offsets):
        """The parameters in which the prior is uniform."""
        values = jax.device_get(parameters(coordinates, offsets))
        values["chirp_mass"], values["inclination"] = np.log(values["chirp_mass"]), np.cos(values["inclination"])
        values["ecliptic_latitude"] = np.sin(values["ecliptic_latitude"])
        return np.array([values[name] for name in frames.NAMES])

    steps, found = np.diag([1e-6, 1e-6, 1e-6, 1e-8, 1e-3, 1e-6, 1e-6, 1e-5, 1e-5, 1e-5, 1e-5]), []
    for scale in (0.3, 1, 3):
        offsets = np.random.default_rng(1).normal(size=11) * [0.03, 0.03, 0.01, 1e-4, 3, 0.1, 0.2, 1, 1, 1, 1] * scale
        slopes = [(flat(offsets + step) - flat(offsets - step)) / (2 * step.sum()) for step in steps]
        found.append(log_prior(coordinates, offsets, ()) - np.linalg.slogdet(slopes)[1])
    assert np.ptp(found) < 1e-4
    located = quick_jit(type(coordinates).locate)(coordinates, parameters(coordinates, offsets))
    np.testing.assert_allclose(located, offsets, atol=1e-6)
    assert log_prior(coordinates, -0.5 * np.eye(11)[frames.ASYMMETRY], ()) == -np.inf


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ripplegw", None)
    with pytest.raises(pci_jax.InputError, match=r'pip install "pci-jax\[mergers\]"'):
        phenomd.ripple.__wrapped__()


@pytest.mark.slow
@pytest.mark.long
def test_neither_import_switches_on_64_bit_mode():
    code = (
        "import sys, jax, pci_jax; pci_jax.Merger; assert 'ripplegw' not in sys.modules; "
        "pci_jax.sources.mergers.phenomd.ripple(); assert not jax.config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
