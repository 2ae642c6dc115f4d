import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pci_jax.blocks.sky_modes import binary_sky, sky_modes, unresolved, weight_estimates
from pci_jax.sources.sky import direction

FRAME = Rotation.from_rotvec([0.4, -0.9, 0.3]).as_matrix()
IMAGES = direction(np.array([0.5, -0.5, 0.5]), 0.8 + np.array([0, 0, np.pi / 2])) @ FRAME


def draws_in(which):
    x, y, z = np.moveaxis(IMAGES[which] + 0.03 * np.random.default_rng(0).normal(size=(*which.shape, 3)), -1, 0)
    angles = {"ecliptic_latitude": np.arctan2(z, np.hypot(x, y)), "ecliptic_longitude": np.arctan2(y, x)}
    return angles | dict.fromkeys(("time", "distance_mpc", "inclination"), 1.0 * which)


def test_modes_are_listed_from_the_heaviest():
    which = np.random.default_rng(1).choice(3, (4, 500), p=[0.3, 0.1, 0.6])
    labels, modes = sky_modes(FRAME, IMAGES[0], draws_in(which))
    np.testing.assert_array_equal(labels, np.array([1, 2, 0])[which])
    for mode, image in zip(modes, (2, 0, 1), strict=True):
        assert mode["weight"] == np.mean(which == image) and mode["time"] == image
        assert direction(mode["ecliptic_latitude"], mode["ecliptic_longitude"]) @ IMAGES[image] > np.cos(0.01)
        assert mode["radius"] == pytest.approx(0.03 * 2.146, rel=0.15)
    assert max(estimate["rhat"] for estimate in weight_estimates(labels)) < 1.01


def test_a_chain_that_keeps_to_one_mode_fails_the_check():
    which = np.random.default_rng(1).choice(2, (4, 500))
    which[0] = 0
    assert (
        max(estimate["rhat"] for estimate in weight_estimates(sky_modes(FRAME, IMAGES[0], draws_in(which))[0])) > 1.05
    )


def test_a_binarys_modes_are_the_hills_of_its_draws():
    def modes_of(draws):
        return binary_sky(draws | dict.fromkeys(("f0", "fdot", "amplitude"), draws["time"]))

    which = np.random.default_rng(1).choice(3, (4, 500), p=[0.3, 0.1, 0.6])
    labels, modes = modes_of(draws_in(which))
    np.testing.assert_array_equal(labels, np.array([1, 2, 0])[which])
    assert [mode["f0"] for mode in modes] == [2, 0, 1] and "3 modes" in unresolved(modes)
    assert not unresolved(modes_of(draws_in(0 * which))[1])
    ring = draws_in(which) | {
        "ecliptic_latitude": 0.0 * which,
        "ecliptic_longitude": np.linspace(0, 4, 2000).reshape(4, -1),
    }
    assert "its one mode" in unresolved(modes_of(ring)[1])
