"""The amplitudes' steps, against importance sampling in amplitude, inclination, polarisation and phase."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from pci_jax.sources.amplitudes import (
    AmplitudeFit,
    draw_amplitudes,
    draw_log_variances,
    fit_amplitudes,
    log_evidence,
    typical_log_variances,
)

CHAINS = 3000
COVARIANCE = np.array([[1.0, 0.3 + 0.4j], [0.3 - 0.4j, 0.8]])
BEST = {"faint": [1.0, 0.5j], "face-on": [6.0 + 2j, 0.3], "edge-on": [3j, -2.5]}


@jax.jit
def chains(fit):
    def chain(key):
        keys = jax.random.split(key, 5)
        variances, _ = jax.lax.scan(
            lambda now, key: (draw_log_variances(key, fit, now, (0, 1)), None), typical_log_variances(fit), keys[1:]
        )
        return draw_amplitudes(keys[0], fit, variances), draw_amplitudes(keys[0], fit, None)

    return jax.vmap(chain)(jax.random.split(jax.random.key(0), CHAINS))


def features(amplitudes):
    return np.column_stack(
        [amplitudes.real, amplitudes.imag, np.abs(amplitudes), np.abs(amplitudes[:, 0] / amplitudes[:, 1])]
    )


def isotropic_posterior(rng, best):
    """Independent draws by rejection from the prior, whose amplitude reaches far beyond the likelihood."""
    count = 500_000
    amplitude, cos = rng.uniform(0, 16, count), rng.uniform(-1, 1, count)
    polarisation, phase = rng.uniform(0, np.pi, count), rng.uniform(0, 2 * np.pi, count)
    right = amplitude * (1 + cos) ** 2 / 2 * np.exp(1j * (2 * polarisation - phase))
    left = amplitude * (1 - cos) ** 2 / 2 * np.exp(-1j * (2 * polarisation + phase))
    amplitudes = np.column_stack([right, left])
    white = (amplitudes - best) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    return amplitudes[rng.exponential(size=count) > np.sum(np.abs(white) ** 2, 1)]


@pytest.mark.parametrize("case", BEST)
def test_the_variances_give_the_isotropic_prior_and_a_flat_prior_does_not(case):
    best = np.array(BEST[case], complex)
    rng, expected = np.random.default_rng(0), np.empty((0, 7))
    while len(expected) < 1800:
        expected = np.vstack([expected, features(isotropic_posterior(rng, best))])
    isotropic, flat = jax.device_get(chains(AmplitudeFit(jnp.asarray(best), jnp.asarray(COVARIANCE), jnp.zeros(()))))
    assert scipy.stats.ks_2samp(features(isotropic), expected, method="asymp").pvalue.min() > 1e-3
    assert scipy.stats.ks_2samp(features(flat), expected, method="asymp").pvalue.min() < 1e-6


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_evidence_is_the_dense_gaussian_density(count):
    rng = np.random.default_rng(0)
    data, templates = rng.normal(size=(5, 3, 2)) @ [1, 1j], rng.normal(size=(5, 3, count, 2)) @ [1, 1j]
    reference, log_variances = rng.normal(size=(count, 2)) @ [1, 1j], rng.normal(size=count)
    rows = data - templates @ reference
    found = jax.jit(
        lambda rows, templates: log_evidence(
            fit_amplitudes(rows, templates, jnp.asarray(reference)), jnp.asarray(log_variances)
        )
    )
    columns = templates.reshape(-1, count)
    dense = np.eye(15) + (columns * np.exp(log_variances)) @ columns.conj().T
    expected = -np.vdot(data, np.linalg.solve(dense, data.ravel())).real - np.linalg.slogdet(dense)[1]
    np.testing.assert_allclose(found(rows, templates) - np.sum(np.abs(rows) ** 2), expected, rtol=1e-12)
