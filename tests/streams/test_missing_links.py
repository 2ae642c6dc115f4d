"""Five and four links, against bounds from the null space of the links that are left."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.linalg

import pci_jax
from pci_jax.fit.missing_links import link_warnings
from pci_jax.instrument.links import EMITTER, LINKS, RECEIVER
from pci_jax.projection.subsets import leading_rows, restricted_rows
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.coverage import choose_link_sets, longest_stretch
from pci_jax.streams.plain import plain_mixing
from pci_jax.streams.unmeasured import find_unmeasured

DELAYS = np.asarray(DEFAULT_DELAYS)
NOISE = pci_jax.NoiseLevels(factors=(1.0, 2.0, 0.5, 1.0, 3.0, 1.0), test_mass=2e-15, backlink=3e-12)
SIZE, BAND = 8000, (5e-3, 0.2)
ALL = tuple(range(6))


def without(*names):
    return tuple(k for k, link in enumerate(LINKS) if link not in names)


def cut(record, *outages):
    links = record.links.copy()
    for link, start, stop in outages:
        links[round(start * len(links)) : round(stop * len(links)), LINKS.index(link)] = np.nan
    return replace(record, links=links)


def precisions(frequencies, used, delays=DELAYS, noise=NOISE):
    """(bins, 6, 6): V (V† S V)⁻¹ V†, where V spans what the lasers leave of the links that are used."""
    used, result = list(used), np.zeros((len(frequencies), 6, 6), complex)
    psds = np.asarray(pci_jax.link_psd(frequencies, delays, noise))
    for k, (mixing, psd) in enumerate(zip(plain_mixing(frequencies, delays), psds, strict=True)):
        null = scipy.linalg.null_space(mixing[used].conj().T)
        result[k][np.ix_(used, used)] = null @ np.linalg.solve(
            null.conj().T @ psd[np.ix_(used, used)] @ null, null.conj().T
        )
    return result


@functools.cache
def delay_information(used):
    """Of the whole record, with three independent lasers."""
    f = np.arange(BAND[0] * SIZE, BAND[1] * SIZE) / SIZE
    phasors = np.exp(-2j * np.pi * np.outer(f, DELAYS))
    beams = phasors.conj()[:, :, None] * phasors[:, None, :] * np.equal.outer(EMITTER, EMITTER)
    weights = (2 * np.pi * f) ** 2 * np.asarray(pci_jax.laser_psd(f))
    return 2 * np.einsum("f,fab,fab->ab", weights, beams, precisions(f, used)).real


@functools.cache
def whole():
    return pci_jax.simulate(SIZE, 1.0, seed=3, noise=NOISE)


@pytest.mark.parametrize("absent", [("23",), ("21",), ("13", "31"), ("12", "13"), ("12", "32"), ("23", "31")])
def test_the_rows_of_fewer_links_are_white_and_complete(absent):
    f = np.geomspace(2e-4, 1, 40)
    values, axes = np.linalg.eigh(precisions(f, ALL))
    rows = np.moveaxis((axes[..., 3:] * np.sqrt(values[:, None, 3:])).conj().mT, 0, -1)
    used, expected = without(*absent), precisions(f, without(*absent))
    scale = np.abs(expected).max(axis=(1, 2), keepdims=True)
    aligned = leading_rows(rows, used)
    assert not aligned[len(used) - 3 :].any()
    for found in (aligned, restricted_rows(rows, used), restricted_rows(leading_rows(rows, without(absent[0])), used)):
        np.testing.assert_allclose(np.einsum("saf,sbf->fab", found.conj(), found) / scale, expected / scale, atol=1e-7)


def test_each_sample_is_served_by_all_the_links_that_it_has():
    record = cut(whole(), ("23", 0.2, 0.4), ("12", 0.3, 0.5), *((link, 0.7, 0.8) for link in ("13", "31", "21")))
    sets, owners = choose_link_sets(record, 20)
    at = {0.1: ALL, 0.199: without("23"), 0.25: without("23"), 0.35: without("12", "23"), 0.45: without("12"), 0.9: ALL}
    assert {time: sets[owners[round(time * SIZE)]] for time in at} == at
    assert len(sets) == 4
    assert longest_stretch(record, 10**6) == slice(0, 1600)


def test_ragged_edges_of_a_common_gap_and_a_stray_nan_make_no_further_set():
    links = np.random.default_rng(0).normal(size=(200_000, 6))
    for start in range(1000, 199_000, 500):
        links[start : start + 50], links[start - 5 : start, 1] = np.nan, np.nan
    links[300, 2] = np.nan
    assert choose_link_sets(pci_jax.Measurement(links, 1.0), 20) == ([ALL], None)


def test_a_spacecraft_that_records_no_laser_cannot_be_timed():
    links = whole().links.copy()
    links[:, LINKS.index("21")] *= 1e-7
    shift = 1.0 * np.equal(RECEIVER, 1) - np.equal(EMITTER, 1)
    for record, count in ((whole(), 1), (replace(whole(), links=links), 2)):
        found = find_unmeasured(record, without("23"), DELAYS)
        moved = np.asarray(found.held(jax.numpy.asarray(DELAYS + 1e-5 * shift)[None]))[0] - DELAYS
        assert found.count == count
        np.testing.assert_allclose(moved, 1e-5 * shift * (np.arange(6) != 1) * (count == 1), atol=1e-14)


def test_two_equal_arms_do_not_measure_their_common_length():
    equal, drift = np.full(6, 8.3), np.outer([0, 1], [0.01, 0, 0, 0, 0, 0.01])
    cases = ((equal, None), (equal, drift), (DELAYS, None))
    found = [find_unmeasured(whole(), without("23", "32"), *case) for case in cases]
    assert [each.count for each in found] == [3, 2, 2]
    f, shift = np.array([0.01, 0.07]), np.isin(LINKS, ["21", "31"]) / 2**0.5
    assert np.linalg.norm(found[0].axes[:3] @ shift) == pytest.approx(1)
    weights = precisions(f, without("23", "32"), equal)
    assert np.abs(weights @ plain_mixing(f, equal + 0.1 * shift)).max() < 1e-10 * np.abs(weights).max()


@pytest.mark.parametrize(
    ("outages", "shares"),
    [
        ([("31", 0, 1)], {without("31"): 1}),
        pytest.param([("12", 0, 1), ("21", 0, 1)], {without("12", "21"): 1}, marks=pytest.mark.long),
        pytest.param([("12", 0, 1), ("23", 0, 1)], {without("12", "23"): 1}, marks=pytest.mark.long),
        pytest.param([("13", 0.3, 1)], {ALL: 0.3, without("13"): 0.7}, marks=pytest.mark.long),
        pytest.param(
            [("13", 0, 0.5), ("32", 0.5, 1)], {without("13"): 0.5, without("32"): 0.5}, marks=pytest.mark.long
        ),
        pytest.param(
            [("13", 0, 1), ("32", 0.5, 1)], {without("13"): 0.5, without("13", "32"): 0.5}, marks=pytest.mark.long
        ),
    ],
)
def test_the_delays_reach_the_bound_of_the_links_that_are_there(outages, shares):
    record = cut(whole(), *outages)
    estimate = pci_jax.estimate_delays(record, BAND)
    information = sum(share * delay_information(used) for used, share in shares.items())
    known = np.diag(information) > 0
    assert estimate.converged
    assert estimate.measured.tolist() == known.tolist()
    assert estimate.residual_to_floor == pytest.approx(1, abs=0.08)
    bounds = np.sqrt(np.diag(np.linalg.inv(information[np.ix_(known, known)])))
    np.testing.assert_allclose(estimate.errors[known], bounds, rtol=0.12)
    assert np.abs((estimate.delays - DELAYS) / estimate.errors)[known].max() < 4
    assert all(
        any(f"Link {link} is missing" in text for text in link_warnings(estimate, record)) for link, *_ in outages
    )


@pytest.mark.long
def test_gaps_on_one_link_cost_the_other_five_nothing():
    gaps = [("23", start, start + 0.001) for start in np.linspace(0.05, 0.95, 20)]
    flaky, dead = (pci_jax.estimate_delays(cut(whole(), *outages), BAND) for outages in (gaps, [("23", 0, 1)]))
    assert flaky.usable_share >= dead.usable_share
    assert (flaky.errors < dead.errors).all()
    assert np.abs((flaky.delays - DELAYS) / flaky.errors).max() < 4


@pytest.mark.long
def test_the_padding_follows_a_loud_link_that_dies():
    loud = NOISE._replace(factors=(1.0, 30.0, 0.5, 1.0, 3.0, 1.0))
    record = replace(pci_jax.simulate(SIZE, 1.0, seed=4, noise=loud), noise=NOISE)
    throughout, dying = (pci_jax.estimate_delays(each, BAND) for each in (record, cut(record, ("23", 0.25, 1))))
    assert dying.errors[1] / throughout.errors[1] == pytest.approx(2, rel=0.25)


@pytest.mark.long
def test_a_blind_start_finds_five_delays():
    estimate = pci_jax.estimate_delays(cut(whole(), ("32", 0, 1)), BAND, blind=True)
    assert estimate.residual_to_floor < 1.1
    assert np.abs((estimate.delays - DELAYS) / estimate.errors)[estimate.measured].max() < 4


def test_a_tdi_basis_needs_all_six_links():
    with pytest.raises(pci_jax.InputError, match="mostly it lacks 23"):
        pci_jax.prepare_ranging(cut(whole(), ("23", 0, 1)), BAND, model=pci_jax.Model(basis="aet"))
