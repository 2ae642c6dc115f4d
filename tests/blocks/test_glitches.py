"""The glitches as a block, beside a plain Fisher matrix and beside the fit that integrates them out."""

import functools
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import pci_jax
from pci_jax.simulation.arms import DEFAULT_DELAYS
from studies.bounds import nominal_weights
from studies.transients import glitch_links, kick

DURATION, DT, BAND = 20_000.0, 5.0, (1e-3, 0.06)
TIMES, ORBITS = np.arange(0, DURATION, DT), pci_jax.analytic_orbits(0.0, DURATION)
KICKS = [(1, 3e-19, 6003.0, 30.0), (5, -8e-19, 14_021.0, 20.0)]
"""Link, amplitude, onset and width."""
SAMPLER = pci_jax.Sampler(chains=2, warmup=100, draws=1500)


def kicked(link, amplitude, onset, width):
    return amplitude * glitch_links("test mass", link, partial(kick, onset, width), TIMES, DEFAULT_DELAYS)


@functools.cache
def record():
    plain = pci_jax.simulate(DURATION, DT, seed=1)
    return replace(plain, links=plain.links + sum(kicked(*each) for each in KICKS))


def fisher_errors(link, *values):
    """Of the amplitude and the onset, by finite differences in time. A step is differenced first, so that it ends."""
    frequencies = np.fft.rfftfreq(len(TIMES), DT)
    inside, slopes = (frequencies > BAND[0]) & (frequencies < BAND[1]), []
    for step in np.diag([1e-3 * values[0], 0.01, 0.01]):
        change = (kicked(link, *(values + step)) - kicked(link, *(values - step))) / (2 * step.sum())
        spectrum = np.asarray(pci_jax.to_fourier(np.diff(change, axis=0, prepend=0), DT))[inside]
        slopes.append(spectrum / -np.expm1(-2j * np.pi * frequencies[inside, None] * DT))
    weights = nominal_weights(frequencies[inside], np.asarray(DEFAULT_DELAYS), pci_jax.NoiseLevels())
    fisher = 2 * np.einsum("ifa,fab,jfb->ij", np.conj(slopes), weights, slopes).real
    scale = np.diag(fisher) ** -0.5
    return (scale * np.sqrt(np.diag(np.linalg.inv(fisher * np.outer(scale, scale)))))[:2]


def assert_right(fit):
    assert len(fit.summary["glitches"]) == 2
    for k, (entry, own) in enumerate(zip(fit.summary["glitches"], KICKS, strict=True)):
        assert entry["pulse"]["form"] == "step"
        for name, truth in zip(("amplitude", "time"), own[1:3], strict=True):
            assert abs(entry["pulse"][name]["mean"] - truth) < 4 * entry["pulse"][name]["sd"]
            assert fit.draws[f"glitch_{name}"][..., k].mean() == pytest.approx(
                entry["pulse"][name]["mean"], rel=1e-12, abs=0
            )


@pytest.mark.slow
def test_kicks_have_the_errors_of_their_fisher_matrix(tmp_path):
    fit = pci_jax.sample(pci_jax.prepare_fit(record(), [pci_jax.Glitches()], BAND), sampler=SAMPLER)
    assert_right(fit)
    assert fit.warnings == []
    for entry, own in zip(fit.summary["glitches"], KICKS, strict=True):
        found = [entry["pulse"][name]["sd"] for name in ("amplitude", "time")]
        np.testing.assert_allclose(found, fisher_errors(*own), rtol=0.15)
    pci_jax.write_results(tmp_path, fit)
    np.testing.assert_array_equal(pci_jax.read_results(tmp_path).draws["glitch_time"], fit.draws["glitch_time"])


class Burst(pci_jax.Source):
    """A faint wave on top of the first kick."""

    def __init__(self):
        self.amplitudes, self.bounded = {"strain": 1e-17}, {"arrival": (6040.0, 6060.0)}

    def templates(self, p, frequencies):
        plus = jnp.exp(-((frequencies / 6e-3) ** 2) - 2j * jnp.pi * frequencies * p["arrival"])
        return pci_jax.strain_links(ORBITS, frequencies, 6050.0, plus, 0.0, 0.5, 1.0)[..., None]


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pci_jax.FitWarning")
@pytest.mark.parametrize("model", [{}, {"exact": True}, {"covariance": "regression"}], ids=str)
def test_a_source_on_a_kick_is_as_uncertain_as_with_the_kick_integrated_out(model):
    def fit(*blocks):
        signal = pci_jax.Signal(Burst(), {"arrival": 6050.0})
        band = BAND[0], 0.015
        problem = pci_jax.prepare_fit(record(), [signal, *blocks], band, orbits=ORBITS, model=pci_jax.Model(**model))
        return pci_jax.sample(problem, sampler=replace(SAMPLER, draws=800))

    sampled, integrated = fit(pci_jax.Glitches()), fit()
    assert_right(sampled)
    for name in ("strain_real", "strain_imag"):
        ours, theirs = sampled.draws[name], integrated.draws[name]
        assert abs(ours.mean() - theirs.mean()) < 0.2 * theirs.std()
        assert ours.std() == pytest.approx(theirs.std(), rel=0.1, abs=0)


@pytest.mark.slow
@pytest.mark.long
def test_glitches_that_were_cleaned_away_are_listed_and_said_not_to_be_sampled():
    problem = pci_jax.prepare_fit(pci_jax.clean(record()).measurement(), [pci_jax.Glitches()], BAND)
    with pytest.warns(pci_jax.FitWarning, match="listed but not sampled"):
        fit = pci_jax.sample(problem, sampler=SAMPLER)
    assert len(fit.summary["glitches"]) == 2 and "glitch_time" not in fit.draws


def test_the_block_is_refused_without_the_search():
    with pytest.raises(pci_jax.InputError, match="does not look for them"):
        pci_jax.prepare_fit(record(), [pci_jax.Glitches()], BAND, model=pci_jax.Model(glitches=False))
