"""Noise that changes in time is followed, and steady noise is left alone."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import pci_jax
from pci_jax.fit.delays import model_delays
from pci_jax.streams.layout import Layout
from studies import bursts, calibration
from tests.fits import HOUR, ranging_problem, ranging_record

STEP = ((0.7 * HOUR, 1.0), (0.701 * HOUR, 3.0))
SWELL = ((0.0, 1.0), (0.5 * HOUR, 2.5), (HOUR, 1.0))


def test_steady_noise_is_left_alone_and_whitened():
    estimate = ranging_problem().estimate
    assert "noise_changes" not in estimate.findings
    frequencies = np.asarray(estimate.band.frequencies)[::500]
    rows, psd = estimate.whitening(frequencies), pci_jax.link_psd(frequencies, estimate.delays, pci_jax.NoiseLevels())
    assert np.abs(rows @ np.asarray(psd) @ rows.conj().mT - np.eye(3)).max() < 1e-3


def test_a_taper_is_no_change_of_the_noise():
    record, model = pci_jax.simulate(2e6, 50.0, seed=1), pci_jax.Model(taper=("hann2", 2), glitches=False)
    assert model_delays(record, Layout(narrow=(6e-3, 6.6e-3)), False, None, model).point.course is None


@pytest.mark.parametrize("loudness", [STEP, SWELL])
def test_the_course_is_followed_and_is_no_glitch(loudness):
    record = ranging_record(settings=pci_jax.Settings(loudness=loudness))
    estimate = model_delays(record, Layout(), True, None, pci_jax.Model())
    stretches, times = estimate.findings["noise_changes"], np.linspace(0, HOUR, 3000)
    true = np.interp(times, *np.transpose(loudness)) ** 2
    ratios = [
        np.median(each["relative_power"]) / true[(times > each["start"]) & (times < each["stop"])].mean()
        for each in stretches
    ]
    assert np.ptp(np.log(ratios)) < 0.3 and not estimate.findings["glitches"]
    assert any("The noise changes in time" in caveat for caveat in estimate.caveats)
    # Each second counts by the inverse of its noise's power.
    widening = estimate.errors / ranging_problem().estimate.errors
    assert widening == pytest.approx(np.mean(1 / true) ** -0.5, rel=0.1)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 4])
def test_a_burst_counts_against_the_noise_of_its_own_time(seed, monkeypatch):
    """The first lies in a quiet stretch, and the second in a loud one."""
    simulate, factors = pci_jax.simulate, []

    def spied(*arguments, settings, **options):
        factors.append(settings.loudness[1][1])
        return simulate(
            *arguments, settings=settings if len(factors) == 1 else replace(settings, loudness=()), **options
        )

    monkeypatch.setattr(pci_jax, "simulate", spied)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        widths = [bursts.draws(bursts.injection(seed)[0], seed)["strain"].std() for _ in range(2)]
    assert widths[0] / widths[1] == pytest.approx(factors[0], rel=0.25)


@pytest.mark.slow
@pytest.mark.long
def test_a_checkpoint_that_took_the_noise_to_be_steady_is_kept_and_not_continued(tmp_path):
    checkpoint, sampler = pci_jax.CheckpointFile(tmp_path / "checkpoint.npz", {}), pci_jax.Sampler()
    pci_jax.sample(ranging_problem(), sampler=sampler, checkpoint=checkpoint)
    before, problem = (
        checkpoint.load(),
        pci_jax.prepare_ranging(ranging_record(settings=pci_jax.Settings(loudness=STEP))),
    )
    with pytest.warns(pci_jax.FitWarning):
        fit = pci_jax.sample(problem, sampler=sampler, checkpoint=checkpoint)
    assert any("started anew" in message for message in fit.warnings) and before.keys() < checkpoint.load().keys()


@pytest.mark.slow
@pytest.mark.long
def test_a_loud_glitch_leaves_no_course_once_it_is_gone():
    summary = calibration.run(calibration.STUDIES["glitches"], 13)["summary"]
    assert max(glitch["snr"] for glitch in summary["glitches"]) > 1e4
    assert "noise_changes" not in summary and summary["warnings"] == []
