import dataclasses
import json
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import Orbits
from pci_jax.io.read import read_measurement
from pci_jax.io.write import write_measurement


def full():
    """What data/format-1.h5 holds. Later releases must still read that file, so never write it again."""
    links = np.arange(48.0).reshape(8, 6) / 7e14
    links[5] = np.nan
    tables = (np.arange(36.0).reshape(4, 3, 3), np.arange(24.0).reshape(4, 6))
    return Measurement(
        links,
        20.0,
        t0=100.0,
        delayed=-links / 3,
        pseudoranges=8 + np.arange(12).reshape(2, 6) / 70,
        pseudorange_times=np.array([110.0, 210.0]),
        warm_up=2,
        time_lag=4.5,
        max_frequency=0.01,
        noise=NoiseLevels(1e-12, 2e-15, (1.0, 2.0, 3.0, 4.0, 5.0, 6.0), 3e-15, 4e-12, 5e-12, 6e-12),
        detrended=True,
        orbits=Orbits(0.0, 1000.0, *map(jax.numpy.asarray, tables)),
        notes=("A note on τ.",),
    )


def assert_same(found, expected):
    for field in dataclasses.fields(Measurement):
        jax.tree.map(np.testing.assert_array_equal, getattr(found, field.name), getattr(expected, field.name))


@pytest.mark.parametrize(
    "make",
    [full, lambda: Measurement(full().links, 1.0), lambda: Measurement(full().links, 1.0, pseudoranges=full().links)],
)
def test_round_trip(tmp_path, make):
    write_measurement(tmp_path / "m.h5", make(), truth={"delays": np.ones(2)})
    assert_same(read_measurement(tmp_path / "m.h5"), make())
    with h5py.File(tmp_path / "m.h5") as file:
        assert json.loads(file.attrs["truth"]) == {"delays": [1, 1]}


def test_format_1_still_opens():
    assert_same(read_measurement(Path(__file__).parent / "data" / "format-1.h5"), full())


def test_refusals(tmp_path):
    path = tmp_path / "m.h5"
    with pytest.raises(InputError, match="JSON"):
        write_measurement(path, full(), truth={"a": object()})
    write_measurement(path, full())
    with pytest.raises(InputError, match="already exists"):
        write_measurement(path, full())
    write_measurement(path, full(), overwrite=True)
    with h5py.File(path, "r+") as file:
        del file["links"]
    with pytest.raises(InputError, match="damaged"):
        read_measurement(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match=r"format version 3.*upgrade"):
        read_measurement(path)


def test_a_file_that_is_still_being_written_is_refused(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    path = tmp_path / "busy.h5"
    with h5py.File(path, "w") as file:
        file["links"] = np.zeros((8, 6))
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="still writing"):
            read_measurement(path)
