"""Reduce a broad signal to a few rows, by heterodyning it with a reference that is close to it.

Divided by the reference's phase, a signal's streams are smooth in frequency, so a spline through a few nodes gives them.
The reference itself is subtracted exactly, and only departures from it go through the spline. Gaps, linear terms and the
record's ends act on those too, but a posterior holds few kinds of departure. So what the spline misses is measured on
some of them with the exact map, and carried over to the others by linear regression.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from pci_jax.linalg.fused import materialise
from pci_jax.linalg.pytree import pytree
from pci_jax.posterior.residual import SignalRows

NODES = 48
_MOST_EXAMPLES, _UNEXPLAINED = 64, 0.015
"""Departures go through the exact map until they span all others up to this SNR, or until there are so many."""
_FURTHER_ROWS = 24
"""For what the spline cannot hold of them."""
_RIDGE = 1e-3
"""SNR of a departure's part below which the regression ignores it."""

_log = logging.getLogger(__name__)


class NodeLinks(Protocol):
    """A pytree that gives a source's links at the nodes, from its coordinates' offsets."""

    def __call__(self, offsets: Array) -> Complex[Array, "nodes 6"]: ...


class Spline(NamedTuple):
    """Cubic splines through some of the narrow band's bins, times a carrier. They vanish outside their nodes."""

    nodes: Int[np.ndarray, " nodes"]
    carrier: Complex[np.ndarray, " bins"]
    """Of modulus 1."""
    design: scipy.sparse.csr_array
    """(bins, nodes): the B-splines."""
    orthonormaliser: Float[np.ndarray, "nodes nodes"]
    """The combinations of those that are orthonormal. Coordinates count along them."""
    root: Float[np.ndarray, "nodes nodes"]
    """From values at the nodes, over the carrier, to coordinates."""

    @classmethod
    def through(cls, nodes: np.ndarray, carrier: np.ndarray) -> "Spline":
        """For increasing bins."""
        design = b_splines(nodes, len(carrier))
        triangle = scipy.linalg.cholesky((design.T @ design).toarray())
        return cls(nodes, carrier, design, np.linalg.inv(triangle), triangle @ np.linalg.inv(design[nodes].toarray()))

    @property
    def span(self) -> Complex[np.ndarray, "bins nodes"]:
        """The orthonormal vectors on every bin."""
        return self.streams(np.eye(len(self.nodes)))

    def coordinates(self, streams: Complex[np.ndarray, "bins columns"]) -> Complex[np.ndarray, "nodes columns"]:
        """Of the nearest spline."""
        return self.orthonormaliser.T @ (self.design.T @ (streams * self.carrier.conj()[:, None]))

    def streams(self, coordinates: Complex[np.ndarray, "nodes columns"]) -> Complex[np.ndarray, "bins columns"]:
        """The spline on every bin."""
        return self.design @ (self.orthonormaliser @ coordinates) * self.carrier[:, None]


def b_splines(nodes: np.ndarray, bins: int) -> scipy.sparse.csr_array:
    """(bins, nodes): cubic, and zero outside the nodes."""
    knots = np.concatenate([[nodes[0]] * 4, nodes[2:-2], [nodes[-1]] * 4]).astype(float)
    inside = scipy.interpolate.BSpline.design_matrix(np.arange(nodes[0], nodes[-1] + 1.0), knots, 3)
    starts = np.pad(inside.indptr, (nodes[0], bins - 1 - nodes[-1]), "edge")
    return scipy.sparse.csr_array((inside.data, inside.indices, starts), (bins, len(nodes)))


def spread_nodes(
    power: Float[np.ndarray, " bins"], first: int, last: int, lowest: int, count: int = NODES
) -> np.ndarray:
    """`count` bins from `first` to `last`, between even in frequency and in its log, and closer where a signal has its `power`.

    `lowest` is the narrow band's first frequency, in bins.
    """
    bins = np.arange(first, last + 1)
    octaves, weights = 1 / (bins + lowest), (power[bins] * (bins + lowest)) ** 0.25 / (bins + lowest)
    measure = np.cumsum(octaves / octaves.sum() + weights / weights.sum() + 0.7 / len(bins))
    # Each node keeps a bin of its own.
    spare = np.interp(
        np.linspace(measure[0], measure[-1], count), measure, np.linspace(0, len(bins) - count, len(bins))
    )
    return first + np.arange(count) + np.rint(spare).astype(int)


class Basis(Protocol):
    """Orthonormal vectors on the narrow band's bins, as in a `Spline`."""

    @property
    def span(self) -> np.ndarray: ...

    def coordinates(self, streams: np.ndarray) -> np.ndarray: ...

    def streams(self, coordinates: np.ndarray) -> np.ndarray: ...


