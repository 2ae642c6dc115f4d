"""Forecasts against a closed form, `sensitivity` and whole fits."""

import jax.numpy as jnp
import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import YEAR
from pci_jax.simulation.arms import DEFAULT_DELAYS
from tests.fit import burst


class Pulse(pci_jax.Source):
    amplitudes = {"size": 1.0}  # noqa: RUF012

    def templates(self, parameters, frequencies):
        shape = jnp.exp(-2j * jnp.pi * frequencies * parameters["time"] - ((frequencies - 0.01) / 1e-5) ** 2 / 2)
        return 1e-19 * shape[:, None, None] * burst.PATTERN[None, :, None] + 0 * parameters["idle"]


def test_a_narrow_pulse_has_the_textbook_errors():
    values = {"time": 1e5, "idle": 1.0, "size_real": 3.0, "size_imag": 4.0}
    found = pci_jax.forecast(Pulse(), 1e6, values, (9.9e-3, 10.1e-3))
    assert found.errors["time"] == pytest.approx(1 / (2 * np.pi * 1e-5 / 2**0.5 * found.snr), rel=1e-3)
    assert found.errors["idle"] == np.inf
    held = pci_jax.forecast(Pulse(), 1e6, values, (9.9e-3, 10.1e-3), fixed=["time", "idle"])
    assert list(held.errors.values()) == pytest.approx([5 / found.snr] * 2, rel=1e-9)
    with pytest.raises(pci_jax.InputError, match="size_imag"):
        pci_jax.forecast(Pulse(), 1e6, {"time": 1e5, "size_real": 1.0}, (9.9e-3, 10.1e-3))
    with pytest.raises(pci_jax.InputError, match="the band is None"):
        pci_jax.forecast(Pulse(), 1e6, values)


@pytest.mark.slow
@pytest.mark.long
def test_a_binary_has_the_snr_of_its_sensitivity_and_less_in_a_foreground():
    binary, orbits = pci_jax.HM_CNC._replace(f0=2e-3), pci_jax.analytic_orbits(0.0, YEAR)
    frequency, delays = np.array([binary.f0]), np.array(DEFAULT_DELAYS)
    expected = pci_jax.sensitivity(
        frequency, delays, binary, orbits, pci_jax.link_psd(frequency, delays, pci_jax.NoiseLevels())
    )
    assert pci_jax.forecast(binary, YEAR).snr == pytest.approx(float(expected[0]), rel=0.01)
    assert pci_jax.forecast(binary, YEAR, components=[pci_jax.Foreground(orbits)]).snr < 0.8 * float(expected[0])


@pytest.mark.slow
@pytest.mark.long
def test_the_errors_are_those_of_loud_fits():
    binary = pci_jax.HM_CNC._replace(amplitude=2e-21, inclination=1.1)
    fit = pci_jax.sample(
        pci_jax.prepare_binary(pci_jax.simulate(YEAR, 50.0, seed=1, binaries=[binary]), (6.2e-3, 6.24e-3))
    )
    found = pci_jax.forecast(binary, YEAR)
    print({name: round(fit.summary["source"][name]["sd"] / error, 3) for name, error in found.errors.items()})
    assert {name: entry["sd"] for name, entry in fit.summary["source"].items()} == pytest.approx(
        found.errors, rel=0.1, abs=0
    )
    fit = pci_jax.sample(burst.problem())
    found = pci_jax.forecast(burst.signal, burst.DURATION, burst.TRUTH, burst.BAND)
    assert {name: entry["sd"] for name, entry in fit.summary["source"].items()} == pytest.approx(
        found.errors, rel=0.1, abs=0
    )
