import numpy as np
import pytest
import scipy.stats

from pci_jax.fit.residuals import residual_tests
from pci_jax.streams.edges import polynomial_edges, tapered_edges

MIXING = np.array([[1, 0, 0], [0.5j, 2, 0], [0.3, -1, 0.4]])


def noise(rng, bins):
    return (rng.normal(size=(bins, 3, 2)) @ [1, 1j]) @ MIXING.T


def plain(sizes):
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    return lambda rng: (noise(rng, len(blocks)) * (1 + blocks[:, None]), blocks, np.array(sizes, float))


def with_edges(rng):
    basis = np.asarray(EDGES.basis)
    streams = noise(rng, 400)
    return streams - basis @ (basis.T @ streams), np.zeros(400, int), np.array([EDGES.count])


def tapered(rng):
    streams = np.apply_along_axis(np.convolve, 0, noise(rng, 1000), np.asarray(TAPER.kernel), "valid")
    return np.pad(streams, ((2, 2), (0, 0))), np.zeros(1000, int), np.array([TAPER.count])


def gapped(rng):
    series = noise(rng, 1000)
    series[300:600] = 0
    return np.fft.fft(series, axis=0), np.zeros(1000, int), np.array([700.0])


EDGES, TAPER = polynomial_edges(400, 4), tapered_edges(1000)
CASES = {
    "one block": plain([1262]),
    "blocks": plain([400, 500, 450]),
    "edges": with_edges,
    "taper": tapered,
    "gap": gapped,
}


@pytest.mark.parametrize("case", CASES)
def test_p_values_are_uniform_on_noise(case):
    rng = np.random.default_rng(0)
    found = np.array([residual_tests(*CASES[case](rng)) for _ in range(1000)])
    assert scipy.stats.kstest(found, "uniform").pvalue.min() > 1e-3
    assert found.min() > 1e-6


def test_a_slope_fails_the_whiteness():
    streams, *rest = plain([1262])(np.random.default_rng(0))
    assert residual_tests(streams * np.sqrt(np.linspace(1, 2, 1262))[:, None], *rest).whiteness_p < 1e-6


def test_a_line_fails_the_gaussianity():
    streams, *rest = plain([1262])(np.random.default_rng(0))
    streams[700] += 10 * MIXING[:, 0]
    assert residual_tests(streams, *rest).gaussianity_p < 1e-6
