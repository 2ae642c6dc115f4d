import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.ranging import pieces
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.clocks import ClockErrors
from pci_jax.streams.synchronisation import CommonClock
from tests import fits
from tests.widths import delay_bound

DRIFT = pci_jax.Drift(tuple(DEFAULT_DELAYS), (3e-8, -2e-8, 1e-8, 1e-8, -2e-8, 3e-8))
BIASES, COUPLINGS = np.linspace(-2e-6, 1e-6, 6), np.linspace(-2e-3, 2e-3, 24).reshape(4, 6)


def test_arms_that_change_too_much_are_split_around_the_middle_and_gaps_are_skipped():
    size, days = 2**17, 86_400.0 * np.linspace(0, 60, 1000)
    links = np.ones((size, 6))
    links[: size // 8] = np.nan
    ranges = DEFAULT_DELAYS + np.outer(days - days.mean(), DRIFT.rates)
    clock = CommonClock.of(
        pci_jax.Measurement(links, days[-1] / size, pseudoranges=ranges, pseudorange_times=days), None
    )
    assert pieces.plan_pieces(clock, 0.01) == [(0, size)]
    (first, length), *others = pieces.plan_pieces(clock, 1.0)
    assert abs(first + length / 2 - size / 2) <= 1
    assert (len(others), {other[1] for other in others}) == (7, {length})


@pytest.mark.slow
@pytest.mark.long
def test_pieces_give_the_posterior_of_the_whole_record(monkeypatch):
    options = {"delays": DRIFT, "clocks": ClockErrors(), "couplings": COUPLINGS, "ranging_biases": BIASES}
    record = pci_jax.simulate(3 * fits.HOUR, 0.5, seed=1, **options)
    whole = pci_jax.estimate_delays(record)
    monkeypatch.setattr(pieces, "_WHOLE", 7200)
    monkeypatch.setattr(pieces, "_SAMPLES", 7200)
    problem = pci_jax.prepare_ranging(record)
    parts, sd = problem.estimate, np.sqrt(np.diag(whole.terms.covariance))

    assert (whole.others.number, parts.others.number, parts.caveats) == (0, 2, ())
    assert np.abs((whole.delays - pci_jax.true_delays(DRIFT, record, ClockErrors())) / whole.errors).max() < 4
    assert np.abs((whole.biases.values - BIASES) / whole.errors).max() < 4
    np.testing.assert_allclose(whole.errors, delay_bound(whole), rtol=0.15)
    assert np.abs((parts.delays - whole.delays) / whole.errors).max() < 0.4
    assert np.abs((parts.terms.mean - whole.terms.mean) / sd).max() < 0.4
    np.testing.assert_allclose(parts.errors, whole.errors, rtol=0.02)
    np.testing.assert_allclose(np.sqrt(np.diag(parts.terms.covariance)), sd, rtol=0.02)
    assert parts.residual_to_floor == pytest.approx(whole.residual_to_floor, abs=0.01)
    assert np.abs(parts.course([0.05, 0.95]) - whole.course([0.05, 0.95])).max() * SPEED_OF_LIGHT < 1

    posterior = problem.posterior
    centre = posterior.parameters(posterior.initial_position)["delays"]
    assert np.abs((centre - parts.delays) / parts.errors).max() < 0.05
    np.testing.assert_allclose(np.linalg.norm(posterior.scale, axis=1), parts.errors, rtol=0.02)
