"""R-hat and the effective sample size, against ArviZ."""

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from pci_jax.samplers.convergence import convergence


@pytest.mark.parametrize("shape", [(2, 10), (2, 71), (4, 1000)])
@pytest.mark.parametrize("memory", [-0.8, 0.0, 0.7, 0.999])
@pytest.mark.parametrize("ties", [False, True])
def test_they_equal_those_of_arviz(shape, memory, ties):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(5, shape))
    draws = draws.round() if ties else draws
    expected = {"rhat": float(arviz.rhat(draws)), "ess_bulk": float(arviz.ess(draws))}
    assert convergence(draws) == pytest.approx(expected, rel=1e-9)


def test_stuck_or_broken_chains_do_not_count_as_converged():
    assert np.isnan(convergence(np.ones((4, 100)))["rhat"])
    assert np.isnan(convergence(np.where(np.eye(4, 100), np.nan, np.arange(100)))["rhat"])
    assert convergence(np.arange(4.0)[:, None] + np.zeros(100))["rhat"] > 2
