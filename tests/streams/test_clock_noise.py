import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.streams.clock_noise import clock_noise

DT, SIZE = 10.0, 4000
TIMES = DT * np.arange(SIZE)
DELAYS = np.array([8.30, 8.35, 8.33, 8.33, 8.35, 8.30]) + 0.08 * np.sin(
    2 * np.pi * TIMES[:, None] / (SIZE * DT) + np.arange(6)
)


def noise(times, clock):
    return np.cos(2 * np.pi * (150 + 31 * clock) * times / (SIZE * DT) + clock)


def sidebands():
    direct = [noise(TIMES - DELAYS[:, link], EMITTER[link]) - noise(TIMES, RECEIVER[link]) for link in range(6)]
    return np.pad(np.stack(direct, 1), ((0, 0), (0, 6)))


def test_flexing_delays_give_the_clocks_to_a_thousandth():
    expected = np.stack([noise(TIMES, clock) for clock in range(3)], 1)
    assert np.abs(np.asarray(clock_noise(DELAYS, sidebands(), DT)) - expected).max() < 1e-3
    assert np.abs(np.asarray(clock_noise(DELAYS.mean(axis=0), sidebands(), DT)) - expected).max() > 2e-3


def test_the_gradient_matches_finite_differences():
    def power(delays):
        return (clock_noise(delays, sidebands(), DT) ** 2).mean()

    step = 1e-4 * np.arange(6)
    expected = (power(DELAYS[0] + step) - power(DELAYS[0] - step)) / 2
    assert float(jax.grad(power)(DELAYS[0]) @ step) == pytest.approx(float(expected), rel=1e-5)


def test_each_beatnote_gets_back_its_own_clocks_noise():
    offsets, clocks = np.linspace(-7e-8, 8e-8, 12), RECEIVER + EMITTER
    tables = np.stack([-offset * noise(TIMES, clock) for offset, clock in zip(offsets, clocks, strict=True)], 1)
    telemetry = {
        "sidebands": sidebands(),
        "beatnotes": (TIMES[[0, -1]], np.tile(offsets, (2, 1))),
        "pseudoranges": DELAYS,
    }
    clean = pci_jax.remove_clock_noise(pci_jax.Measurement(tables[:, :6], DT, delayed=tables[:, 6:], **telemetry))
    assert np.abs(np.hstack([clean.links, clean.delayed]) / offsets).max() < 1e-2


@pytest.mark.parametrize(("links", "first"), [([1], 0), ([1, 4], 0), ([0, 2, 5], 0), ([3], SIZE // 3)])
def test_missing_sidebands_come_from_the_other_links(links, first):
    delays, offsets = DELAYS.mean(axis=0), np.linspace(1e-8, 8e-8, 12)
    direct = np.stack([noise(TIMES - delays[k], EMITTER[k]) - noise(TIMES, RECEIVER[k]) for k in range(6)], 1)
    # Each link has lost a polynomial that was fitted to its own samples.
    direct[:, links] += 0.1 * TIMES[:, None] / TIMES[-1]
    direct[first:, links] = np.nan
    tables = np.stack([-offsets[k] * noise(TIMES, RECEIVER[k]) for k in range(6)], 1)
    record = pci_jax.Measurement(
        tables,
        DT,
        sidebands=np.pad(direct, ((0, 0), (0, 6))),
        beatnotes=(TIMES[[0, -1]], np.tile(offsets, (2, 1))),
        pseudoranges=np.tile(delays, (SIZE, 1)),
        detrended=True,
    )
    assert np.abs(pci_jax.remove_clock_noise(record).links / offsets[:6]).max() < 2e-2
