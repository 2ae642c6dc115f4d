import argparse
import re

import h5py
import numpy as np
import pytest

from pci_jax.cli import inspect
from pci_jax.instrument.links import LINKS
from tests import peers
from tests.io.twins import links, named


def parse(*words):
    parser = argparse.ArgumentParser()
    inspect.add_arguments(parser)
    return parser.parse_args(map(str, words))


@pytest.fixture
def inspected(capsys):
    def rows(*words):
        capsys.readouterr()
        inspect.run(parse(*words))
        return dict(re.split(r"\s{2,}", line, maxsplit=1) for line in capsys.readouterr().out.splitlines())

    return rows


def test_simulator_and_orbit_files(tmp_path, inspected):
    run = peers.simulate(tmp_path / "flexing", size=500, flexing=True, lock="N1-12")
    rows = inspected(run.path)
    assert rows["format"].startswith("lisainstrument")
    assert (rows["locking"], rows["gaps"]) == ("N1-12", "none")
    assert rows["length"].startswith("500 samples, 2.778 hours")
    assert "flexing" in rows["pseudoranges"]
    assert rows["for the delays"] == f"pci-jax range {run.path} --out DIR"
    assert f"--orbits {run.orbits}" in inspected(run.orbits)["to use it"]
    assert "constant" in inspected(peers.simulate(tmp_path / "constant", size=500).path)["pseudoranges"]


def test_plain_file_with_gaps(tmp_path, inspected):
    values = links()
    values[[0, 1, 70]] = np.nan
    np.savez(path := tmp_path / "my links.npz", **named(values), spare=values)
    rows = inspected(path, "--dt", 5)
    assert (rows["gaps"], rows["ignored"]) == ("2, with 3 samples (1.00%)", "'spare'")
    assert f"'{path}' --dt 5.0" in rows["for the delays"]
    assert inspected(path, "--dt", 5, "--unit", "Fractional")["series"].endswith("in fractional frequency")


def test_a_long_file_is_only_sampled(tmp_path, inspected):
    with h5py.File(tmp_path / "year.h5", "w") as file:
        for link, values in zip(LINKS, links(2**16).T, strict=True):
            file.create_dataset(link, (126_230_400,), float, chunks=(2**16,))[: 2**16] = values
    rows = inspected(tmp_path / "year.h5", "--dt", 0.25)
    assert rows["gaps"].endswith("(98.44%) in the 1.7% that was scanned; some were filled in by another tool")
    assert "decimation by 16" in rows["usable band"]
