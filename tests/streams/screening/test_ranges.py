"""Faults in pseudoranges and clocks that are written down here in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.links import EMITTER, RECEIVER, SPEED_OF_LIGHT, YEAR
from pci_jax.instrument.measurement import Measurement
from pci_jax.streams.screening.faults import sentences
from pci_jax.streams.screening.ranges import screen_pseudoranges

METRE, SIZE = 1 / SPEED_OF_LIGHT, 4000


def flight(duration=8000.0, seed=0, reset=lambda t: 0.0):
    """Each link holds a slow wave at its receiver's stamps. `reset` gives what the three clocks gain."""
    rng, stamps = np.random.default_rng(seed), np.arange(SIZE) * duration / SIZE
    walk = 1e-13 * duration / SIZE * np.fft.irfft(np.fft.rfft(rng.normal(size=(3, SIZE))) * pink(), SIZE).cumsum(1)

    def offsets(t):
        smooth = np.array([-0.4, 0.1, 0.3]) + np.array([5e-8, 6e-7, -4e-7]) * t[:, None]
        return smooth + np.transpose([np.interp(t, stamps, own) for own in walk]) + reset(t[:, None])

    ranges, links = np.empty((2, SIZE, 6))
    for link, phase in enumerate([0, 2, 4, 4, 2, 0]):
        t = stamps
        for _ in range(4):
            t = stamps - offsets(t)[:, RECEIVER[link]]
        light = 8.33 + 0.04 * np.sin(2 * np.pi * t / YEAR + phase)
        ranges[:, link] = light + offsets(t)[:, RECEIVER[link]] - offsets(t - light)[:, EMITTER[link]]
        links[:, link] = np.sin(2 * np.pi * 200 * t / duration + link)
    noise = rng.normal(0, 0.5 * METRE if duration < 1e5 else 0.06 * METRE, ranges.shape)
    contacts = np.array([0, duration])
    clocks = Clocks(correlations=offsets(contacts), correlation_times=contacts)
    return Measurement(links, duration / SIZE, pseudoranges=ranges + noise, clocks=clocks)


def pink():
    """Flicker noise with an Allan deviation near 1."""
    return np.append(0, (np.arange(1, SIZE // 2 + 1) * 2.8 / SIZE) ** -0.5)


def changed(record, link, change):
    return replace(record, pseudoranges=record.pseudoranges + np.where(np.arange(6) == link, change[:, None], 0))


def screened(record):
    result, faults = screen_pseudoranges(record)
    return result, sentences(faults)


@pytest.mark.parametrize("duration", [8000.0, 86_400.0, YEAR / 4, 2 * YEAR])
def test_noise_gaps_and_the_clocks_walk_are_no_faults(duration):
    for seed in range(5):
        record = flight(duration, seed)
        record.pseudoranges[1000:1040] = record.pseudoranges[3000:3003] = np.nan
        assert screened(record) == (record, ())


@pytest.mark.parametrize(
    ("duration", "link", "first", "metres"),
    [(8000.0, 1, 2600, 20), (8000.0, 3, 700, -1.5), (8000.0, 5, 3950, 3e5), (YEAR / 4, 0, 1500, 5)],
)
def test_a_jump_is_taken_out_on_the_side_away_from_the_middle(duration, link, first, metres):
    record, after = flight(duration), np.arange(SIZE) >= first
    result, (warning,) = screened(changed(record, link, metres * METRE * (1.0 * after - after[SIZE // 2])))
    assert np.quantile(np.abs(result.pseudoranges - record.pseudoranges)[:, link], 0.998) < 0.4 * METRE
    assert warning.startswith(f"The ranging bias of link {['12', '23', '31', '13', '32', '21'][link]} jumps")
    assert float(warning.split("time stamp ")[1].split()[0]) == pytest.approx(first * record.dt, abs=5 * record.dt)


def test_spikes_are_left_out():
    spikes = np.zeros(SIZE)
    spikes[[0, 500, 501, 1700, SIZE - 1]] = METRE * np.array([1e5, 30, -1e8, 10, 50])
    result, (warning,) = screened(changed(flight(), 2, spikes))
    assert np.argwhere(np.isnan(result.pseudoranges)).tolist() == [[k, 2] for k in np.flatnonzero(spikes)]
    assert warning.startswith("Faulty pseudoranges of link 31: stray values at time stamps 0 s, 1000–1002 s, 3400 s")


def test_a_pseudorange_that_sticks_for_most_of_the_record():
    record = flight()
    record.pseudoranges[900:, 4] = record.pseudoranges[900, 4]
    result, (warning,) = screened(record)
    assert np.isnan(result.pseudoranges).sum(axis=0).tolist() == [0, 0, 0, 0, SIZE - 900, 0]
    assert warning.startswith("Faulty pseudoranges of link 32: stuck or silent at time stamps 1800–7998 s")


def test_constant_delays_without_noise_are_not_stuck():
    record = replace(flight(), pseudoranges=np.full((SIZE, 6), 8.3))
    assert screened(record) == (record, ())


def test_a_bias_that_wanders_costs_its_link_the_pseudoranges():
    result, (warning,) = screened(changed(flight(), 0, 10 * METRE * np.sin(np.arange(SIZE) / 100)))
    assert np.isnan(result.pseudoranges).mean(axis=0).tolist() == [1, 0, 0, 0, 0, 0]
    assert warning.startswith("Faulty pseudoranges of link 12: wandering")


@pytest.mark.parametrize(
    ("time", "jumps", "rate", "bias"),
    [
        (5200, [0, -0.4, 0], 0, 0),
        (2000, [3.3, 0, 0], 0, 0),
        (6000, [0, 0, 2e-7], 0, 0),
        (5200, [0, 0.5, 0], 1e-7, 0),
        (2000, [0, 0, 0.5], -1e-7, 0),
        (5200, [0.2, 0, -1.0], 0, 0),
        (5200, [0, 0, 0.3], 0, 20),
    ],
)
def test_a_reset_record_is_put_on_the_clocks_of_its_middle(time, jumps, rate, bias):
    def gains(t):
        return np.array(jumps) + rate * (t - time) * np.not_equal(jumps, 0)

    record = flight(reset=lambda t: (t > time) * gains(t))
    expected = flight(reset=lambda t: (time < 4000) * gains(t))
    record = changed(record, 0, bias * METRE * (np.arange(SIZE) * record.dt > time))
    record.links[time // 2 - 20 : time // 2 + 20] = record.pseudoranges[time // 2 - 20 : time // 2 + 20] = np.nan
    result, (warning, *others) = screened(record)

    assert [f"spacecraft {k + 1} jumps" in warning for k in range(3)] == [jump != 0 for jump in jumps]
    assert [other[:34] for other in others] == ["The ranging bias of link 12 jumps "] * bool(bias)
    rows = np.rint(result.pseudorange_times / result.dt).astype(int)
    assert np.nanmax(np.abs(result.pseudoranges - expected.pseudoranges[rows])) < 0.7 * METRE
    assert np.nanmax(np.abs(result.links - expected.links)) < 2e-7 and np.isnan(result.links).mean() < 0.05
    np.testing.assert_allclose(result.clocks.correlations, expected.clocks.correlations, rtol=0, atol=1e-6)
