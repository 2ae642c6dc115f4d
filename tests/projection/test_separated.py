import jax
import mpmath
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.projection.kernel import log_likelihood
from pci_jax.projection.mixing import mixing_matrix, null_basis
from pci_jax.projection.separated import covariance_eigenvalues, laser_basis, separated_log_likelihood

DELAYS = np.array([8.31, 8.37, 8.34, 8.3404, 8.3693, 8.3106])
F = np.array([1e-4, 6.22e-3, 1 / DELAYS[:3].sum(), 0.31])
FLOOR = 1e-42
RNG = np.random.default_rng(0)
FACTORS = RNG.normal(size=(4, 6, 16)).view(complex) / 4
NOISES = {
    "equal": FLOOR * np.tile(np.eye(6, dtype=complex), (4, 1, 1)),
    "unequal": FLOOR * np.tile(np.diag([4, 0.25, 16, 0.1, 1, 0.4 + 0j]), (4, 1, 1)),
    "correlated": FLOOR * FACTORS @ FACTORS.conj().mT,
}
LASERS = np.tile([1.0, 2.0, 0.5], (4, 1))
# Optimising the compiled code would take most of this file's time.
QUICK = {"xla_backend_optimization_level": 0}

exact = jax.jit(lambda *arguments: separated_log_likelihood(arguments[0], F, *arguments[1:]))
papers = jax.jit(
    lambda *arguments: separated_log_likelihood(DELAYS, F, *arguments, block_diagonal=True), compiler_options=QUICK
)
eigenvalues = jax.jit(covariance_eigenvalues, compiler_options=QUICK)


@pytest.fixture(autouse=True)
def _extended_precision():
    with mpmath.workdps(50):
        yield


def dense_covariances(noise, lasers, delays=DELAYS):
    for frequency, secondary, powers in zip(F, noise, lasers, strict=True):
        mixing = mpmath.zeros(6, 3)
        for link in range(6):
            mixing[link, EMITTER[link]] = mpmath.expjpi(-2 * mpmath.mpf(frequency) * delays[link])
            mixing[link, RECEIVER[link]] = -1
        # In units of the floor, which mpmath's absolute tolerances need.
        yield (mixing * mpmath.diag(powers.tolist()) * mixing.H + mpmath.matrix(secondary.tolist())) / FLOOR


def dense_log_likelihood(residual, noise, lasers, delays=DELAYS):
    total = 0
    for row, covariance in zip(residual, dense_covariances(noise, lasers, delays), strict=True):
        vector = mpmath.matrix(row.tolist())
        misfit = (vector.H * mpmath.lu_solve(covariance, vector))[0] / FLOOR
        total -= misfit + mpmath.log(mpmath.det(covariance)) + 6 * mpmath.log(mpmath.pi * FLOOR)
    return float(total.real)


def draw(noise, lasers):
    white = np.random.default_rng(1).normal(size=(4, 18)).view(complex) / np.sqrt(2)
    sources = np.concatenate([mixing_matrix(F, DELAYS) * np.sqrt(lasers)[:, None], np.linalg.cholesky(noise)], -1)
    return np.einsum("fij,fj->fi", sources, white)


@pytest.mark.parametrize("name", NOISES)
def test_both_triples_of_eigenvalues_match_extended_precision(name):
    lasers = 1e16 * FLOOR * LASERS
    expected = [[float(x) for x in mpmath.eighe(c, eigvals_only=True)] for c in dense_covariances(NOISES[name], lasers)]
    found = eigenvalues(F, DELAYS, NOISES[name], lasers)
    np.testing.assert_allclose(found / FLOOR, expected, rtol=1e-9)


