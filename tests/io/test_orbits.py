import h5py
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.links import EMITTER, RECEIVER, SPEED_OF_LIGHT
from pci_jax.instrument.orbits import ASTRONOMICAL_UNIT, proper_rate
from pci_jax.io.formats.lisaorbits import read_orbits
from pci_jax.io.read import read_measurement
from tests import peers


@pytest.fixture
def path(tmp_path):
    peers.write_orbits(tmp_path / "orbits.h5", 1e7)
    return tmp_path / "orbits.h5"


def test_the_constellation_stays_in_the_ecliptic(path):
    orbits = read_orbits(path)
    assert (orbits.t0, orbits.dt) == (0, peers.ORBIT_STEP)
    positions = np.asarray(orbits.positions)
    assert np.abs(positions.mean(axis=1)[:, 2]).max() < 1e-3 * ASTRONOMICAL_UNIT
    arms = np.linalg.norm(positions[:, RECEIVER] - positions[:, EMITTER], axis=-1)
    np.testing.assert_allclose(orbits.light_times, arms / SPEED_OF_LIGHT, rtol=1.2e-4)


@pytest.mark.parametrize(("version", "pole"), [("2.4.2", (0, 0, 1)), ("3.0.1", (0, -0.39777697, 0.91748214))])
def test_the_version_decides_the_axes(path, version, pole):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = version
        file["tcb/x"][0, 0] = pole
    np.testing.assert_allclose(read_orbits(path).positions[0, 0], (0, 0, 1), atol=1e-7)


def test_refusals(path, tmp_path):
    with pytest.raises(InputError, match="this is an orbit file"):
        read_measurement(path)
    for change, message in (
        (lambda file: file["tcb/ltt"].__setitem__(3, np.nan), "NaN"),
        (lambda file: file.pop("tcb/ltt"), "tcb/ltt of shape None"),
        (lambda file: file.attrs.update(version="4.0"), "version 4.0"),
        (lambda file: file.pop("tcb"), "no dataset tcb/x"),
    ):
        with h5py.File(path, "r+") as file:
            change(file)
        with pytest.raises(InputError, match=message):
            read_orbits(path)
    path.write_text("orbits")
    with pytest.raises(InputError, match="not an HDF5 file"):
        read_orbits(path)
    with pytest.raises(InputError, match="does not exist"):
        read_orbits(tmp_path / "none.h5")


@pytest.mark.parametrize("radius", [1.0, 1.3, None])
def test_proper_rate_is_that_of_lisaorbits(tmp_path, radius):
    import lisaorbits

    static = lisaorbits.StaticConstellation.from_armlengths(2.5e9, 2.5e9, 2.5e9)
    model = lisaorbits.KeplerianOrbits(a=radius * ASTRONOMICAL_UNIT) if radius else static
    model.write(str(tmp_path / "orbits.h5"), t0=0.0, dt=1e5, size=10)
    expected = np.diff(model.compute_tps_deviation(np.array([2e5, 5e5])), axis=0).mean() / 3e5
    assert proper_rate(read_orbits(tmp_path / "orbits.h5"), 2e5, 5e5) == pytest.approx(expected, abs=1e-12)
