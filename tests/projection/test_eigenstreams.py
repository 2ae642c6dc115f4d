import jax
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.projection.eigenstreams import eigenstreams, orthogonalise, stream_covariance
from pci_jax.projection.mixing import mixing_matrix
from pci_jax.projection.tdi import BASES, michelson_xyz

DELAYS = np.array([8.31, 8.37, 8.34, 8.3404, 8.3693, 8.3106])
F = np.array([1e-3, 6.22e-3, 0.05, 0.31])
RNG = np.random.default_rng(0)
LINKS = RNG.normal(size=(4, 12)).view(complex)
FACTORS = RNG.normal(size=(4, 6, 16)).view(complex)
PSD = FACTORS @ FACTORS.conj().mT


def test_streams_and_covariance_match_their_definitions():
    matrix = np.asarray(jax.jit(michelson_xyz)(F, DELAYS))
    found = jax.jit(lambda: eigenstreams(F, DELAYS, LINKS, michelson_xyz))()
    np.testing.assert_allclose(found, np.einsum("fij,fi->fj", matrix.conj(), LINKS), atol=1e-13)
    covariance = jax.jit(lambda psd: stream_covariance(F, DELAYS, psd, michelson_xyz))
    np.testing.assert_allclose(covariance(PSD), matrix.conj().mT @ PSD @ matrix, atol=1e-11)
    powers = np.abs(LINKS)
    np.testing.assert_allclose(covariance(powers), matrix.conj().mT @ (powers[..., None] * matrix), atol=1e-12)


@pytest.mark.parametrize("name", ["pci", "sagnac"])
def test_orthogonal_streams_hold_the_misfit_that_the_lasers_leave(name):
    mixing, whitener = np.asarray(mixing_matrix(F, DELAYS)), np.linalg.inv(np.linalg.cholesky(PSD))
    expected = [np.linalg.lstsq(w @ m, w @ y)[1][0] for w, m, y in zip(whitener, mixing, LINKS, strict=True)]
    links = LINKS + 1e3 * mixing.sum(-1)
    project = jax.jit(
        lambda d: (eigenstreams(F, d, links, BASES[name]), stream_covariance(F, d, PSD, BASES[name])),
    )
    streams, covariance = project(DELAYS)
    orthogonal, psds = jax.jit(orthogonalise)(streams, covariance)
    np.testing.assert_allclose(psds, np.linalg.eigvalsh(covariance), rtol=1e-9)
    np.testing.assert_allclose((np.abs(orthogonal) ** 2 / psds).sum(1), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eigenstreams(F, DELAYS, LINKS.T, lambda f, d: FACTORS[..., :3]), r"\(4, 6\) is needed"),
        (lambda: eigenstreams(F, DELAYS, LINKS.astype("c8"), lambda f, d: FACTORS[..., :3]), "double precision"),
        (lambda: eigenstreams(F, DELAYS, LINKS, lambda f, d: FACTORS[..., :3].mT), "one column a stream"),
        (lambda: stream_covariance(F, DELAYS, F, lambda f, d: FACTORS[..., :3]), "link_psd has shape"),
        (lambda: orthogonalise(LINKS, PSD), r"\(bins, 3\)"),
    ],
)
def test_bad_shapes_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
