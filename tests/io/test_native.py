import dataclasses
import json
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.clocks import Clocks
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
        file.attrs["format_version"] = 4
    with pytest.raises(InputError, match=r"format version 4.*upgrade"):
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


def test_noise_shapes_and_clocks_come_back(tmp_path):
    noise = NoiseLevels(
        readout_knee=0.01, acceleration_knees=(1e-3, 1e-2, 1e-4), gains=np.arange(1.0, 21).reshape(2, 10)
    )
    for epoch in (None, 0.0):
        written = dataclasses.replace(full(), noise=noise, breaks=(200.0,), clocks=Clocks(proper_epoch=epoch))
        write_measurement(tmp_path / "m.h5", written, overwrite=True)
        record = read_measurement(tmp_path / "m.h5")
        jax.tree.map(np.testing.assert_array_equal, record.noise, noise)
        assert (record.clocks.proper_epoch, record.breaks) == (epoch, (200.0,))


def test_format_2_still_opens(tmp_path):
    write_measurement(path := tmp_path / "m.h5", dataclasses.replace(full(), clocks=Clocks(noisy=False)))
    with h5py.File(path, "r+") as file:
        noise = {name: level for name, level in json.loads(file.attrs["noise"]).items() if "knee" not in name}
        del noise["gains"]
        file.attrs.update(format_version=2, noise=json.dumps(noise))
    record = read_measurement(path)
    assert (record.noise, record.clocks.noisy, record.clocks.proper_epoch) == (full().noise, False, None)


@pytest.mark.parametrize(
    "name", ["pseudoranges", "pseudorange_times", "orbits/positions", "clocks/correlations", "beatnotes/offsets"]
)
def test_a_side_series_of_1e12_rows_is_refused(tmp_path, name):
    clocks = Clocks(correlations=np.zeros((1, 3)), correlation_times=np.zeros(1))
    record = dataclasses.replace(full(), clocks=clocks, beatnotes=(np.zeros(1), np.zeros((1, 12))))
    write_measurement(path := tmp_path / "m.h5", record)
    with h5py.File(path, "r+") as file:
        file.create_dataset(name, (10**12, *file.pop(name).shape[1:]), float, chunks=True)
    with pytest.raises(InputError, match=rf"{name} .*1000000000000.*(8,388,608 rows|16,777,216 times)"):
        read_measurement(path)
