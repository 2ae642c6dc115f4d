"""Each fault is named, and no other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import get_window

import pci_jax
from pci_jax.ranging.diagnosis import diagnose
from tests import fits


def with_zeros(links):
    links = links.copy()
    links[1000:1100] = 0
    return links


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda links: links[:, [0, 1, 2, 3, 5, 4]],
            "links are swapped: the series named 21 is link 32, the series named 32 is link 21.",
        ),
        (lambda links: links[:, [0, 3, 5, 1, 2, 4]], "links are swapped"),
        (
            lambda links: links[:, ::-1],
            "the samples run backward in time, or links are swapped: the series named 21 is link 12",
        ),
        (
            lambda links: links * [1, 1, -1, 1, 1, 1],
            "some links have the opposite sign: the series named 31 is minus link 31.",
        ),
        (lambda links: links * [1, 2.8e14, 1, 1, 1, 1], "links 23 are over 1e12 times"),
        (lambda links: links[::-1], "the samples run backward in time, or links"),
        (with_zeros, "100 samples, from sample 1000 on, were filled"),
    ],
)
def test_changed_links(change, cause):
    record = fits.ranging_record()
    assert diagnose(replace(record, links=change(record.links))).startswith(cause)


@pytest.mark.parametrize("window", [("tukey", 0.1), "hamming"])
def test_windowed_links_are_refused_before_any_fit(window):
    record = fits.ranging_record()
    with pytest.raises(pci_jax.InputError, match="the links fade"):
        pci_jax.estimate_delays(replace(record, links=record.links * get_window(window, len(record.links))[:, None]))


@pytest.mark.parametrize("dt", [2.0, 500.0, 0.05])
def test_a_wrong_sampling_interval(dt):
    assert "the sampling interval is about 0.5" in diagnose(pci_jax.Measurement(fits.ranging_record().links, dt))


def test_no_laser_noise():
    assert "they hold no laser noise" in diagnose(fits.ranging_record(settings=pci_jax.Settings(laser=0.0)))


def test_nothing_is_blamed_without_evidence():
    record = fits.ranging_record()
    assert diagnose(record) is None
    assert diagnose(replace(record, links=np.random.default_rng(0).normal(0, 1e-13, record.links.shape))) is None
    assert diagnose(pci_jax.Measurement(record.links[::4], 2.0)) is None
