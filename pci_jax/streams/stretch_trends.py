"""The polynomials that a detrended record has lost, if long gaps or breaks cut them into stretches.

They must differ from all that the holes can do, or the fit of both stalls. So only their slopes are terms of their own,
and each hole has a free jump instead. And they leave out the patterns of links that the lasers make, since the holes
take up the ends of any laser noise.
"""

from collections.abc import Sequence
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Array, Complex, Float
from numpy.polynomial.legendre import legvander

from pci_jax.instrument.links import EMITTER, RECEIVER, LinkSet
from pci_jax.linalg.pytree import pytree, static
from pci_jax.streams.holes import sample_bins, unit_modes

_DENSE = 200
"""A stretch's modes come from all of its first so many bins, and from ever fewer of the higher ones."""


@pytree
class StretchTrends:
    """Polynomial increments on each stretch of the record between two breaks."""

    slopes: Float[Array | np.ndarray, "terms samples"]
    """Legendre polynomials across each stretch, and zero between the two holes of a long gap."""
    shapes: Float[Array | np.ndarray, "stretches terms 6 modes"]
    stiffness: Float[Array | np.ndarray, "stretches modes"]
    bounds: tuple[int, ...] = static()

    def spread(self, amounts: Float[Array, "stretches modes"], size: int) -> tuple[Float[Array, "6 samples"], Array]:
        """Like `Trends.spread`."""
        coefficients = jnp.einsum("sklm,sm->slk", self.shapes, amounts)
        spans = enumerate(pairwise(self.bounds))
        return jnp.concatenate(
            [coefficients[k] @ self.slopes[:, start:stop] for k, (start, stop) in spans], 1
        ), jnp.zeros(())

    def pull(
        self, spectra: Complex[Array, "6 bins"], series: Float[Array, "6 samples"]
    ) -> Float[Array, "stretches modes"]:
        """The transpose of `spread`."""
        moments = [series[:, start:stop] @ self.slopes[:, start:stop].T for start, stop in pairwise(self.bounds)]
        return jnp.einsum("sklm,slk->sm", self.shapes, jnp.stack(moments))


def laser_free_patterns(delays: np.ndarray, used: LinkSet) -> np.ndarray:
    """(6, patterns): what slow lasers cannot put in the links. They give their differences, and their rate times a delay."""
    lasers = np.vstack([np.eye(3)[:, RECEIVER] - np.eye(3)[:, EMITTER], delays])
    return np.eye(6)[:, used] @ scipy.linalg.null_space(lasers[:, used])


def find_stretch_trends(
    bridged: np.ndarray, bounds: Sequence[int], degree: int, patterns: np.ndarray, weights: np.ndarray, amplitude: float
) -> StretchTrends:
    """Trends on the samples that are `bridged`. `weights` (3, 6, bins) whiten the DFT of the links' increments."""
    size, slopes, shapes, stiffness = len(bridged), [], [], []
    for start, stop in pairwise(bounds):
        # The lasers' estimate takes up part of a trend, and flexing arms return a little of that at higher degrees.
        terms = legvander(np.linspace(-1, 1, stop - start), degree + 1).T * bridged[start:stop]
        slopes.append(terms * (4 * np.arange(len(terms))[:, None] + 2) / (stop - start))
        length = min(
            size, scipy.fft.next_fast_len(max(2 * (stop - start), _DENSE * size // weights.shape[-1]), real=True)
        )
        own, counts = sample_bins(_DENSE / np.arange(1, (weights.shape[-1] - 1) * length // size))
        spectra = np.array([scipy.fft.rfft(slope, length)[own] for slope in slopes[-1]]) * np.sqrt(
            counts * size / length
        )
        rows = np.einsum("slf,lp->fsp", weights[..., np.rint(own * size / length).astype(int)], patterns)
        design = amplitude * spectra.T[:, None, :, None] * rows[:, :, None, :]
        combinations, stiff = unit_modes(design.reshape(3 * len(own), -1))
        shapes.append(amplitude * np.einsum("lp,kpm->klm", patterns, combinations.reshape(len(terms), -1, len(stiff))))
        stiffness.append(stiff)
    return StretchTrends(np.hstack(slopes), np.array(shapes), np.array(stiffness), tuple(bounds))
