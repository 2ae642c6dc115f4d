import jax
import jax.numpy as jnp
import numpy as np

from pci_jax.fit.residuals import residual_tests
from pci_jax.noise.regression import covariance_regression
from pci_jax.noise.subbands import subband_covariance
from pci_jax.streams.edges import polynomial_edges

BINS = 600
MIXING = np.array([[1, 0, 0], [0.5j, 2, 0], [0.3, -1, 0.7]])


@jax.jit
def gibbs(model, rows):
    blocks = jnp.zeros(BINS, int)

    def step(state, key):
        state = model.draw(key, state, rows, blocks, jnp.zeros((1, 3, 3), complex))
        return state, (model.covariances(state), model.spectrum(state, blocks))

    draws = jax.lax.scan(step, model.initial(), jax.random.split(jax.random.key(0), 150))[1]
    return jax.tree.map(lambda series: series[30:], draws)


def test_the_regression_recovers_a_slope_that_a_constant_covariance_misses():
    # Convex, as the model is. It overshoots a straight line, which leaves a whiteness p of about 0.005.
    power = 1 + 5 * np.linspace(0, 1, BINS) ** 2
    rows = (np.random.default_rng(0).normal(size=(BINS, 3, 2)) @ [1, 1j]) @ MIXING.T * np.sqrt(power / 2)[:, None]
    truth = (1 + 5 * np.linspace(0, 1, 5) ** 2)[:, None] * np.sum(np.abs(MIXING) ** 2, 1)
    scatter = jnp.asarray(rows.T @ rows.conj())

    def judge(model):
        covariances, spectra = jax.device_get(gibbs(model, rows))
        variances = np.diagonal(covariances, axis1=-2, axis2=-1).real
        # Under the posterior's mean, since the p-values of single draws range over decades.
        white = np.linalg.solve(np.linalg.cholesky(spectra.mean(0)), rows[..., None])[..., 0]
        p = residual_tests(white, np.zeros(BINS, int), np.array([BINS])).whiteness_p
        return np.abs((variances.mean(0) - truth) / variances.std(0)).max(), p

    error, whiteness = judge(covariance_regression(scatter / BINS, polynomial_edges(BINS, 2).basis))
    assert error < 3.5 and whiteness > 0.01
    error, whiteness = judge(subband_covariance(scatter[None], jnp.array([float(BINS)]), False))
    assert error > 10 and whiteness < 1e-6


def test_the_regression_counts_only_the_bins_that_gaps_leave():
    series = (
        np.random.default_rng(1).normal(size=(BINS, 3, 2)) @ [1, 1j] * (np.arange(BINS) < BINS / 2)[:, None] / 2**0.5
    )
    model = covariance_regression(jnp.eye(3, dtype=complex), polynomial_edges(BINS, 2).basis, share=0.5)
    levels = np.trace(gibbs(model, np.fft.fft(series, axis=0, norm="ortho"))[1], axis1=-2, axis2=-1).real.mean(1) / 3
    error = (3 * BINS / 2) ** -0.5
    assert abs(levels.mean() - 1) < 4 * error and 0.8 * error < levels.std() < 1.25 * error
