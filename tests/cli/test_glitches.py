"""Whether a command asks for the glitch search."""

import shutil
from pathlib import Path

import pytest

from pci_jax.cli.main import main
from pci_jax.errors import InputError

STORED = Path(__file__).parents[1] / "io" / "data" / "format-1-fit"
RANGE = ["range", str(STORED / "record.h5"), *["--seed", "1", "--chains", "2", "--warmup", "30", "--draws", "70"]]
INFER = ["infer", str(STORED / "record.h5"), "--band", "0.01", "0.1"]


@pytest.fixture
def searched(monkeypatch):
    asked = []

    def note(*_, model, **options):
        asked.append(model.glitches)
        raise InputError("enough")

    for name in ("prepare.prepare_ranging", "prepare.prepare_binary"):
        monkeypatch.setattr(f"pci_jax.fit.{name}", note)
    return asked


@pytest.mark.parametrize("command", [RANGE, INFER], ids=["range", "infer"])
def test_the_flag_switches_the_search_off(command, searched, tmp_path):
    for flags in ([], ["--no-glitches"]):
        main([*command, "--out", str(tmp_path), *flags])
    assert searched == [True, False]


def test_a_checkpoint_from_before_the_search_resumes_without_it(searched, tmp_path):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    main([*RANGE, "--out", str(tmp_path), "--resume"])
    assert searched == [False]
