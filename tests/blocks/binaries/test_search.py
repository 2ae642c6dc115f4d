"""The search at the places where it could fail. The records have the paper's shape, so they compile nothing new."""

import math

import pytest

import pci_jax
from pci_jax.simulation.paper import PAPER_BAND
from studies import injections, search

pytestmark = pytest.mark.slow


@pytest.mark.long
@pytest.mark.parametrize("snr", [12, 200])
def test_it_finds_the_true_mode(snr):
    row = search.run(snr, 0)
    assert row["found"] and row["distance"] < search.SAME_MODE and row["lead"] > 0
    assert abs(row["snr"] - snr) < 4 + 0.05 * snr


@pytest.mark.long
def test_it_finds_nothing_in_noise():
    row = search.run(0, 0)
    assert not row["found"] and 5 < row["snr"] < row["threshold"]


@pytest.mark.long
@pytest.mark.parametrize("latitude", [-math.pi / 2, -0.15, 0.0, 0.15])
def test_it_tells_a_source_from_its_mirror_image(latitude):
    record, _ = injections.joint(0, 100, ecliptic_latitude=latitude)
    posterior = pci_jax.prepare_binary(record, PAPER_BAND).posterior
    assert abs(posterior.parameters(posterior.initial_position)["ecliptic_latitude"] - latitude) < 0.05


@pytest.mark.long
def test_a_faint_source_at_a_pole_has_one_rival_at_the_other():
    record, _ = injections.joint(300_000, 12, ecliptic_latitude=math.pi / 2)
    problem = pci_jax.prepare_binary(record, PAPER_BAND)
    modes = problem.parts[0].modes
    latitudes = modes.places[modes.log_weights > modes.log_weights[0] - 7, 2]
    assert latitudes.min() < -1.4 and latitudes.max() > 1.4 and problem.stepping is not None
