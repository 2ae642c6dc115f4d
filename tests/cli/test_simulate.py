import json

import h5py
import numpy as np
import pytest

from pci_jax.cli import main as cli
from pci_jax.errors import InputError
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.io.read import read_measurement
from pci_jax.simulation.arms import Drift
from pci_jax.simulation.settings import UNEQUAL_FACTORS, Settings
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC, Binary


def run(path, options=""):
    arguments = cli.parse(["simulate", "--out", str(path), "--seed", "3", *options.split()])
    arguments.run(arguments)
    with h5py.File(path) as file:
        return read_measurement(path), json.loads(file.attrs["truth"])


def test_the_default_is_the_papers_case(tmp_path, capsys):
    path = tmp_path / "year.h5"
    measurement, truth = run(path)
    assert (len(measurement.links) * measurement.dt, measurement.dt) == (YEAR, 50.0)
    assert measurement.orbits is not None
    assert truth["binaries"] == [HM_CNC._asdict()]
    assert "--band 0.0062 0.00624" in capsys.readouterr().out
    with pytest.raises(InputError, match="--overwrite"):
        run(path)


def test_options_reach_the_simulator(tmp_path):
    measurement, truth = run(
        tmp_path / "short.h5",
        "--duration 2e4 --dt 10 --t0 500 --oversampling 2 --lagrange-order 31 --gap 100 200 --laser 2 --unequal-noise "
        "--delays 8.1 8.2 8.3 8.4 8.5 8.6 --rates -1e-8 0 0 0 0 2e-8 --binary 5e-3 -1e-16 -0.5 1 1e-21 1 2 3",
    )
    delays = (8.1, 8.2, 8.3, 8.4, 8.5, 8.6)
    expected = simulate(
        2e4,
        10.0,
        seed=3,
        t0=500.0,
        delays=Drift(delays, (-1e-8, 0.0, 0.0, 0.0, 0.0, 2e-8)),
        binaries=[Binary(5e-3, -1e-16, -0.5, 1.0, 1e-21, 1.0, 2.0, 3.0)],
        noise=NoiseLevels(factors=UNEQUAL_FACTORS),
        settings=Settings(laser=2.0, lagrange_order=31, oversampling=2, gaps=((100.0, 200.0),)),
    )
    np.testing.assert_array_equal(measurement.links, expected.links)
    assert (measurement.time_lag, measurement.max_frequency) == (expected.time_lag, expected.max_frequency)
    assert tuple(truth["delays_at_middle"].values()) == delays


def test_flexing_noise_is_sent_to_the_range_command(tmp_path, capsys):
    measurement, truth = run(tmp_path / "noise.h5", "--duration 1e5 --no-binary --flexing")
    assert truth["binaries"] == []
    assert measurement.orbits is not None
    assert "pci-jax range" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [("--flexing --rates 0 0 0 0 0 0", "--flexing"), ("--flexing --duration nan", "finite"), ("--dt 100", "lower dt")],
)
def test_refusals_write_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path / "never.h5", options)
    assert not list(tmp_path.iterdir())
