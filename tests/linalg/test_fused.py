import jax
import mpmath
import numpy as np
import pytest

from pci_jax.linalg.fused import cis_pi, inverse_root, log, reciprocal, sinc


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("function", "twin"), [(reciprocal, np.reciprocal), (inverse_root, lambda x: x**-0.5), (log, np.log)]
)
def test_a_few_roundings_over_the_whole_range(dtype, function, twin):
    info = np.finfo(dtype)
    x = np.concatenate([np.geomspace(1e3 * info.tiny, 1e-3 * info.max, 5000), np.linspace(0.5, 4, 5000)]).astype(dtype)
    found = jax.jit(function)(x)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, twin(x.astype(float)), rtol=4 * info.eps)


def test_logarithm_of_other_numbers():
    assert np.isnan(jax.jit(log)(np.array([0, -1, np.inf, np.nan]))).all()


def test_sine_keeps_its_relative_accuracy_near_its_zeros():
    x = np.concatenate([np.linspace(-3, 3, 241), np.arange(-3, 4) + 1e-13, [1e6 + 0.3]])
    cosine, sine = jax.jit(cis_pi)(x)
    np.testing.assert_allclose(sine, [float(mpmath.sinpi(each)) for each in x], rtol=1e-15)
    np.testing.assert_allclose(cosine, [float(mpmath.cospi(each)) for each in x], rtol=0, atol=5e-16)


def test_sinc_and_its_curvature_at_zero():
    x = np.linspace(-3, 3, 241)
    np.testing.assert_allclose(jax.jit(sinc)(x), np.sinc(x), rtol=0, atol=1e-15)
    assert jax.jit(jax.grad(jax.grad(sinc)))(0.0) == pytest.approx(-(np.pi**2) / 3, rel=1e-14)
