import jax
import numpy as np

import pci_jax
from pci_jax.ranging.gauss_newton import delay_slopes, fisher_matrix
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.bounds import cramer_rao_bound
from pci_jax.streams.layout import Layout, lay_out


def test_the_fisher_matrix_gives_the_cramer_rao_bound():
    record, delays = pci_jax.simulate(4e5, 20.0, seed=1), DEFAULT_DELAYS[None]
    band = lay_out(record, Layout(narrow=(5e-3, 1e-2)), delays, None)[0]
    fisher = fisher_matrix(band, *jax.jit(lambda delays: (band.streams(delays), delay_slopes(band, delays)))(delays))
    frequencies = np.asarray(band.frequencies)
    noise = np.einsum("fll->fl", pci_jax.link_psd(frequencies, DEFAULT_DELAYS, record.noise)).real
    bound = cramer_rao_bound(frequencies, DEFAULT_DELAYS, noise, np.asarray(pci_jax.laser_psd(frequencies)))
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(fisher))), bound, rtol=0.08)
