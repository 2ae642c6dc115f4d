from dataclasses import replace

import numpy as np

from pci_jax.ranging.diagnosis import diagnose
from pci_jax.streams.frequency_plan import cut_turns
from tests import fits


def steered(slope):
    """Laser 1 turns by `slope` Hz/s at 1,730 s."""
    record = fits.ranging_record()
    times = record.dt * np.arange(len(record.links))[:, None]
    laser = np.maximum(times - [0, 0, 8.3, 0, 0, 8.3] - 1730, 0) * slope / 2.8e14
    return replace(record, links=record.links + laser * [-1, 0, 1, -1, 0, 1], detrended=True)


def test_a_turn_becomes_one_short_gap():
    missing = 0.5 * np.flatnonzero(np.isnan(cut_turns(steered(5.0)).links[:, 0]))
    assert 1300 < missing[0] < 1700 and 1770 < missing[-1] < 2200
    assert np.diff(missing).max() == 0.5


def test_laser_noise_alone_has_no_turn():
    record = steered(0.0)
    assert cut_turns(record) is record


def test_a_plan_that_goes_too_far_is_named():
    assert "as under a frequency plan" in diagnose(cut_turns(steered(100.0)))
