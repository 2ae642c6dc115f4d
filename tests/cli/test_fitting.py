"""The fitting commands, from a file to the files that they write."""

import errno
import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import arviz
import numpy as np
import pytest

import pci_jax
from pci_jax.cli.main import main
from pci_jax.samplers import chains
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.sources.angles import contiguous_angles
from tests import fits, peers
from tests.widths import assert_recovered, delay_bound

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    path = tmp_path_factory.mktemp("record") / "record.h5"
    pci_jax.write_measurement(path, fits.ranging_record())
    return path


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("pci_jax.report.html.write_report", lambda *args, **options: [])


def ranging(record, out, *options):
    return ["range", str(record), "--out", str(out), "--seed", "1", "--quiet", *options]


def delay_draws(out):
    return arviz.from_netcdf(out / "posterior.nc")["posterior"]["delays"].values


@pytest.mark.arviz
def test_range_writes_what_the_interface_promises(record, tmp_path, capsys):
    assert main(ranging(record, tmp_path)) == 0
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert (summary["format_version"], summary["warnings"], "source" in summary) == (1, [], False)
    assert summary["provenance"]["seed"] == 1
    assert summary["provenance"]["version"] == pci_jax.__version__
    assert summary["provenance"]["fingerprints"]["file"]
    assert summary["diagnostics"]["max_rhat"] < 1.01
    assert_recovered(summary["delays"].values(), DEFAULT_DELAYS, 1.15 * delay_bound(fits.ranging_problem().estimate))
    data = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert list(data["posterior"]["link"].values) == list(pci_jax.LINKS)
    assert not data["sample_stats"]["diverging"].values.any()
    np.testing.assert_array_equal(delay_draws(tmp_path), fits.ranging_fit().draws["delays"])
    assert "length 12" in capsys.readouterr().out
    assert {"report.html", "spectra.png"} <= {path.name for path in tmp_path.iterdir()}
    assert not (tmp_path / "checkpoint.npz").exists()

    before = (tmp_path / "summary.json").read_bytes()
    assert main(ranging(record, tmp_path)) == main(ranging(record, tmp_path, "--resume")) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "summary.json").read_bytes() == before


@pytest.mark.usefixtures("no_plots")
def test_resume_after_ctrl_c(record, tmp_path, monkeypatch, capsys):
    advance, calls = chains.advance_chains, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(chains, "advance_chains", interrupted)
    assert main(ranging(record, tmp_path)) == 130
    assert "--resume" in capsys.readouterr().err
    assert main(ranging(record, tmp_path)) == 2
    assert main(ranging(record, tmp_path, "--resume", "--seed", "2")) == 2
    assert "seed was 1, not 2" in capsys.readouterr().err
    assert main(ranging(record, tmp_path, "--resume")) == 0
    assert len(calls) == 1 + 1300 // chains.STRETCH
    np.testing.assert_array_equal(delay_draws(tmp_path), fits.ranging_fit().draws["delays"])


@pytest.mark.usefixtures("no_plots")
def test_resume_after_a_full_disk(record, tmp_path, monkeypatch, capsys):
    def full(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert main(ranging(record, tmp_path)) == 1
    assert "--resume" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]
    assert main(ranging(record, tmp_path, "--resume")) == 0
    np.testing.assert_array_equal(delay_draws(tmp_path), fits.ranging_fit().draws["delays"])


@pytest.mark.long
@pytest.mark.usefixtures("no_plots")
def test_resume_after_a_kill_in_a_process_that_reuses_compiled_code(record, tmp_path):
    expected, out, log = fits.ranging_fit().draws["delays"], tmp_path / "out", tmp_path / "log"
    command = [sys.executable, "-m", "pci_jax", *ranging(record, out)]
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stderr=errors, env=os.environ | {"JAX_LOG_COMPILES": "1"}) as process,
    ):
        while process.poll() is None and not (out / "checkpoint.npz").exists():
            time.sleep(0.01)
        process.kill()
    assert not (out / "summary.json").exists()
    assert "cache hit for 'jit__sweep_chain'" in log.read_text()
    assert main(ranging(record, out, "--resume")) == 0
    np.testing.assert_array_equal(delay_draws(out), expected)


@pytest.mark.usefixtures("no_plots")
def test_short_chains_and_wrong_units_are_reported_loudly(tmp_path, capsys):
    record = fits.ranging_record()
    pci_jax.write_measurement(tmp_path / "loud.h5", replace(record, links=record.links * 1e3))
    assert main(ranging(tmp_path / "loud.h5", tmp_path / "out", "--draws", "20", "--delay-order", "0")) == 0
    errors = capsys.readouterr().err
    assert "WARNING: NOT CONVERGED" in errors
    assert "WARNING: LASER NOISE MAY BE LEFT IN" in errors
    verdict = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))["verdict"]
    assert verdict == {"converged": False, "laser_noise_removed": False}


@pytest.mark.usefixtures("no_plots")
@pytest.mark.long
def test_infer_on_a_file_from_lisainstrument(tmp_path):
    source = peers.BINARY | {"f0": 1.7e-3, "fdot": 1e-17, "amplitude": 1.5e-21}
    written = peers.simulate(tmp_path, size=262_144, dt=100.0, source=source, seed=1)
    arguments = ["--orbits", str(written.orbits), "--band", "1.68e-3", "1.72e-3", "--out", str(tmp_path / "out")]
    assert main(["infer", str(written.path), *arguments]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))
    posterior = arviz.from_netcdf(tmp_path / "out" / "posterior.nc")["posterior"]
    truth = contiguous_angles(source, {name: posterior[name].values for name in source})
    truth |= dict(zip(pci_jax.LINKS, written.delays, strict=True))
    entries = summary["delays"] | summary["source"]
    assert entries.keys() == truth.keys()
    largest = dict.fromkeys(pci_jax.LINKS, 1e-7) | {
        "f0": 0.2 / 26_214_400,
        "fdot": 1e-15,
        "amplitude": 0.3 * source["amplitude"],
    }
    assert_recovered(entries.values(), [truth[name] for name in entries], [largest.get(name, 0.8) for name in entries])
    assert summary["warnings"] == []
