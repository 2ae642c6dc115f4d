import os
import subprocess
import sys
from pathlib import Path

import pytest

import pci_jax
from pci_jax.cli.main import main


def python(code):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=environment
    ).stdout


def test_help_imports_no_jax():
    code = "import sys, contextlib\nfrom pci_jax.cli.main import main\nwith contextlib.suppress(SystemExit): main(['--help'])"
    output = python(code + "\nprint(sorted({'jax', 'numpyro', 'scipy', 'matplotlib'} & set(sys.modules)))")
    assert "reproduce" in output
    assert output.endswith("[]\n")


def test_importing_changes_no_global_state_and_float32_is_refused():
    output = python(
        "import jax, numpyro, numpy\n"
        "before = dict(jax.config.values), numpy.geterr()\n"
        "from pci_jax import *\n"
        "print(all(jax.config.values[k] == v for k, v in before[0].items()), numpy.geterr() == before[1])\n"
        "try: null_basis([1e-3], [8.3] * 6)\n"
        "except InputError as error: print(error)"
    )
    assert output.startswith("True True\n")
    assert "jax_enable_x64" in output


def test_every_public_name_is_documented():
    text = "".join(page.read_text("utf-8") for page in (Path(__file__).parents[2] / "docs" / "reference").glob("*.md"))
    assert [name for name in pci_jax.__all__ if f"pci_jax.{name}" not in text] == []


def test_a_refusal_is_one_message_and_status_2(tmp_path, capsys):
    assert main(["range", str(tmp_path / "absent.h5"), "--out", str(tmp_path / "out")]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert not (tmp_path / "out").exists()


def test_negative_numbers_in_scientific_notation_are_values(tmp_path, capsys):
    assert main(["infer", __file__, "--band", "1", "2", "--fdot", "1e-14", "-1e-14", "--out", str(tmp_path)]) == 2
    assert "no range of chirps" in capsys.readouterr().err


@pytest.mark.parametrize("seed", ["-1", "x"])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--seed", seed])
