import math

import numpy as np
import pytest

import pci_jax
from pci_jax.simulation.paper import PAPER_BAND
from studies import injections


@pytest.mark.slow
@pytest.mark.long
def test_every_chain_visits_both_poles_as_often_as_their_heights_say():
    record, _ = injections.joint(300_000, 12, ecliptic_latitude=math.pi / 2)
    with pytest.warns(pci_jax.FitWarning, match="The draws cover both"):
        fit = pci_jax.sample(pci_jax.prepare_binary(record, PAPER_BAND, model=pci_jax.Model(amplitude_prior="flat")))
    assert fit.summary["verdict"]["converged"]
    # The poles mirror each other, so their volumes are alike, and their heights alone give the odds.
    ((rival, shortfall),) = fit.problem.detection.rivals
    shares = np.mean(fit.draws["ecliptic_latitude"] * rival["ecliptic_latitude"] > 0, axis=1)
    print(shares, shortfall)
    np.testing.assert_allclose(np.log((1 - shares) / shares), shortfall, atol=0.7)
