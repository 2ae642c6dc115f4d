"""Polynomials that stand in for a waveform near one merger, on fixed frequencies. They compile in no time, and have slopes."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from pci_jax.linalg.pytree import pytree
from pci_jax.sources.mergers.harmonics import RATIO, Harmonics

_MOST_TERMS, _MOST_DEGREE = 340, 7
_EXAMPLES, _SHEET_STEPS, _RANK = 576, 8, 1e-10
_ROUGH_DEGREE, _SEAM_TERMS = 4, 35
_UNWRAPPED, _FAINT = 0.5, 1e-4
"""Radians that a guess may miss of most examples' phases, at nodes with at least this share of the SNR²."""
_OUTLYING = 8.0
"""An example counts less once it misses a fit by so many times what others do."""
_BOX = 2.5
"""Standard deviations out to which it holds."""
_STEP = 1e-6
_REACH = 1.2
"""Beyond so many times the reach of its examples, a polynomial stays as it is."""
_OUTER = 0.03
"""The weight of the other examples, against draws of a posterior."""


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

    def lines(self, harmonics: Harmonics) -> tuple[Float[np.ndarray, "nodes 2"], Float[np.ndarray, "nodes 2"]]:
        """The phases that a lag and a turn take out, and the map from any phases to the lag and the turn that fit best."""
        lines = np.stack([2 * np.pi * np.asarray(self.frequencies), -harmonics.orders[self.owners]], 1)
        roots = np.sqrt(self.shares)
        return lines, (np.linalg.pinv(lines * roots[:, None]) * roots[None]).T


