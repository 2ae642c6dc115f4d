"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import ast
import inspect
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import pytest

import pci_jax
from pci_jax.cli.main import parse

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
WITHOUT_COMPILATION = {DOCS / "input-formats.md"}
WITH_THEIR_OWN_FILES = {DOCS / "tutorial.md", DOCS / "ranging.md", DOCS / "simulation.md"}
"""The commands of other pages need the reader's files, and are only parsed."""


def fences(text, language=r"\w+"):
    return re.findall(rf"^```({language})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def python(text):
    return "\n".join(code for _, code in fences(text, "python"))


def commands(script):
    return [shlex.split(line, comments=True)[1:] for line in script.splitlines() if line.startswith("pci-jax ")]


def read(page):
    if page.suffix == ".ipynb":
        cells = nbformat.read(page, as_version=4).cells
        return "".join(f"```python\n{cell.source}\n```\n" for cell in cells if cell.cell_type == "code")
    return page.read_text("utf-8")


def each(pages, marks=lambda page: ()):
    cases = [pytest.param(page, id=str(page.relative_to(ROOT)), marks=marks(page)) for page in pages]
    return pytest.mark.parametrize("page", cases)


@each(
    [page for page in PAGES if python(read(page))],
    lambda page: () if page in WITHOUT_COMPILATION else (pytest.mark.slow, pytest.mark.long),
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """In order and in one namespace. Output that a page shows must be the real one, but for its numbers."""
    monkeypatch.chdir(tmp_path)
    namespace, output = {"__name__": __name__}, None
    for language, code in fences(read(page)):
        if language == "text" and output and "jax.distributed" not in code:
            assert set(wording(code)) - {"..."} <= set(wording(output))
        output = None
        if language == "python":
            with jax.numpy_rank_promotion("allow"):
                exec(compile(code, str(page), "exec"), namespace)
            output = capsys.readouterr().out
        elif language == "sh" and page in WITH_THEIR_OWN_FILES:
            for words in commands(code):
                output = subprocess.check_output([sys.executable, "-m", "pci_jax", *words], encoding="utf-8")


@pytest.mark.slow
@pytest.mark.long
def test_the_script_for_several_machines_runs(tmp_path):
    """With its blanks filled in for one process of two devices. test_devices.py compares several processes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    [script] = [code for _, code in fences(read(DOCS / "devices.md"), "text") if "jax.distributed" in code]
    script = script.replace('"FIRST_MACHINE:PORT"', f"{address!r}, coordinator_bind_address={address!r}")
    script = script.replace("num_processes=2", "num_processes=1").replace("RANK", "0")
    pci_jax.write_measurement(
        tmp_path / "year.h5", pci_jax.simulate(2e6, 50.0, seed=1, orbits=pci_jax.analytic_orbits(0, 2e6))
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    script = f"import jax, pci_jax\n{script}\nassert fit.draws['delays'].shape == (2, 1000, 6)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)


def wording(output):
    return [" ".join(re.sub(r"-?\d[\d.,]*(e[-+]\d+)?", "0", line).split()) for line in output.splitlines()]


@each(PAGES)
def test_examples_fit_the_interface(page):
    """Much cheaper than running them: their names are public, and their calls and options are accepted."""
    for _, script in fences(read(page), "sh"):
        assert all(callable(parse(words).run) for words in commands(script))
    for node in ast.walk(ast.parse(python(read(page)))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pci_jax"):
            assert node.module == "pci_jax" and {alias.name for alias in node.names} <= set(pci_jax.__all__)
        if name := public_name(node):
            assert name in pci_jax.__all__
        if isinstance(node, ast.Call) and (name := public_name(node.func)):
            keywords = {keyword.arg: None for keyword in node.keywords if keyword.arg}
            inspect.signature(getattr(pci_jax, name)).bind_partial(*node.args, **keywords)


def public_name(node):
    return node.attr if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "pci_jax" else None


@each(PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_name_with_an_example():
    names = []
    for page in (DOCS / "reference").glob("*.md"):
        for entry in read(page).split("\n::: pci_jax.")[1:]:
            names.append(entry.split()[0])
            elsewhere = [
                read(page.parent / target) for target in re.findall(r"^Example: .*\(([^)#]+)", entry, re.MULTILINE)
            ]
            assert re.search(rf"\b{names[-1]}\b", python("\n".join([entry, *elsewhere]))), names[-1]
    assert sorted(names) == sorted(pci_jax.__all__)


def test_every_function_describes_its_arguments():
    functions = {name: getattr(pci_jax, name) for name in pci_jax.__all__ if name.islower()}
    for name, function in functions.items():
        described = re.findall(r"^    \**(\w+): ", inspect.getdoc(function).partition("\nArgs:\n")[2], re.MULTILINE)
        assert described == list(inspect.signature(function).parameters), name


@pytest.mark.parametrize("name", ["Model", "Sampler", "Settings", "NoiseLevels"])
def test_help_explains_every_option(name):
    kind = getattr(pci_jax, name)
    assert [field for field in inspect.get_annotations(kind) if not re.search(rf"\b{field}\b", kind.__doc__)] == []


def test_the_promised_members_exist():
    rows = re.findall(r"^\| `(\w+)` \|(.*)\|$", read(DOCS / "api.md").split("## Promised members")[1], re.MULTILINE)
    assert rows
    for name, cell in rows:
        kind = getattr(pci_jax, name)
        assert set(re.findall(r"`(\w+)`", cell)) <= {*dir(kind), *inspect.get_annotations(kind)}, name


def test_troubleshooting_quotes_real_messages():
    trees = [ast.parse(read(path)) for path in (ROOT / "pci_jax").rglob("*.py")]
    strings = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    ours = read(DOCS / "troubleshooting.md").split("## Slow runs")[0]
    quotes = re.findall(r"^\| (?!Message|Warning)(.*?) \|", ours, re.MULTILINE)
    parts = [part.strip(" ,:") for quote in quotes for part in re.split("…|; ", quote)]
    assert parts and [part for part in parts if part not in strings] == []
