"""Time-delay interferometry as matrices that can stand in for `null_basis`.

A basis maps frequencies (Hz) and constant delays (s) to W, with streams e = W† y and M† W = 0. Only `null_basis` is
orthonormal. The others lose rank at some frequencies, and a density built on them needs the Jacobian det(W† W).
"""

from collections.abc import Callable
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.links import LINKS
from pci_jax.linalg.small import matmul
from pci_jax.projection.mixing import null_basis

Basis = Callable[[ArrayLike, ArrayLike], Array]

XYZ_TO_AET = np.array([[-1, 0, 1], [1, -2, 1], [1, 1, 1]]).T / np.sqrt([2, 6, 3])


def _beam(phasors: Complex[Array, "bins 6"], path: str) -> tuple[Complex[Array, "bins 6"], Complex[Array, "bins 1"]]:
    """Weights of the links along a closed path of spacecraft, and the delay D of the whole path.

    The weighted sum sees one laser alone, as (D − 1) p.
    """
    weights, delay = jnp.zeros_like(phasors), jnp.ones_like(phasors[:, :1])
    for receiver, emitter in pairwise(path):
        link = LINKS.index(receiver + emitter)
        weights += delay * np.eye(6)[None, link]
        delay *= phasors[:, link, None]
    return weights, delay


def _interfere(phasors: Complex[Array, "bins 6"], *pairs: tuple[str, str]) -> Complex[Array, "bins 6 3"]:
    """One stream for each pair of closed paths: two beams that run through both, in opposite order."""
    streams = []
    for pair in pairs:
        (first, first_delay), (second, second_delay) = (_beam(phasors, path) for path in pair)
        streams.append((1 - second_delay) * first - (1 - first_delay) * second)
    return jnp.stack(streams, -1).conj()


def michelson_xyz(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6 3"]:
    """The first-generation Michelson X, Y and Z. They lose rank where f is a multiple of 1 / (an arm's round trip).

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    return _interfere(delay_phasors(frequencies, delays), ("131", "121"), ("212", "232"), ("323", "313"))


def aet(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6 3"]:
    """A, E and T of Prince et al., from X, Y and Z. They are uncorrelated only for equal arms and equal noise.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    return matmul(michelson_xyz(frequencies, delays), jnp.asarray(XYZ_TO_AET)[None])


def sagnac(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6 3"]:
    """The Sagnac α, β and γ of a rotating constellation. They vanish where f is a multiple of 1 / (the perimeter).

    The six-link α = a₁₂₃₁ − a₁₃₂₁ leaves (D₁₂₃₁ − D₁₃₂₁) p₁, because light takes longer one way round than the other.
    The exact form is (1 − D₁₃₂₁) a₁₂₃₁ − (1 − D₁₂₃₁) a₁₃₂₁, which is pytdi's α₂.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    return _interfere(delay_phasors(frequencies, delays), ("1231", "1321"), ("2312", "2132"), ("3123", "3213"))


def analytic_null_vectors(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6 3"]:
    """The paper's V_n, with its rows in link order. Its rank drops to 1 at f = n / (τ12 + τ23 + τ31).

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    d12, d23, d31, d13, d32, d21 = delay_phasors(frequencies, delays).conj().T
    loop, zero = 1 - d12 * d23 * d31, jnp.zeros_like(d12)
    rows = {
        "12": [d31 * (d32 * d23 - 1), d21 - d23 * d31, d13 * d31 - 1],
        "23": [d32 - d31 * d12, d21 * d12 - 1, d12 * (d13 * d31 - 1)],
        "31": [d32 * d23 - 1, d23 * (d21 * d12 - 1), d13 - d23 * d12],
        "13": [zero, zero, loop],
        "21": [zero, loop, zero],
        "32": [loop, zero, zero],
    }
    return jnp.stack([jnp.stack(rows[link], -1) for link in LINKS], -2)


BASES: dict[str, Basis] = {"pci": null_basis, "xyz": michelson_xyz, "sagnac": sagnac, "aet": aet}
