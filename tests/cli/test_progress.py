import logging
import os
import sys
import threading
from pathlib import Path

from pci_jax.cli import main, progress


def test_steps_are_named_and_a_silence_is_broken(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.05)
    stream, spoken = sys.stderr, threading.Event()
    monkeypatch.setattr(progress._Watched, "flush", lambda self: spoken.set(), raising=False)
    with progress.narrated():
        logging.getLogger("pci_jax.ranging").info("a step")
        spoken.clear()
        assert spoken.wait(60)
    assert sys.stderr is stream
    assert [line.split(",")[0] for line in capsys.readouterr().err.splitlines()][:2] == ["a step", "  still working"]


def test_a_cache_that_cannot_be_written_is_replaced(tmp_path, monkeypatch):
    (home := tmp_path / "home").write_text("a file, in which no folder can be made")
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(home)})
    folder = main._cache_folder()
    assert folder.parent == Path(os.environ["XDG_CACHE_HOME"]) != home
    assert folder.parent.is_dir() and os.environ["MPLCONFIGDIR"].startswith(str(folder.parent))
