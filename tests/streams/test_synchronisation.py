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


def test_a_frequency_that_a_fast_clock_reads_low_comes_back_whole():
    rate, times, waves = 1e-6, 10.0 * np.arange(4000), 1 + np.arange(6) / 10

    def links(tcb):
        return 1e-13 * np.cos(2 * np.pi * 0.01 * np.outer(tcb, waves))

    contacts = np.linspace(0, times[-1], 400)
    clocks = pci_jax.Clocks(
        correlations=np.outer(rate * contacts, np.ones(3)), correlation_times=contacts, correlation_sd=0.0
    )
    record = pci_jax.Measurement(links(times / (1 + rate)) / (1 + rate), 10.0, clocks=clocks)
    gains = np.nansum((found := synchronise(record).links) * links(times), 0) / np.nansum(found**2, 0)
    np.testing.assert_allclose(gains, 1, rtol=0, atol=0.1 * rate)
