"""Pulses, against their formulas in time."""

import numpy as np
import pytest

import pci_jax
from pci_jax.terms.glitches import (
    BUMP,
    GAUSSIAN,
    SHAPELET,
    STEP,
    SWING,
    TWO_POLES,
    Channel,
    GlitchTerm,
    Pulse,
    without_pulses,
)

SIZE, DT, TOP = 4000, 0.25, 1.2
TIMES = DT * np.arange(SIZE)
AFTER = np.maximum(TIMES - 300.1, 0)
READOUT, TEST_MASS = Channel("readout", 2), Channel("test mass", 1)
BELL = np.exp(-(((TIMES - 300.1) / 3) ** 2) / 2) / (3 * np.sqrt(2 * np.pi))
CASES = {
    "kick": (Pulse(READOUT, STEP, SHAPELET, 300.1, (8.0,), 2.0), 1 - (1 + AFTER / 8) * np.exp(-AFTER / 8)),
    "two rates": (
        Pulse(READOUT, STEP, TWO_POLES, 300.1, (25.0, 100.0), 2.0),
        1 - (20 * np.exp(-AFTER / 20) - 5 * np.exp(-AFTER / 5)) / 15,
    ),
    "bump": (Pulse(READOUT, BUMP, GAUSSIAN, 300.1, (9.0,), 2.0), BELL),
    "swing": (Pulse(READOUT, SWING, GAUSSIAN, 300.1, (9.0,), 2.0), -(TIMES - 300.1) / 9 * BELL),
}


def synthesised(pulse):
    return without_pulses(pci_jax.Measurement(np.zeros((SIZE, 6)), DT), [pulse], TOP)


@pytest.mark.parametrize(("pulse", "series"), CASES.values(), ids=CASES)
def test_a_pulse_is_subtracted_from_its_link(pulse, series):
    record = synthesised(pulse)
    # The formula's kink at the onset lies partly above the Nyquist frequency.
    np.testing.assert_allclose(record.links, -2 * np.outer(series, np.eye(6)[2]), atol=1e-4 * np.abs(series).max())
    assert not record.delayed.any()


def test_a_test_mass_also_reaches_the_reverse_link_with_its_delay():
    record = synthesised(CASES["kick"][0]._replace(channel=TEST_MASS))
    assert np.flatnonzero(record.links.any(axis=0)).tolist() == [pci_jax.LINKS.index("23")]
    np.testing.assert_array_equal(record.delayed, np.outer(record.links[:, 1], np.eye(6)[pci_jax.LINKS.index("32")]))


@pytest.mark.parametrize("pulse", [case[0] for case in CASES.values()], ids=CASES)
def test_a_terms_columns_are_the_derivatives_of_the_subtraction(pulse):
    step, bins = 1e-4, np.arange(1, 300)

    def spectrum(change):
        shape = tuple(np.add(pulse.shape, change[2:]))
        moved = pulse._replace(amplitude=pulse.amplitude * (1 + change[0]), time=pulse.time + change[1], shape=shape)
        return -np.asarray(pci_jax.to_fourier(synthesised(moved).links, DT))[bins]

    changes = step * np.eye(2 + len(pulse.shape))
    expected = np.stack([(spectrum(change) - spectrum(-change)) / (2 * step) for change in changes], axis=-1)
    columns = GlitchTerm(pulse, (1.0,) * len(changes), np.full(6, 8.3), SIZE, DT).columns(bins / (SIZE * DT))
    assert np.all(np.abs(columns - expected).max(axis=(0, 1)) < 1e-4 * np.abs(expected).max(axis=(0, 1)))


def test_a_kicks_echo_has_the_delay_of_the_reverse_link():
    pulse, delays, frequencies = (
        CASES["bump"][0]._replace(channel=TEST_MASS),
        np.linspace(8, 9, 6),
        np.arange(1, 300) / (SIZE * DT),
    )
    own, echo = map(pci_jax.LINKS.index, ("23", "32"))
    found, later = (
        GlitchTerm(each, (1.0,) * 3, delays, SIZE, DT).columns(frequencies)
        for each in (pulse, pulse._replace(time=pulse.time + delays[echo]))
    )
    np.testing.assert_allclose(found[:, echo], later[:, own], rtol=1e-9)
