import jax
import numpy as np
import pytest
from scipy.stats import gamma, kstest

from pci_jax.noise.gamma import draw_gamma


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_draws_have_the_gamma_distribution(dtype):
    shapes = np.array([0.3, 1, 3, 400, 1e6], dtype)
    draws = np.asarray(draw_gamma(jax.random.key(0), jax.numpy.tile(shapes, (50_000, 1))))
    assert draws.dtype == dtype
    for shape, column in zip(shapes, draws.T, strict=True):
        assert kstest(column.astype(float), gamma(float(shape)).cdf).pvalue > 1e-3


def test_an_impossible_shape_gives_nan_and_ends():
    assert np.isnan(draw_gamma(jax.random.key(0), jax.numpy.array([0, -1, np.nan, np.inf]))).all()
