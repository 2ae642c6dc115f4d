import numpy as np
import pytest

import pci_jax
from pci_jax.streams.edges import edge_terms_needed

SIZE, DT, BINS = 2**15, 20.0, np.arange(3900, 4300)


def cut_delay_error(seed):
    """Fourier data of a delayed, then cut, unit white series, less those of the cut series delayed."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=4 * SIZE))
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(4 * SIZE, DT) * 8.3)
    series, delayed = np.fft.irfft(spectrum)[:SIZE], np.fft.irfft(spectrum * delay)[:SIZE]
    return (np.fft.rfft(delayed) - delay[::4] * np.fft.rfft(series))[BINS, None] / np.sqrt(SIZE)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def test_polynomials_take_edge_terms_below_the_noise():
    terms = edge_terms_needed(*BINS[[0, -1]] / (SIZE * DT), DT, 110.0)
    error = cut_delay_error(0)
    assert terms <= 8
    assert rms(error) > 1e-4
    assert rms(pci_jax.polynomial_edges(len(BINS), terms).remove(error)) < 1e-9


def test_polynomial_edges_are_a_least_squares_fit():
    streams = np.random.default_rng(0).normal(size=(50, 3, 2)) @ np.array([1, 1j])
    x = np.linspace(0, 1, 50)
    expected = streams - np.polynomial.polynomial.polyval(x, np.polynomial.polynomial.polyfit(x, streams, 3)).T
    edges = pci_jax.polynomial_edges(50, 4)
    np.testing.assert_allclose(edges.remove(streams), expected, atol=1e-12)
    assert edges.count == 46


@pytest.mark.parametrize("window, power, inflation", [("hann", 1, 35 / 18), ("hann2", 2, 2.6265), ("hann3", 3, 3.1673)])
def test_taper_is_a_window_in_time_that_keeps_its_share_of_the_bins(window, power, inflation):
    series = np.random.default_rng(1).normal(size=SIZE)
    shape = np.sin(np.pi * np.arange(SIZE) / SIZE) ** (2 * power)
    expected = np.fft.rfft(series * shape)[BINS, None] / np.sqrt(np.mean(shape**2) * inflation)
    edges = pci_jax.tapered_edges(len(BINS), window, 3)
    np.testing.assert_allclose(edges.remove(np.fft.rfft(series)[BINS, None])[3:-3], expected[3:-3], rtol=1e-4)
    assert edges.count == pytest.approx((len(BINS) - 6) / inflation, rel=1e-4)


def test_taper_removes_edge_terms():
    assert rms(pci_jax.tapered_edges(len(BINS), "hann2", 2).remove(cut_delay_error(2))) < 1e-11


@pytest.mark.parametrize("window, p0, message", [("nonsense", 2, "unknown window"), ("hann", 0, "p0 is 0")])
def test_bad_taper_is_refused(window, p0, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.tapered_edges(100, window, p0)
