import jax
import numpy as np
import pytest

from pci_jax.sources.galactic import binary_coordinates


@pytest.mark.parametrize("latitude", [-np.pi / 2, 0.0, 0.7])
def test_locate_inverts_parameters(latitude):
    coordinates, widths = binary_coordinates(6e-3, 1e-15, latitude, 0.0), np.array([1e-7, 1e-15, 3, 3])
    steps = np.random.default_rng(0).normal(size=(50, 4))
    values = jax.device_get(jax.jit(jax.vmap(coordinates.parameters))(steps * widths))
    np.testing.assert_allclose(np.asarray(coordinates.locate(values)) / widths, steps, atol=1e-9)


def test_the_opposite_pole_is_far_but_finite():
    values = {"f0": 6e-3, "fdot": 0.0, "ecliptic_latitude": -np.pi / 2, "ecliptic_longitude": 0.0}
    assert 1e6 < np.linalg.norm(binary_coordinates(6e-3, 0.0, np.pi / 2, 0.0).locate(values)) < np.inf