class Correctable:
    """A pytree with the regression that `corrected_signal` fits."""

    analysis: Any
    """From a departure's coordinates to the combination of the examples that is nearest to it, or None."""
    synthesis: Any
    """What the basis misses of each example."""

    def corrected(self, rows: Any) -> Any:
        """A departure's rows with what the spline misses, for any batch in NumPy or JAX."""
        if self.analysis is None or self.synthesis is None:
            return rows
        xp, batch = rows.__array_namespace__(), rows.shape[:-2]
        parts = xp.concatenate([rows.real, rows.imag], -1)
        missed = (parts.reshape(*batch, -1) @ self.analysis.T @ self.synthesis).reshape(*batch, -1, 6)
        parts = missed + xp.concatenate([parts, 0 * missed[..., parts.shape[-2] :, :]], -2)
        return parts[..., :3] + 1j * parts[..., 3:]


_Signal = TypeVar("_Signal", bound=Correctable)


@pytree
class HeterodynedSignal(Correctable):
    """A source's departure from the reference, in the first rows of a `CompressedResidual`."""

    links: NodeLinks
    projection: Complex[Array, "nodes 3 6"]
    """From the links at the nodes to the streams over the carrier."""
    root: Float[Array, "nodes nodes"]
    reference: Complex[Array, "nodes 3"]
    """Its coordinates."""
    analysis: Float[Array, "examples parts"] | None = None
    synthesis: Float[Array, "examples all_parts"] | None = None

    on_bins = False

    def around(self, rows: Complex[ArrayLike, "nodes 3"]) -> "HeterodynedSignal":
        """The departure from the signal that has these rows."""
        return replace(self, reference=self.reference + jnp.asarray(rows))

    def rows(self, offsets: Array, amplitudes: Array | None) -> SignalRows:
        return SignalRows(self.rows_of(self.links(offsets)), None)

    def rows_of(self, links: Complex[Array, "nodes 6"]) -> Complex[Array, "rows 3"]:
        """For links at the nodes."""
        parts = self.root @ _split(jnp.sum(self.projection * materialise(links)[:, None], 2)) - _split(self.reference)
        return self.corrected(jax.lax.complex(parts[:, :3], parts[:, 3:]))  # type: ignore[no-any-return]


def heterodyned_signal(
    spline: Spline, links: NodeLinks, projection: Complex[np.ndarray, "nodes 3 6"]
) -> HeterodynedSignal:
    """The signal through the spline alone, as yet with no reference.

    `projection` takes links to streams as each node's frequency passes.
    """
    projection = projection * spline.carrier[spline.nodes].conj()[:, None, None]
    return HeterodynedSignal(links, *jax.device_put((projection, spline.root, 0 * projection[..., 0])))


def corrected_signal(
    spline: Basis,
    signal: _Signal,
    departures: Complex[np.ndarray, "draws nodes 3"],
    exact: Callable[[int], Complex[np.ndarray, "bins 3"]],
    further_rows: int = _FURTHER_ROWS,
) -> tuple[_Signal, Complex[np.ndarray, "bins rows"]]:
    """The signal with the regression, and the orthonormal vectors along which its rows lie.

    `departures` are the signal's rows for draws of the posterior, and `exact` gives one draw's on the narrow band's bins.
    """
    parts = _parts(departures)
    triangle, order = scipy.linalg.qr(parts.T, mode="r", pivoting=True)
    chosen = order[
        : np.clip(np.sum(2**0.5 * np.abs(np.diag(triangle)) > _UNEXPLAINED), further_rows // 3, _MOST_EXAMPLES)
    ]
    _log.info("measuring the exact likelihood at %d points", len(chosen))
    missed = np.concatenate([exact(draw) - spline.streams(departures[draw]) for draw in chosen], 1)
    within = spline.coordinates(missed)
    missed -= spline.streams(within)
    further = np.linalg.qr(missed @ np.linalg.eigh(missed.conj().T @ missed)[1][:, : -further_rows - 1 : -1])[0]
    # Where little is missed, the last columns are rounding errors, which may point along the spline.
    further = np.linalg.qr(further - spline.streams(spline.coordinates(further)))[0]
    rows = np.concatenate([within, further.conj().T @ missed]).reshape(-1, len(chosen), 3)
    examples = parts[chosen]
    analysis = np.linalg.solve(examples @ examples.T + _RIDGE**2 * np.eye(len(chosen)), examples)
    # Shapes that do not depend on the data let a later fit use the compiled code again.
    unused = ((0, _MOST_EXAMPLES - len(chosen)), (0, 0))
    padded = [jnp.asarray(np.pad(part, unused)) for part in (analysis, _parts(np.moveaxis(rows, 1, 0)))]
    signal = replace(signal, analysis=padded[0], synthesis=padded[1])  # type: ignore[type-var]
    return signal, np.concatenate([spline.span, further], 1)


def _split(rows: Array) -> Array:
    return jnp.concatenate([rows.real, rows.imag], 1)


def _parts(rows: Complex[np.ndarray, "count rows 3"]) -> Float[np.ndarray, "count parts"]:
    return np.concatenate([rows.real, rows.imag], -1).reshape(len(rows), -1)