@pytree
class Surrogate:
    """Each strain is exp(i polynomial) times a complex polynomial, in the intrinsic coordinates' offsets.

    It is moved in time and turned in phase so that its dominant harmonic agrees best with the reference's.
    """

    reach: Float[Array, " intrinsic"]
    seam: Float[Array, ""]
    """`Harmonics.seam`, as an offset over its reach. Beyond it, the first terms have a second set of coefficients."""
    exponents: Float[Array, "intrinsic powers terms"]
    """1 where a term has a power of a coordinate."""
    coefficients: Float[Array, "terms outputs"]
    """Of the real parts, the imaginary parts, the phases, and then the lag and the turn."""

    def __call__(self, offsets: Float[Array | np.ndarray, "... intrinsic"], xp: Any = jnp) -> tuple[Any, Any, Any, Any]:
        """The strains' slow factors and their phases, and what to add to the aligned merger's time and phase."""
        outputs = _terms(offsets / self.reach, self.exponents, self.seam, xp) @ self.coefficients
        real, imaginary, phases = xp.split(outputs[..., :-2], 3, -1)
        return real + 1j * imaginary, phases, outputs[..., -2], outputs[..., -1]

    def missed(
        self, harmonics: Harmonics, nodes: Nodes, origin: np.ndarray, points: np.ndarray
    ) -> Float[np.ndarray, "points 2"]:
        """What its lag and its turn lack at some points. A waveform's zero of time jitters as no polynomial does."""
        lines, aligner = nodes.lines(harmonics)
        slow, phases, *moves = jax.device_get(self)(points - origin[None], np)
        strains = slow * np.exp(1j * (phases + np.stack(moves, 1) @ lines.T))
        return np.asarray(_angle(nodes.strains(harmonics, points) * strains.conj()) @ aligner)

    @classmethod
    def fit(
        cls, harmonics: Harmonics, nodes: Nodes, origin: np.ndarray, mismatch: float, draws: np.ndarray | None = None
    ) -> "Surrogate":
        """For mergers whose dominant phase differs from the origin's by about `mismatch` radians, and best at some `draws`.

        Those lie on a thin, curved sheet. A rough fit in a box around it shows where.
        """
        rng, (exponents, degrees) = np.random.default_rng(0), _monomials(len(origin))
        reach = _BOX * np.sqrt(np.diag(intrinsic_covariance(harmonics, nodes, origin, mismatch)))
        reach = reach if draws is None else np.maximum(reach, 1.1 * np.abs(draws).max(0))

        def allowed(offsets: np.ndarray) -> np.ndarray:
            return harmonics.allowed(origin[None] + offsets.clip(-reach, reach)) - origin[None]

        def terms(offsets: np.ndarray) -> np.ndarray:
            return np.asarray(_terms(offsets / reach[None], exponents, seam, np))[:, 1:]

        def strains(offsets: np.ndarray) -> np.ndarray:
            return nodes.strains(harmonics, origin[None] + offsets)

        def unwrapped(offsets: np.ndarray, found: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
            """The phases of the strains that are `found`. Without a good `guess`, their slopes are summed along rays."""
            if (
                guess is None
                or np.quantile(abs(_beyond(found * centre.conj(), guess)), 0.8, 0)[loud].max() > _UNWRAPPED
            ):
                guess = np.zeros(found.shape)
                for place, share in zip(*np.polynomial.legendre.leggauss(3), strict=True):
                    outer, inner = (strains((1 + place) / 2 * part * offsets) for part in (1, 1 - _STEP))
                    guess += share / (1 + place) * _angle(outer * inner.conj()) / _STEP
            return guess + _beyond(found * centre.conj(), guess)

        # Until there are draws, the nodes that hold the SNR are all that matters.
        centre, loud = strains(0 * origin[None]), (nodes.shares > _FAINT) | (draws is not None)
        roots, seam = np.sqrt(nodes.shares), (harmonics.seam - origin[RATIO]) / reach[RATIO]
        lines, aligner = nodes.lines(harmonics)
        box = allowed(np.sin(np.pi * rng.uniform(-0.5, 0.5, (_EXAMPLES, len(origin)))) * reach[None])
        count = np.sum(degrees <= _ROUGH_DEGREE) - 1
        design, phases = terms(some := box[: 5 * count // 2])[:, :count], unwrapped(some, strains(some))
        rough = _solver(design, _without_outliers(design, phases, np.ones(len(some)), 8)) @ phases
        misfits = ((rough - rough @ aligner @ lines.T) * roots[None] / mismatch)[:, roots > 0]
        examples = _on_sheet(rng, lambda offsets: terms(offsets)[:, :count] @ misfits, box, reach, allowed)
        weights = np.ones(len(examples))
        if draws is not None:
            examples = np.vstack([examples, draws[rng.choice(len(draws), len(box))]])
            weights = np.append(_OUTER * weights, weights)

        found, design = strains(examples), terms(examples)
        phases = unwrapped(examples, found, design[:, :count] @ rough)
        # The second set of coefficients has the lowest degrees, and counts as two higher.
        ranks = np.append(degrees[1:], degrees[:_SEAM_TERMS] + 2)
        weights = _without_outliers(design[:, ranks <= _ROUGH_DEGREE + 1], phases, weights, 5)
        designs = [design * (ranks <= most)[None] for most in range(min(_ROUGH_DEGREE, degrees[-1]), degrees[-1] + 1)]
        solver = _best_solver(designs, phases * roots[None], weights)
        phases = solver @ phases
        slow = np.vstack([centre, solver @ (found * np.exp(-1j * design @ phases) - centre)])
        fast = np.pad(np.hstack([phases - phases @ aligner @ lines.T, phases @ aligner]), ((1, 0), (0, 0)))
        return cls(*map(jnp.asarray, (reach, seam, exponents, np.hstack([slow.real, slow.imag, fast]))))


def intrinsic_covariance(harmonics: Harmonics, nodes: Nodes, point: np.ndarray, mismatch: float) -> np.ndarray:
    """Of the mergers inside the prior whose dominant phase differs by `mismatch` radians, at the best time and phase."""
    widths, step, roots = harmonics.widths, 1e-7, np.sqrt(nodes.shares)
    strains = nodes.strains(harmonics, point[None] + step * np.vstack([0 * widths, np.diag(widths)]))
    slopes = _angle(strains[1:] * strains[:1].conj()) / step * roots[None]
    lines = np.linalg.qr(np.stack([roots, roots * nodes.frequencies], 1))[0]
    slopes = (slopes - slopes @ lines @ lines.T) / mismatch
    values, axes = np.linalg.eigh(np.nan_to_num(slopes @ slopes.T))
    # A long inspiral's chirp mass is known so well that rounding could leave it a negative variance.
    return np.asarray((axes / (1 + values.clip(0, 1e13))[None]) @ axes.T * np.outer(widths, widths))


def _angle(values: np.ndarray) -> np.ndarray:
    """It is 0 beyond a waveform's end, where NumPy would give π for a zero with a minus sign."""
    return np.where(values == 0, 0, np.angle(values))


def _beyond(ratios: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """What a guess lacks of some phases, up to half a turn, since an amplitude may pass through zero."""
    return _angle((ratios * np.exp(-1j * guess)) ** 2) / 2


def _solver(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From values to the coefficients of their weighted fit."""
    solver, used = np.zeros(design.shape[::-1]), design.any(0)
    solver[used] = scipy.linalg.pinv(design[:, used] * weights[:, None], rtol=_RANK) * weights[None]
    return solver


def _best_solver(designs: list[np.ndarray], values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """That of the design which best predicts each example from the others. Over a wide range, a high degree swings."""

    def error(design: np.ndarray, solver: np.ndarray) -> float:
        misses = np.linalg.norm(design @ (solver @ values) - values, axis=1)
        return float(np.mean(weights * misses / (1 + 1e-9 - np.einsum("et,te->e", design, solver))))

    return min(((design, _solver(design, weights)) for design in designs), key=lambda pair: error(*pair))[1]


def _without_outliers(design: np.ndarray, values: np.ndarray, weights: np.ndarray, rounds: int) -> np.ndarray:
    """The weights, with little left for the examples that no polynomial follows.

    IMRPhenomXHM has narrow ridges in the masses and spins, and one example on those would spoil the fit everywhere.
    """
    own = weights
    for _ in range(rounds):
        misses = np.abs(design @ (_solver(design, own) @ values) - values) * weights[:, None]
        scores = np.quantile(misses / (np.quantile(misses, 0.75, 0, keepdims=True) + 1e-12), 0.9, 1)
        own = weights / (1 + (scores / _OUTLYING) ** 2)
    return own


def _on_sheet(
    rng: np.random.Generator,
    misfits: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    reach: np.ndarray,
    allowed: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The points, each moved little more than it must for the `misfits` to be a draw of unit noise."""
    noise, steps = rng.normal(size=misfits(points).shape), 1e-6 * np.vstack([0 * reach, np.diag(reach)])
    for _ in range(_SHEET_STEPS):
        values, *nudged = (misfits(points + step[None]) for step in steps)
        slopes = (np.stack(nudged, 1) - values[:, None]) / 1e-6
        moves = np.linalg.solve(
            slopes @ slopes.mT + 30 * np.eye(len(reach))[None], slopes @ (noise - values)[..., None]
        )
        points = allowed(points + moves[..., 0] * reach[None])
    return points


def _monomials(size: int) -> tuple[np.ndarray, np.ndarray]:
    """`Surrogate.exponents`, and each term's degree. The lowest come first."""
    degree = max(k for k in range(2, _MOST_DEGREE + 1) if k == 2 or math.comb(size + k, k) <= _MOST_TERMS)
    powers = np.array(
        [
            np.bincount(each, minlength=size + 1)[1:]
            for each in itertools.combinations_with_replacement(range(size + 1), degree)
        ]
    )
    powers = powers[np.argsort(powers.sum(1), kind="stable")]
    return 1.0 * (powers.T[:, None] == np.arange(degree + 1)[None, :, None]), powers.sum(1)


def _terms(scaled: Any, exponents: Any, seam: Any, xp: Any) -> Any:
    beyond = (scaled[..., RATIO : RATIO + 1] > seam) != (seam < 0)
    scaled = xp.clip(scaled, -_REACH, _REACH)
    powers = xp.stack([scaled**k for k in range(exponents.shape[1])], -1)
    terms: Any = math.prod(powers[..., k, :] @ table for k, table in enumerate(exponents))
    return xp.concatenate([terms, terms[..., :_SEAM_TERMS] * beyond], -1)
