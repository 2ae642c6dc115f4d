"""Other jobs, terminals, schedulers and a user's settings lose no fit."""

import fcntl
import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import time

import matplotlib
import pytest

from pci_jax import InputError, Sampler, write_report
from pci_jax.cli.main import main
from pci_jax.cli.options import claimed
from tests.cli.test_refusals import STORED, STORED_RUN
from tests.report.synthetic import synthetic_fit

RESUME = [*STORED_RUN, "--seed", "1", "--resume"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [("--chains 10000", "1,024 chains"), ("--draws 1000000000", "1,000,000 steps"), ("--warmup 99999999", "1,000,000")],
)
def test_too_many_draws_are_refused_at_once(tmp_path, capsys, monkeypatch, options, cause):
    monkeypatch.delattr("pci_jax.io.record.load")
    assert main(["range", str(STORED / "record.h5"), "--out", str(tmp_path / "a" / "b"), *options.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_counts_are_whole_numbers():
    with pytest.raises(InputError, match="whole numbers"):
        Sampler(draws=1e3)


def test_a_second_job_is_kept_out(tmp_path, capsys):
    with claimed(tmp_path):
        for options in ([], ["--overwrite"], ["--resume"]):
            assert main([*STORED_RUN, "--out", str(tmp_path), *options]) == 2
            assert "another run is working in" in capsys.readouterr().err


def test_without_locks_the_loser_does_not_resume_over_the_winner(tmp_path, capsys, monkeypatch):
    def lockless(*arguments):
        raise OSError(37, "No locks available")

    monkeypatch.setattr(fcntl, "flock", lockless)
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"provenance": {"options": {"seed": 2}, "fingerprints": {}}}))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main([*RESUME, "--out", str(tmp_path)]) == 2
    assert "results of another run" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_users_style_does_not_reach_the_plots(tmp_path):
    fit = synthetic_fit()
    with matplotlib.rc_context({"text.usetex": True, "font.family": "absent", "text.latex.preamble": r"\absent"}):
        assert len(write_report(tmp_path, fit)) == 4
        assert matplotlib.rcParams["text.usetex"]


def test_an_absent_device_and_a_link_to_nothing_are_named(tmp_path, capsys):
    (out := tmp_path / "out").symlink_to("unmounted")
    assert main([*STORED_RUN, "--out", str(out / "run")]) == 2
    assert "link to nothing" in capsys.readouterr().err
    command = [sys.executable, "-m", "pci_jax", "inspect", STORED / "record.h5"]
    result = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "absent"}, capture_output=True, text=True)
    assert result.returncode == 2 and "JAX_PLATFORMS is 'absent'" in result.stderr


def wait_for(path, process):
    while process.poll() is None and not path.exists():
        time.sleep(0.01)


@pytest.mark.slow
@pytest.mark.long
def test_a_job_is_terminated_then_resumed_with_a_damaged_cache_and_loses_its_terminal(tmp_path):
    out, cache = tmp_path / "out", tmp_path / "cache"
    command = [sys.executable, "-m", "pci_jax", *STORED_RUN, "--draws", "20000", "--out", str(out)]
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "MPLBACKEND": "module://a notebook's"}
    with subprocess.Popen(command, env=settings, stderr=subprocess.PIPE, text=True) as process:
        wait_for(out / "checkpoint.npz", process)
        process.terminate()
        assert "--resume" in process.communicate()[1]
    assert process.returncode == 143

    entries = list(cache.glob("jit__sweep_chain-*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    ours, theirs = pty.openpty()
    with subprocess.Popen([*command, "--resume"], env=settings, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        os.read(ours, 1)
        os.close(ours)
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 0
    assert (out / "report.html").exists()
    assert entries and all(entry.stat().st_size > 100 for entry in entries)
