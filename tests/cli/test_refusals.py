"""What a command refuses, it refuses in one line and before the slow steps."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import jax
import numpy as np
import pytest

from pci_jax.cli import main as entry
from pci_jax.cli.inputs import read_inputs
from pci_jax.cli.main import main, parse
from pci_jax.instrument.links import LINKS
from pci_jax.io import record
from tests.io.twins import links, named

STORED = Path(__file__).parents[1] / "io" / "data" / "format-1-fit"
STORED_RUN = ["range", str(STORED / "record.h5"), "--chains", "2", "--warmup", "30", "--draws", "70"]


def unreachable(*arguments, **options):
    raise AssertionError("the refusal came too late")


@pytest.fixture
def refused(capsys, monkeypatch, tmp_path):
    """Run a command that must stop before it loads any record, and return its message."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(record, "load", unreachable)

    def message(*words, status=2):
        assert main([*words, "--out", "out"]) == status
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--band 0.02 0.01", "is reversed"),
        ("--band 0.01 0.01", "is empty"),
        ("--band 6.2 6.24", "did you mean 0.0062 0.00624"),
        ("--band 0.01 0.02 --orbits orbits.h5", "the orbits cover 0 to 300 s"),
        ("--band 0.01 0.02 --basis math:cos", "fails with TypeError"),
        ("--band 0.01 0.02 --basis jax.numpy:outer", "returns the shape (5, 6)"),
    ],
)
def test_options_that_do_not_suit_a_year_at_4_hz(refused, options, cause):
    with h5py.File("year.h5", "w") as file:
        for link, values in zip(LINKS, links(2**16).T, strict=True):
            file.create_dataset(link, (126_230_400,), float, chunks=(2**16,))[: 2**16] = values
    with h5py.File("orbits.h5", "w") as file:
        file.attrs.update(version="2.4", t0=0.0, dt=100.0)
        file["tcb/x"], file["tcb/ltt"] = np.arange(36.0).reshape(4, 3, 3), np.ones((4, 6))
    assert cause in refused("infer", "year.h5", "--dt", "0.25", *options.split())
    assert not Path("out").exists()


def test_a_long_record_serves_every_band_that_fits_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "MEMORY_SIZE", 2**10)
    np.savez(path := tmp_path / "long.npz", **named(links(2**12)), dt=1.0)
    measurement, _ = read_inputs(parse(["range", str(path), "--band", "0.01", "0.09", "--out", "unused"]))
    assert (measurement.dt, measurement.max_frequency) == (4.0, 0.1)


def test_a_stored_checkpoint_is_kept_unless_its_own_command_resumes_it(refused):
    Path("out").mkdir()
    checkpoint = Path(shutil.copy(STORED / "checkpoint.npz", "out"))
    assert "continue it with --resume" in refused(*STORED_RUN, "--seed", "1")
    assert "another run: seed was 1, not 2. " in refused(*STORED_RUN, "--seed", "2", "--resume")
    with pytest.raises(AssertionError, match="too late"):
        refused(*STORED_RUN, "--seed", "1", "--resume")
    assert checkpoint.read_bytes() == (STORED / "checkpoint.npz").read_bytes()
    checkpoint.write_bytes(checkpoint.read_bytes()[:1000])
    assert "damaged" in refused(*STORED_RUN, "--seed", "1", "--resume")


def test_a_result_that_appears_during_the_ranging_is_kept(tmp_path, monkeypatch, capsys):
    def other_run(*arguments, **options):
        (tmp_path / "summary.json").write_text("theirs")

    monkeypatch.setattr("pci_jax.fit.prepare.prepare_binary", other_run)
    assert main(["infer", str(STORED / "record.h5"), "--band", "0.01", "0.08", "--out", str(tmp_path)]) == 2
    assert "already holds summary.json" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


def test_a_directory_without_permission(refused, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert "cannot be written to" in refused(*STORED_RUN, status=1)


def test_a_terminal_without_greek_letters():
    command = [sys.executable, "-m", "pci_jax", "infer", "--help"]
    output = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True, check=True)
    assert rb"\u03a8" in output.stdout


def test_compiled_code_is_kept_apart_for_each_kind_of_processor(tmp_path, monkeypatch):
    settings, folders = {"jax_compilation_cache_dir": None}, []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for text in ("cpu MHz : 2100\nflags : avx2", "cpu MHz : 3400\nflags : avx2", "flags : avx2 avx512f"):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "read_text", lambda path, text=text: text)
            patch.setattr(jax, "config", SimpleNamespace(values=dict.fromkeys(settings), update=settings.__setitem__))
            patch.setattr(entry, "gc", SimpleNamespace(set_threshold=lambda count: None, freeze=lambda: None))
            entry._configure_process()
        folders.append(Path(settings["jax_compilation_cache_dir"]))
    assert folders[0] == folders[1] != folders[2]
    assert folders[0].parent == tmp_path / "pci-jax"
