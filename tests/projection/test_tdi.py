import jax
import numpy as np
import pytest
from pytdi import michelson, ortho, sagnac

from pci_jax.instrument.links import LINKS
from pci_jax.projection import tdi
from pci_jax.projection.mixing import mixing_matrix

DELAYS = np.array([8.31, 8.37, 8.34, 8.3404, 8.3693, 8.3106])
SIZE = 1024
BINS = np.array([1, 6, 40, 61, 100, 170])
FREQUENCIES = BINS / SIZE
EVERY = [tdi.analytic_null_vectors, tdi.michelson_xyz, tdi.sagnac, tdi.aet]


def peer_row(combination):
    """The weight of each link at each frequency, from pytdi's output for a sum of tones on that link alone."""
    tones = np.cos(2 * np.pi * np.outer(np.arange(SIZE + 400) - 200, FREQUENCIES)).sum(1)
    built = combination.build({f"d_{link}": delay for link, delay in zip(LINKS, DELAYS, strict=True)}, 1.0)
    outputs = [built({f"eta_{other}": tones * (other == link) for other in LINKS})[200:-200] for link in LINKS]
    return np.fft.rfft(outputs)[:, BINS].T * 2 / SIZE


@pytest.mark.parametrize(
    ("name", "combinations"),
    [
        ("xyz", (michelson.X1_ETA, michelson.Y1_ETA, michelson.Z1_ETA)),
        ("sagnac", (sagnac.ALPHA2_ETA, sagnac.BETA2_ETA, sagnac.GAMMA2_ETA)),
    ],
)
def test_streams_are_those_of_pytdi(name, combinations):
    expected = np.stack([peer_row(combination) for combination in combinations], -1)
    np.testing.assert_allclose(np.conj(jax.jit(tdi.BASES[name])(FREQUENCIES, DELAYS)), expected, atol=1e-8)


def test_aet_is_that_of_pytdi():
    # pytdi's A, E and T act on beatnotes. Each science beatnote enters its η alone and with weight 1.
    found = np.conj(jax.jit(tdi.BASES["aet"])(FREQUENCIES, DELAYS))
    for stream, combination in enumerate((ortho.A1, ortho.E1, ortho.T1)):
        terms = {f"eta_{link}": combination.components[f"sci_{link}"] for link in LINKS}
        np.testing.assert_allclose(found[..., stream], peer_row(type(combination)(terms)), atol=1e-8)


def test_the_six_link_sagnac_leaves_the_asymmetry():
    mixing = np.asarray(mixing_matrix(FREQUENCIES, DELAYS))
    leak = np.einsum("fi,fi->f", peer_row(sagnac.ALPHA1_ETA), mixing[..., 0])
    loops = np.exp(-2j * np.pi * np.outer(FREQUENCIES, [DELAYS[:3].sum(), DELAYS[3:].sum()]))
    np.testing.assert_allclose(leak, loops[:, 0] - loops[:, 1], rtol=1e-4)


@pytest.mark.parametrize("basis", EVERY)
def test_three_independent_streams_cancel_the_lasers(basis):
    matrix = np.asarray(jax.jit(basis)(FREQUENCIES, DELAYS))
    assert np.abs(np.asarray(mixing_matrix(FREQUENCIES, DELAYS)).conj().mT @ matrix).max() < 1e-14
    assert (np.linalg.matrix_rank(matrix, rtol=1e-8) == 3).all()


def test_the_analytic_vectors_have_holes():
    matrix = jax.jit(tdi.analytic_null_vectors)(np.arange(1, 7) / DELAYS[:3].sum(), DELAYS)
    assert (np.linalg.matrix_rank(matrix, rtol=1e-10) == 1).all()


@pytest.mark.parametrize("basis", [tdi.analytic_null_vectors, tdi.sagnac, tdi.aet])
def test_derivatives_match_finite_differences(basis):
    direction = np.array([1.0, -2.0, 0.5, 3.0, -1.0, 0.7])
    line = jax.jit(lambda step: jax.jvp(lambda delays: basis(FREQUENCIES, delays), (DELAYS + step,), (direction,)))
    expected = (line(1e-6 * direction)[0] - line(-1e-6 * direction)[0]) / 2e-6
    np.testing.assert_allclose(line(0 * direction)[1], expected, atol=1e-7)
