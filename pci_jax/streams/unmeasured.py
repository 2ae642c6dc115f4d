"""The combinations of delays that a record with missing links says nothing about.

A missing link's own delay is one. A laser that is locked to the light that it receives leaves no laser noise in that
link. So a spacecraft whose other link is missing records nothing that could tell its time, and a shift of that time,
which lengthens the delays to it and shortens those from it, changes no stream. Only its benches'
jitter may still show that shift, a thousand times more weakly than a laser would. And two arms alone measure their
common length only through their difference.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from numpy.polynomial.legendre import legval

from pci_jax.instrument.links import EMITTER, RECEIVER, REVERSE, LinkSet, lacks_an_arm
from pci_jax.instrument.measurement import Measurement
from pci_jax.linalg.pytree import pytree, static

PRIOR_SD = 3e-5
"""Seconds, about the start of the fit: 9 km, which is far more than a ranging bias and too little to move a source."""
_SILENT, _QUIET = 1e-4, 1e-2
"""Amplitudes, over the loudest series', of one that tells its time only to many kilometres, and of one without a laser."""
_MOST_SAMPLES = 20_000


@pytree
class Unmeasured:
    """Keeps those combinations at their start as far as the data are concerned, and gives them a prior instead."""

    axes: Float[Array | np.ndarray, "6 6"]
    """Orthonormal rows, of which the first `count` are the combinations. Those that are weakly measured come next."""
    centre: Float[Array | np.ndarray, " 6"]
    count: int = static()
    weak: int = static()
    """`count`, plus the number of those that are weakly measured."""

    def held(self, delays: Float[Array, "orders 6"]) -> Float[Array, "orders 6"]:
        """The nearest delays whose unmeasured combinations are those of the centre."""
        return delays - self._offsets(delays) @ self.axes[: self.count]

    def misfit(self, delays: Float[Array, "orders 6"]) -> Float[Array, " combinations"]:
        """Numbers whose sum of squares is minus the log of the prior."""
        return self._offsets(delays).ravel() / (2**0.5 * PRIOR_SD)

    def _offsets(self, delays: Array) -> Array:
        return jnp.asarray(delays).at[0].add(-self.centre) @ self.axes[: self.count].T


def find_unmeasured(
    measurement: Measurement, links: LinkSet, centre: np.ndarray, trend: np.ndarray | None = None
) -> Unmeasured | None:
    """For a fit that uses `links`, and starts at the delays `centre` with a Legendre `trend`. None for all six links."""
    if len(links) == 6:
        return None
    tables = [(measurement.links, RECEIVER), (measurement.delayed, EMITTER)]
    loudness = np.zeros(3)
    for table, owners in tables:
        if table is None:
            continue
        for link in links:
            loudness[owners[link]] = max(loudness[owners[link]], _loudness(table[measurement.warm_up :, link]))
    shifts = np.eye(3)[:, RECEIVER] - np.eye(3)[:, EMITTER]
    axes, counts = np.zeros((0, 6)), []
    for limit in (_SILENT, _QUIET):
        rows = np.vstack(
            [
                np.delete(np.eye(6), links, axis=0),
                _equal_arms(links, centre, trend, limit),
                shifts[loudness < limit * loudness.max()],
            ]
        )
        _, values, basis = np.linalg.svd(rows - rows @ axes.T @ axes, full_matrices=False)
        axes = np.vstack([axes, basis[values > 1e-9]])
        counts.append(len(axes))
    return Unmeasured(np.vstack([axes, scipy.linalg.null_space(axes).T]), centre, *counts)


def _equal_arms(links: LinkSet, centre: np.ndarray, trend: np.ndarray | None, limit: float) -> np.ndarray:
    """The two outward delays of a Michelson interferometer together, if its arms differ by less than a share `limit`."""
    if not lacks_an_arm(links):
        return np.zeros((0, 6))
    vertex = np.bincount([EMITTER[link] for link in links]).argmax()
    first, second = (link for link in links if EMITTER[link] == vertex)
    course = centre[None]
    if trend is not None:
        course = course + legval(np.linspace(-1, 1, 21), trend).T - legval(0, trend)
    trips = course + course[:, REVERSE]
    equal = np.abs(trips[:, first] / trips[:, second] - 1).max() < limit
    return np.eye(6)[[first, second]].sum(axis=0, keepdims=True)[: int(equal)]


def _loudness(series: np.ndarray) -> float:
    """Of the second differences, which no trend reaches, in the loudest hundredth of the record."""
    bends = np.abs(np.diff(series, 2))
    bends = bends[np.isfinite(bends)]
    return float(np.quantile(bends[:: 1 + len(bends) // _MOST_SAMPLES], 0.99))
