import pytest

import pci_jax
from pci_jax.ranging.widening import widened
from pci_jax.streams.layout import Layout
from tests import peers


@pytest.mark.parametrize(("lock", "wide"), [("six", False), ("N1-12", True), ("N4-32", True)])
def test_only_locked_lasers_widen_a_narrow_band(tmp_path, lock, wide):
    run = peers.simulate(tmp_path, lock=lock)
    record, layout = pci_jax.read_measurement(run.path), Layout(narrow=(6.0e-3, 6.4e-3), may_widen=True)
    assert (widened(record, layout, run.delays[None], None).wide is not None) == wide
    assert widened(record, layout._replace(may_widen=False), run.delays[None], None).wide is None
