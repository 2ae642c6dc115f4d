"""What a process may lack: JAX's 64-bit mode, and a home that can be written."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import pci_jax
from tests import fits

F, DELAYS, LINKS, MATRICES = np.linspace(1e-3, 1e-2, 40), np.full(6, 8.3), np.ones((40, 6)), np.eye(3)[None]
CALLS = {
    "aet": (F, DELAYS),
    "analytic_orbits": (0.0, 1e5),
    "circular_amplitudes": (pci_jax.HM_CNC,),
    "clock_noise": (DELAYS, np.ones((40, 12)), 1.0),
    "covariance_regression": (jax.numpy.eye(3, dtype=complex), jax.numpy.asarray(LINKS)),
    "eigh3": (MATRICES,),
    "generalised_snr": (F, DELAYS, LINKS, LINKS),
    "laser_psd": (F,),
    "link_psd": (F, DELAYS, pci_jax.NoiseLevels()),
    "orthogonalise": (LINKS[:1, :3], MATRICES),
    "polynomial_edges": (40, 3),
    "resample": (LINKS, F),
    "tapered_edges": (40,),
    "tilt_noise": (LINKS[:4], DELAYS, np.ones((40, 12)), 1.0),
    "to_fourier": (LINKS, 1.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_function_rounds_to_float32_unasked(name):
    with jax.enable_x64(False), pytest.raises(pci_jax.InputError, match="32-bit mode"):
        getattr(pci_jax, name)(*CALLS[name])


@pytest.mark.slow
def test_nor_does_an_object_that_was_unpickled_in_32_bit_mode():
    problem = fits.ranging_problem()
    stored = pickle.dumps(problem)
    with jax.enable_x64(False):
        rounded = pickle.loads(stored)
    for mode in (False, True):
        with jax.enable_x64(mode):
            with pytest.raises(pci_jax.InputError, match="float32"):
                rounded.estimate.band.streams(jax.numpy.asarray(problem.estimate.coefficients))
            with pytest.raises(pci_jax.InputError, match="float32"):
                rounded.posterior.parameters(rounded.posterior.initial_position)


@pytest.mark.slow
def test_a_summary_needs_no_cache(tmp_path):
    (home := tmp_path / "home").write_text("a file, in which no folder can be made")
    code = "import os; from pci_jax.samplers.convergence import import_arviz; import_arviz().rhat; "
    code += "print(os.environ['XDG_CACHE_HOME'])"
    environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    output = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True, text=True)
    assert output.stdout.strip() == str(home)
