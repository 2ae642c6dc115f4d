import math

import numpy as np
import pytest
from numpyro.distributions import Uniform

import pci_jax
from pci_jax.simulation.paper import PAPER_BAND
from studies import injections


@pytest.mark.slow
@pytest.mark.long
def test_every_chain_visits_both_poles_as_often_as_a_sum_over_the_prior_says():
    record, _ = injections.joint(300_000, 12, ecliptic_latitude=math.pi / 2)
    with pytest.warns(pci_jax.FitWarning, match="The draws cover both"):
        fit = pci_jax.sample(pci_jax.prepare_binary(record, PAPER_BAND, model=pci_jax.Model(amplitude_prior="flat")))
    assert fit.summary["verdict"]["converged"]
    north = fit.draws["ecliptic_latitude"] > 0

    # Sequential Monte Carlo on the bins themselves, with a Gaussian prior on the amplitudes that is as good as flat.
    priors = {name: Uniform(*np.quantile(fit.draws[name], [0, 1])) for name in ("f0", "fdot")}
    peer = pci_jax.binary_evidence(record, PAPER_BAND, priors, 30 * fit.draws["amplitude"].mean(), particles=300)
    share = np.mean(peer.draws["ecliptic_latitude"] > 0)
    print(share, north.mean(axis=1))
    assert 0.05 < share < 0.95
    np.testing.assert_allclose(north.mean(axis=1), share, atol=0.08)