def test_laser_basis_diagonalises_the_lasers_and_completes_the_null_basis():
    bases = jax.jit(
        lambda f, delays: (laser_basis(f, delays), null_basis(f, delays), mixing_matrix(f, delays)),
        compiler_options=QUICK,
    )
    # With equal arms, M has rank 2 at the multiples of 1 / τ.
    for frequencies, delays in ((F, DELAYS), (np.arange(4) / 8, np.full(6, 8.0))):
        loud, quiet, mixing = map(np.asarray, bases(frequencies, delays))
        both, covariance = np.concatenate([loud, quiet], -1), mixing @ mixing.conj().mT
        assert np.abs(both.conj().mT @ both - np.eye(6)).max() < 1e-13
        np.testing.assert_allclose(covariance @ loud, loud * np.linalg.eigvalsh(covariance)[:, None, 3:], atol=1e-13)


@pytest.mark.parametrize("name", NOISES)
# Rounding the laser noise to 1e-16 leaves 1e-8 of the secondary noise's amplitude.
@pytest.mark.parametrize(("ratio", "tolerance"), [(1e16, 2e-6), (1.0, 1e-11)])
def test_the_two_terms_add_up_to_the_dense_gaussian(name, ratio, tolerance):
    noise, lasers = NOISES[name], ratio * FLOOR * LASERS
    residual = draw(noise, lasers)
    found = sum(exact(DELAYS, residual, noise, lasers))
    assert found == pytest.approx(dense_log_likelihood(residual, noise, lasers), abs=tolerance, rel=0)


def test_the_block_diagonal_form_is_exact_only_for_equal_noise():
    def error(name, ratio):
        arguments = draw(NOISES[name], ratio * FLOOR * LASERS), NOISES[name], ratio * FLOOR * LASERS
        return abs(float(papers(*arguments).laser - exact(DELAYS, *arguments).laser))

    assert error("equal", 1.0) < 1e-11
    assert error("unequal", 1.0) > 1e-2
    assert error("unequal", 1e16) == pytest.approx(1e-2 * error("unequal", 1e12), rel=0.01)
    assert error("unequal", 1e16) < 1e-5


def test_the_null_term_is_the_approximation_and_holds_all_the_information():
    noise, lasers = NOISES["unequal"], 1e16 * FLOOR * LASERS
    residual = draw(noise, lasers)
    null = np.linalg.svd(mixing_matrix(F, DELAYS))[0][..., 3:]
    streams, covariance = null.conj().mT @ residual[..., None], null.conj().mT @ noise @ null
    misfit = (streams.conj().mT @ np.linalg.solve(covariance, streams)).real.sum()
    terms = exact(DELAYS, residual, noise, lasers)
    assert terms.null == pytest.approx(-misfit - np.linalg.slogdet(np.pi * covariance)[1].sum(), abs=2e-6, rel=0)

    moved = exact(DELAYS + 1e-7 * np.arange(6), residual + 3e-21 * FACTORS[..., 0], noise, lasers)
    assert abs(moved.laser - terms.laser) < 1e-6 * abs(moved.null - terms.null)


def test_the_null_term_equals_log_likelihood():
    noise, lasers = NOISES["correlated"], FLOOR * LASERS
    residual = draw(noise, lasers)
    expected = jax.jit(log_likelihood, compiler_options=QUICK)(DELAYS, F, residual, noise)
    assert exact(DELAYS, residual, noise, lasers).null == pytest.approx(float(expected), abs=1e-8, rel=0)


@pytest.mark.long
def test_gradient_matches_differences_of_the_dense_gaussian():
    noise, lasers = NOISES["correlated"], 10 * FLOOR * LASERS
    residual, step = draw(noise, lasers), 1e-5 * np.array([1.0, -2.0, 0.5, 3.0, -1.0, 0.7])
    gradient = jax.jit(jax.grad(lambda delays: sum(exact(delays, residual, noise, lasers))), compiler_options=QUICK)(
        DELAYS
    )
    ahead, behind = (dense_log_likelihood(residual, noise, lasers, DELAYS + h) for h in (step, -step))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-6)


def test_a_laser_psd_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="laser_psd has shape"):
        jax.eval_shape(covariance_eigenvalues, F, DELAYS, NOISES["equal"], np.ones((4, 6)))
