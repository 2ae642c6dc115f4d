import jax
import numpy as np
import pytest

from pci_jax.sources.galactic import GalacticBinary, binary_coordinates


@pytest.mark.parametrize("latitude", [-np.pi / 2, 0.0, 0.7])
def test_locate_inverts_parameters(latitude):
    coordinates, widths = binary_coordinates(6e-3, 1e-15, latitude, 0.0), np.array([1e-7, 1e-15, 3, 3])
    steps = np.random.default_rng(0).normal(size=(50, 4))
    values = jax.device_get(jax.jit(jax.vmap(coordinates.parameters))(steps * widths))
    np.testing.assert_allclose(np.asarray(coordinates.locate(values)) / widths, steps, atol=1e-9)


def test_the_opposite_pole_is_far_but_finite():
    values = {"f0": 6e-3, "fdot": 0.0, "ecliptic_latitude": -np.pi / 2, "ecliptic_longitude": 0.0}
    assert 1e6 < np.linalg.norm(binary_coordinates(6e-3, 0.0, np.pi / 2, 0.0).locate(values)) < np.inf


def test_a_retimed_binary_has_the_same_phase_at_the_same_instant():
    draws, (offset, rate, drift) = {"f0": 6e-3, "fdot": 7e-16, "phase": 1.0}, (0.3, 2e-8, -1e-15)
    stamps = np.linspace(0, 3e7, 7)

    def phase(values, elapsed):
        return np.pi * (2 * values["f0"] + values["fdot"] * elapsed) * elapsed - values["phase"]

    true, retimed = (
        stamps + offset + rate * stamps + drift * stamps**2 / 2,
        GalacticBinary(None).retimed(draws, offset, rate, drift),
    )
    assert np.abs(phase(draws, true) - phase(draws, stamps)).min() > 1e-2
    np.testing.assert_allclose(phase(retimed, true), phase(draws, stamps), rtol=0, atol=1e-4)


def test_the_default_prior_is_uniform_in_solid_angle():
    coordinates = binary_coordinates(6e-3, 0.0, 0.7, 2.0)

    def equal_area(offsets):
        values = coordinates.parameters(jax.numpy.asarray(offsets))
        return jax.numpy.stack([jax.numpy.sin(values["ecliptic_latitude"]), values["ecliptic_longitude"]])

    for offsets in np.random.default_rng(0).normal(size=(5, 4)):
        slopes = [(equal_area(offsets + step) - equal_area(offsets - step)) / 2e-6 for step in 1e-6 * np.eye(4)[2:]]
        assert coordinates.log_jacobian(jax.numpy.asarray(offsets), ()) == pytest.approx(
            np.linalg.slogdet(slopes)[1], abs=1e-6
        )
