import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pci_jax.noise.subbands import (
    PRIOR_DEGREES,
    draw_inverse_wishart,
    hermitian_to_real,
    real_to_hermitian,
    subband_covariance,
)

SCALE = np.array([[2, 0.6 + 0.8j, -0.3j], [0.6 - 0.8j, 3, 0.5], [0.3j, 0.5, 1.5]])
DEGREES, COUNT = 12, 40_000


def draws(degrees):
    return np.asarray(jax.jit(draw_inverse_wishart)(jax.random.key(0), jnp.tile(SCALE, (COUNT, 1, 1)), float(degrees)))


def moment_errors(psi):
    """Largest errors, in standard errors, of E[Ψ], E[Ψ_ij Ψ_kl] and E[Ψ⁻¹] against their closed forms."""
    n = DEGREES - 3
    outer, crossed = np.einsum("ij,kl->ijkl", SCALE, SCALE), np.einsum("il,kj->ijkl", SCALE, SCALE)
    pairs = [
        (psi, SCALE / n),
        (np.einsum("cij,ckl->cijkl", psi, psi), (outer + crossed / n) / (n**2 - 1)),
        (np.linalg.inv(psi), DEGREES * np.linalg.inv(SCALE)),
    ]
    return np.array([np.max(np.abs(x.mean(0) - mean) / x.std(0)) * np.sqrt(COUNT) for x, mean in pairs])


def test_moments_match_their_closed_forms():
    assert (moment_errors(draws(DEGREES)) < 4).all()


@pytest.mark.parametrize("degrees", [DEGREES - 1, DEGREES + 1])
def test_moments_notice_one_degree_of_freedom(degrees):
    assert (moment_errors(draws(degrees)) > 20).all()


def test_moments_notice_a_real_wishart_even_with_the_right_mean():
    factors = np.random.default_rng(0).normal(size=(COUNT, 3, DEGREES + 1))
    root = np.linalg.cholesky(SCALE)
    first, second, _ = moment_errors(root @ np.linalg.inv(factors @ factors.mT) @ root.conj().T)
    assert first < 4 < 10 < second


def test_packing_loses_nothing():
    np.testing.assert_allclose(real_to_hermitian(hermitian_to_real(jnp.asarray(SCALE))), SCALE, atol=1e-15)


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_marginal_is_the_likelihood_averaged_over_the_prior(diagonal):
    rng = np.random.default_rng(0)
    model = subband_covariance(jnp.asarray(SCALE)[None], jnp.array([2.0]), diagonal)
    vectors = np.linalg.cholesky(np.linalg.inv(2 * SCALE)) @ (
        rng.normal(size=(COUNT, 3, 3, PRIOR_DEGREES, 2)) @ [1, 1j]
    )
    psi = np.linalg.inv(vectors @ vectors.conj().mT)
    precision = np.linalg.inv(np.einsum("csss->cs", psi)[..., None] * np.eye(3) if diagonal else psi)
    found, expected = [], []
    for size in (0.2, 0.6):
        rows = size * rng.normal(size=(2, 3, 2)) @ [1, 1j]
        power = np.einsum("fs,...st,ft->...", rows.conj(), precision, rows).real
        expected.append(np.log(np.mean(np.linalg.det(precision).real ** 2 * np.exp(-power))))
        found.append(jax.jit(type(model).log_marginal)(model, rows, np.zeros(2, int), jnp.zeros((1, 3, 3), complex)))
    assert abs(np.diff(expected)) > 2
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=0.1)
