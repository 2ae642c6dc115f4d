import tracemalloc

import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.links import NOMINAL_DELAY, YEAR
from pci_jax.instrument.trends import remove_trends
from pci_jax.io import record as records
from pci_jax.io.fingerprint import fingerprint
from pci_jax.io.pseudoranges import thin_pseudoranges
from pci_jax.io.record import Record, load, plan_decimation
from pci_jax.streams.decimation import decimate, lowpass_taps


@pytest.mark.parametrize("factor", [2, 3, 16, 61])
@pytest.mark.parametrize("edge", [0.05, 0.25, 0.4])
def test_filter_is_flat_and_lets_no_alias_through(factor, edge):
    response = np.abs(np.fft.fft(lowpass_taps(factor, edge / factor), 4000 * factor)).reshape(factor, 4000)
    images = response[:, : int(4000 * edge) + 1]
    assert np.abs(images[0] - 1).max() < 1e-10
    assert np.linalg.norm(images[1:], axis=0).max() < 1e-11


@pytest.mark.parametrize(("size", "length"), [(1000, 1000), (1003, 200), (998, 5), (40, 10)])
def test_streaming_matches_one_convolution(size, length):
    series = np.random.default_rng(0).normal(size=(size, 2))
    taps = lowpass_taps(5, 0.05)
    found = np.vstack(list(decimate(np.split(series, range(length, size, length)), taps, 5)))
    padded = np.pad(series, ((len(taps) // 2,) * 2, (0, 0)), constant_values=((0, np.nan), (0, 0)))
    expected = np.stack([np.convolve(column, taps, "valid")[::5] for column in padded.T], axis=1)
    assert found.shape == expected.shape
    assert np.isnan(found[np.isnan(expected)]).all()
    assert np.isnan(found[:, 0]).sum() <= np.isnan(expected[:, 0]).sum() + 1
    np.testing.assert_allclose(found[~np.isnan(found)], expected[~np.isnan(found)], rtol=0, atol=1e-14)


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(records, "MEMORY_SIZE", 2**15)
    monkeypatch.setattr(records, "WORKING_SIZE", 2**13)


def tones(size):
    """A weak tone under one 1e8 times louder that would alias onto it, with a gap."""

    def read(start, stop):
        k = np.arange(start, stop)[:, None]
        values = 1e-21 * np.sin(2 * np.pi * k / 1000 + np.arange(6)) + 1e-13 * np.sin(2 * np.pi * (k % 4) / 4 + 1)
        return np.where(k == 100_000, np.nan, values)

    return Record(size, 0.25, read, {"t0": 50.0, "warm_up": 100, "max_frequency": 1.2})


@pytest.mark.usefixtures("small_limits")
def test_decimated_record_keeps_its_stamps_in_bounded_memory():
    size = 2**20
    tracemalloc.start()
    measurement = load(tones(size), 0.006)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * size * 6 * 8
    assert (measurement.t0, measurement.dt, len(measurement.links), measurement.notes) == (50, 32, 2**13, ())
    assert 0.006 <= measurement.max_frequency <= 0.25 / measurement.dt
    error = measurement.links - 1e-21 * np.sin(2 * np.pi * np.arange(2**13)[:, None] * 128 / 1000 + np.arange(6))
    assert np.nanmax(np.abs(error[measurement.warm_up :])) < 1e-24
    gaps = np.flatnonzero(np.isnan(error[:, 0]))
    assert 100_000 // 128 in gaps
    assert len(gaps) < 60


@pytest.mark.usefixtures("small_limits")
def test_long_records_are_cut_down_with_a_note_or_refused():
    assert len(load(tones(2**15)).links) == 2**15
    measurement = load(tones(2**17))
    assert len(measurement.links) == 2**15
    assert "decimated by 4" in measurement.notes[0]
    with pytest.raises(InputError, match=r"end the band at or below 0\.398 Hz"):
        load(tones(2**17), 0.9)
    with pytest.raises(InputError, match="max_frequency is -1"):
        load(tones(100), -1.0)


@pytest.mark.parametrize("highest", [None, 1e-4, 6.3e-3, 0.05, 0.09])
def test_a_year_at_4_hz_keeps_its_duration(highest):
    size = round(4 * YEAR)
    factor, band = plan_decimation(size, 0.25, highest)
    assert size % factor == 0
    assert records.WORKING_SIZE / 2 < size / factor <= records.MEMORY_SIZE
    assert (highest or 0) <= band <= 0.4 / (0.25 * factor)


def test_detrending_keeps_the_digits_of_a_year_of_doppler():
    size = 40_000
    phase = np.linspace(0, 2 * np.pi, size, dtype=np.longdouble)[:, None] + np.arange(6)
    table = (1e7 * (1 + np.sin(phase) + 0.3 * np.cos(3 * phase))).astype(float)
    table[:50] = 0
    table[9000:9100] = np.nan
    remove_trends([table], 66, 50)
    assert np.isnan(table).sum() == 600
    good = ~np.isnan(table[:, 0]) & (np.arange(size) >= 50)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, size)[good], 66)
    polynomial = basis @ np.linalg.lstsq(basis, table[good])[0]
    # What fits cannot marginalise. Storing 2e7 Hz in float64 already rounds by up to 2e-9 Hz.
    assert np.std(table[good] - polynomial) < 1e-8
    assert np.abs(polynomial).max() < 1e-12 * 2e7


def flexing(times, drift=0.0):
    return NOMINAL_DELAY + 0.04 * np.sin(4 * np.pi * times[:, None] / YEAR + np.arange(6)) + drift * times[:, None]


def test_pseudoranges_of_a_year_are_unbiased_around_gaps():
    def read(start, stop):
        k = np.arange(start, stop)
        values = flexing(7 + 0.25 * k)
        values[k % 1000 < 170, 2] = np.nan
        return values

    found = thin_pseudoranges(read, round(4 * YEAR), 0.25, 7.0)
    assert len(found["pseudoranges"]) <= 4096
    np.testing.assert_allclose(found["pseudoranges"], flexing(found["pseudorange_times"]), rtol=0, atol=1e-11)


def test_ambiguous_pseudoranges_unwrap_under_drifting_clocks():
    found = thin_pseudoranges(
        lambda start, stop: flexing(20.0 * np.arange(start, stop), 5e-7) % 1e-3, 1_500_000, 20.0, 0.0, period=1e-3
    )
    periods = (found["pseudoranges"] - flexing(found["pseudorange_times"], 5e-7)) / 1e-3
    np.testing.assert_allclose(periods, np.broadcast_to(periods[0].round(), periods.shape), rtol=0, atol=1e-7)


@pytest.mark.parametrize("size", [1000, 2**27])
def test_fingerprint_follows_the_content(tmp_path, size):
    def made(name, position):
        with (tmp_path / name).open("wb") as file:
            file.truncate(size)
            file.seek(position)
            file.write(b"x")
        return fingerprint(tmp_path / name)

    assert made("a", 0) == made("b", 0)
    assert len({made("a", position) for position in (0, 500, size - 1, size - 2, size)}) == 5
