import h5py
import numpy as np

import pci_jax
from pci_jax.streams.synchronisation import synchronise
from tests import fits, peers


def test_a_wave_stamped_in_proper_time_comes_back_on_tcb(tmp_path):
    """Against lisagwresponse's own response in both frames."""
    options = {"size": 4000, "flexing": True, "proper_time": True, "complete": True, "telemetry_downsampling": 1000}
    run = peers.simulate(tmp_path, source=peers.BINARY, noises=(), **options)
    with h5py.File(tmp_path / "response.h5") as file:
        expected = file["tcb/y"][400:4200]
    record = pci_jax.read_measurement(run.path)
    before, after = (
        np.abs(each.links[100:-100] - expected).max() / expected.max()
        for each in (record, synchronise(record, orbits=pci_jax.read_orbits(run.orbits)))
    )
    assert before > 5e-5
    assert after < 2e-6


def test_a_record_on_one_clock_is_left_alone():
    record = fits.ranging_record()
    assert synchronise(record) is record
