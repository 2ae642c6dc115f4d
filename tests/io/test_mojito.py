import h5py
import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import LINKS
from pci_jax.io.formats.lisaorbits import to_ecliptic
from tests import peers
from tests.io.twins import links

SIZE, DT, T0, CARRIER = 300, 2.5, 200_000.0, 2.816e14


@pytest.fixture
def mojito(tmp_path):
    """A file, and the Keplerian orbits whose positions it holds in equatorial axes."""
    peers.write_orbits(tmp_path / "orbits.h5", 200_000)
    orbits = pci_jax.read_orbits(tmp_path / "orbits.h5")
    with h5py.File(path := tmp_path / "l1.h5", "w") as file:
        file.attrs.update(pipeline_name="test", laser_frequency=CARRIER)
        sampling = {
            "tdis": (T0, DT, SIZE),
            "ltts": (T0 - 100, 10.0, 200),
            "orbits": (0.0, orbits.dt, len(orbits.positions)),
        }
        for group, values in sampling.items():
            file.create_group(f"{group}/sampling").attrs.update(dict(zip(("t0", "dt", "size"), values, strict=True)))
        file["tdis/eta_flags"] = np.isin(np.arange(SIZE), [40, 41]).astype(np.int8)
        for k, link in enumerate(LINKS):
            file[f"tdis/eta_{link}"], file[f"ltts/ltt_{link}"] = (
                links(SIZE)[:, k] * CARRIER,
                8.3 + 1e-7 * np.arange(-10, 190),
            )
        for k in range(3):
            file[f"orbits/sc_position_{k + 1}"] = np.asarray(orbits.positions)[:, k] @ to_ecliptic(np.eye(3)).T
    return path, orbits


def test_all_of_the_file_is_read(mojito):
    path, orbits = mojito
    record, expected = pci_jax.read_measurement(path), links(SIZE)
    expected[40:42] = np.nan
    assert (record.t0, record.dt, record.notes) == (T0, DT, ())
    np.testing.assert_allclose(record.links, expected, rtol=1e-15)
    np.testing.assert_allclose(record.pseudoranges[:, 0], 8.3 + 1e-8 * (record.pseudorange_times - T0), rtol=1e-15)
    assert record.pseudorange_times[[0, -1]].tolist() == [T0, T0 + 740]
    np.testing.assert_allclose(record.orbits.positions, orbits.positions, rtol=0, atol=1e-3)
    # The Sun's Shapiro delay, which the positions alone do not give, is 50 m.
    np.testing.assert_allclose(record.orbits.light_times, orbits.light_times, rtol=0, atol=2e-7)


def test_positions_in_ecliptic_axes_are_not_turned(mojito):
    path, orbits = mojito
    with h5py.File(path, "r+") as file:
        for k in range(3):
            file[f"orbits/sc_position_{k + 1}"][...] = orbits.positions[:, k]
    np.testing.assert_array_equal(pci_jax.read_measurement(path).orbits.positions, orbits.positions)


def delete(path, *names):
    with h5py.File(path, "r+") as file:
        for name in names:
            del file[name]


def test_absent_links_and_light_times_are_nan(mojito):
    delete(mojito[0], "tdis/eta_12", "tdis/eta_21", "ltts/ltt_12")
    record = pci_jax.read_measurement(mojito[0])
    assert np.isnan(record.links).all(axis=0).tolist() == [link in ("12", "21") for link in LINKS]
    assert np.isnan(record.pseudoranges).any(axis=0).tolist() == [link == "12" for link in LINKS]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([f"tdis/eta_{link}" for link in LINKS], "TDI combinations only"),
        ([f"tdis/eta_{link}" for link in LINKS[:3]], "eta_32, tdis/eta_21 only, but 4 or more"),
        (["orbits/sc_position_2"], "sc_position_2 is missing"),
    ],
)
def test_missing_datasets_are_named(mojito, names, cause):
    delete(mojito[0], *names)
    with pytest.raises(pci_jax.InputError, match=cause):
        pci_jax.read_measurement(mojito[0])
