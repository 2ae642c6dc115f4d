import subprocess
import sys

import pytest

CODE = """
import sys, jax, numpy
if sys.argv[1] == "first":
    import ripplegw
jax.config.update("jax_enable_x64", True)
from pci_jax.sources.mergers.phenomd import imr_phenom_d
values = dict(mass_1=1e6, mass_2=4e5, spin_1=0.6, spin_2=-0.2, distance_mpc=1e4, inclination=0.5, phase=1.0)
print(jax.jit(imr_phenom_d)(values, numpy.geomspace(1e-4, 2e-2, 9))[0].tolist())
assert sys.argv[1] != "first" or sys.modules["ripplegw"] is ripplegw
"""


@pytest.mark.slow
@pytest.mark.long
def test_importing_ripplegw_before_64_bit_mode_changes_nothing():
    first, last = (subprocess.check_output([sys.executable, "-c", CODE, order]) for order in ("first", "last"))
    assert first == last
