"""Polynomials that stand in for a waveform near one merger, on fixed frequencies. They compile in no time, and have slopes."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from pci_jax.linalg.pytree import pytree
from pci_jax.sources.mergers.harmonics import Harmonics

_MOST_TERMS, _MOST_DEGREE = 220, 6
_EXAMPLES = 640
_STEP = 1e-6
_REACH = 1.2
"""Beyond so many times the reach of its examples, a polynomial stays as it is."""
_OUTER = 0.03
"""The weight of the examples that fill the box, against those from a posterior."""


@pytree
class Nodes:
    """Frequencies, each of one harmonic, and the reference there."""

    frequencies: Float[Array | np.ndarray, " nodes"]
    owners: Any
    """The harmonic of each."""
    phases: Float[Array | np.ndarray, " nodes"]
    shares: Float[Array | np.ndarray, " nodes"]
    """Of the dominant harmonic's SNR². They are zero for the others."""

    def strains(self, harmonics: Harmonics, points: np.ndarray) -> Complex[np.ndarray, "points nodes"]:
        """Without the reference's phase."""
        strains = harmonics.strains(points, np.asarray(self.frequencies))[:, self.owners, np.arange(len(self.owners))]
        return strains * np.exp(-1j * np.asarray(self.phases))[None]


@pytree
class Surrogate:
    """Each strain is exp(i polynomial) times a complex polynomial, in the intrinsic coordinates' offsets.

    It is moved in time and turned in phase so that its dominant harmonic agrees best with the reference's.
    """

    reach: Float[Array, " intrinsic"]
    exponents: Float[Array, "intrinsic powers terms"]
    """1 where a term has a power of a coordinate."""
    coefficients: Float[Array, "terms outputs"]
    """Of the real parts, the imaginary parts, the phases, and then the lag and the turn."""

    def __call__(self, offsets: Float[Array, " intrinsic"]) -> tuple[Array, Array, Array, Array]:
        """The strains' slow factors and their phases, and what to add to the aligned merger's time and phase."""
        outputs = _terms(offsets / self.reach, self.exponents, jnp) @ self.coefficients
        real, imaginary, phases = jnp.split(outputs[:-2], 3)
        return real + 1j * imaginary, phases, outputs[-2], outputs[-1]

    @classmethod
    def fit(
        cls, harmonics: Harmonics, nodes: Nodes, origin: np.ndarray, reach: np.ndarray, draws: np.ndarray | None = None
    ) -> "Surrogate":
        """Inside a box of offsets, and most closely at some `draws` of them. It is exact at the origin."""
        rng, (exponents, degrees) = np.random.default_rng(0), _monomials(len(origin))
        box = np.sin(np.pi * rng.uniform(-0.5, 0.5, (_EXAMPLES, len(origin)))) * rng.uniform(0, 1, (_EXAMPLES, 1)) ** 0.3
        offsets, weights = harmonics.allowed(origin[None] + box * reach[None]) - origin[None], np.ones(_EXAMPLES)
        if draws is not None:
            offsets = np.vstack([offsets, draws[rng.choice(len(draws), _EXAMPLES)]])
            weights = np.append(_OUTER * weights, weights)
        points = origin[None] + np.vstack([offsets, (1 - _STEP) * offsets, 0 * offsets[:1]])
        strains, inner, (centre,) = np.split(nodes.strains(harmonics, points), [len(offsets), 2 * len(offsets)])
        terms = np.array([_terms(point, exponents, np) for point in offsets / reach[None]])[:, 1:]
        solver = scipy.linalg.pinv(terms * weights[:, None], rtol=1e-10) * weights[None]
        # A phase may turn many times between the examples. Its slope along each ray does not, and is the same polynomial
        # with each term times its degree.
        phases = solver @ (np.angle(strains * inner.conj()) / _STEP) / degrees[1:, None]
        slow = np.vstack([centre, solver @ (strains * np.exp(-1j * terms @ phases) - centre[None])])
        frequencies, roots = np.asarray(nodes.frequencies), np.sqrt(nodes.shares)
        lines = np.stack([2 * np.pi * frequencies, -harmonics.orders[nodes.owners]], 1)
        shifts = phases @ (np.linalg.pinv(lines * roots[:, None]) * roots[None]).T
        fast = np.pad(np.hstack([phases - shifts @ lines.T, shifts]), ((1, 0), (0, 0)))
        return cls(*map(jnp.asarray, (reach, exponents, np.hstack([slow.real, slow.imag, fast]))))


def _monomials(size: int) -> tuple[np.ndarray, np.ndarray]:
    """`Surrogate.exponents`, and each term's degree. The constant comes first."""
    degree = max(k for k in range(2, _MOST_DEGREE + 1) if k == 2 or math.comb(size + k, k) <= _MOST_TERMS)
    powers = np.array([np.bincount(each, minlength=size + 1)[1:] for each in itertools.combinations_with_replacement(range(size + 1), degree)])
    return 1.0 * (powers.T[:, None] == np.arange(degree + 1)[None, :, None]), powers.sum(1)


def _terms(scaled: Any, exponents: Any, xp: Any) -> Any:
    scaled = xp.clip(scaled, -_REACH, _REACH)
    powers = xp.stack([scaled**k for k in range(exponents.shape[1])], 1)
    return math.prod(own @ table for own, table in zip(powers, exponents, strict=True))
