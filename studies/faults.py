"""Break the physics on purpose, one place at a time in a copy of the package, and see whether the quick tests notice."""

import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

from studies.runner import Row, collect, options, print_table

ROOT = Path(__file__).parents[1]


class Fault(NamedTuple):
    """A change of one module, and the tests that should fail for it. Both paths count from their top folder."""

    module: str
    right: str
    wrong: str
    tests: str


FAULTS = {
    "sign of a delay": Fault(
        "instrument/delays.py", "cis_pi(-2 * freq", "cis_pi(2 * freq", "projection/test_mixing.py"
    ),
    "order of two links": Fault(
        "instrument/links.py", '"13", "32", "21")', '"13", "21", "32")', "projection/test_mixing.py"
    ),
    "2 in the Fourier scale": Fault("instrument/fourier.py", "sqrt(2 * dt", "sqrt(dt", "instrument/test_fourier.py"),
    "2 in a bench's motion": Fault(
        "instrument/beatnotes.py", "test_mass) / 2", "test_mass)", "instrument/test_beatnotes.py"
    ),
    "2 in the test mass's noise": Fault(
        "instrument/noise.py", "((-2 * each, none)", "((-each, none)", "instrument/test_noise.py"
    ),
    "emission at the time of reception": Fault(
        "instrument/orbits.py",
        "orbits.positions, times[:, None] - light",
        "orbits.positions, times[:, None] - 0 * light",
        "instrument/test_orbits.py",
    ),
    "the basis's Jacobian": Fault(
        "projection/one_bin.py", " * reciprocal(rows.gram_determinant)", "", "projection/test_kernel.py"
    ),
    "the Doppler factor of a flexing delay": Fault(
        "streams/links.py", "change - rate * (", "change + rate * (", "streams/test_inpainting.py"
    ),
    "sign of the clock noise": Fault(
        "streams/clock_noise.py", "tables[:, column] += np", "tables[:, column] -= np", "streams/test_clock_noise.py"
    ),
    "a clock's rate in a frequency": Fault(
        "streams/synchronisation.py", "(1 + rates[", "(1 - rates[", "streams/test_synchronisation.py"
    ),
    "2 in the linear terms' pull": Fault(
        "streams/nuisance.py", "return 2 * (self", "return (self", "terms/test_linear.py"
    ),
    "the bench of a distant tilt": Fault(
        "terms/tilts.py", "(tuple(range(6)), REVERSE) * 2", "(tuple(range(6)),) * 4", "terms/test_tilts.py"
    ),
    "the delay of a kick's echo": Fault(
        "terms/glitches.py", "delays[REVERSE[channel.link]])", "delays[channel.link])", "terms/test_glitches.py"
    ),
    "degrees of freedom of Ψ's integral": Fault(
        "noise/subbands.py", "DEGREES - 2 * self.diagonal + self", "DEGREES - 2 + self", "noise/test_subbands.py"
    ),
    "sign of the polarisation": Fault(
        "sources/binary.py", "twist, phase = 2 *", "twist, phase = -2 *", "sources/test_spectrum.py"
    ),
    "2 in a chirp's phase": Fault(
        "sources/envelope.py", "fdot * elapsed / 2)", "fdot * elapsed)", "sources/test_spectrum.py"
    ),
    "the sky's Jacobian": Fault(
        "sources/galactic.py", "solid_angle = -2 *", "solid_angle = -1 *", "sources/test_coordinates.py"
    ),
    "sign of a binary's change of clock": Fault(
        "sources/galactic.py", "f0 - f0 * rate", "f0 + f0 * rate", "sources/test_coordinates.py"
    ),
    "a merger's Jacobian": Fault(
        "sources/mergers/coordinates.py",
        "inclination, 2 * jnp.log(distance)",
        "inclination, 3 * jnp.log(distance)",
        "sources/mergers",
    ),
    "2 in the delays' Fisher matrix": Fault(
        "ranging/gauss_newton.py", "return 2 * (parts @", "return (parts @", "ranging/test_gauss_newton.py"
    ),
}


def run(fault: Fault, _: int) -> Row:
    """The first quick test that fails, or None."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("pci_jax", "tests", "studies", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        module = Path(folder, "pci_jax", fault.module)
        module.write_text(module.read_text("utf-8").replace(fault.right, fault.wrong), "utf-8")
        command = [sys.executable, "-m", "pytest", "-x", "-q", "-m", "not slow", f"tests/{fault.tests}"]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if result.returncode > 1:
        raise RuntimeError(f"the tests did not run:\n{result.stdout}")
    return {"caught by": next(iter(re.findall(r"^(?:FAILED|ERROR) tests/(\S+)", result.stdout, re.MULTILINE)), None)}


def main() -> None:
    folder = options(__doc__, 1).out / "faults"
    rows = {name: collect(folder / name, partial(run, fault), 1)[0] for name, fault in FAULTS.items()}
    print_table(["Fault", "Caught by"], ([name, row["caught by"] or "NOTHING"] for name, row in rows.items()))
    sys.exit(not all(row["caught by"] for row in rows.values()))


if __name__ == "__main__":
    main()
