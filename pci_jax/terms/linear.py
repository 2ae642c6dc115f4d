"""The `LinearTerm` protocol, and how a fit integrates such terms out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.nuisance import Nuisance

_MOST_PASSES = 12
_SETTLED = 0.05
"""Change of the coefficients, in σ, below which the noise needs no new estimate."""


class Coefficients(NamedTuple):
    """What a term's coefficients are called, and their prior."""

    key: tuple[str, ...]
    """Their place in summary.json, such as ("ttl", "local_phi"). Joined by "_", it is the name of their draws.

    With an empty key they are not reported.
    """
    labels: tuple[str, ...]
    """One for each column."""
    prior_sd: float | Sequence[float]
    """Of their independent Gaussian priors of mean 0."""
    unit: str = ""
    """For the result's file."""


@runtime_checkable
class LinearTerm(Protocol):
    """A part of the links that is linear in unknown real coefficients, which the likelihood integrates out."""

    @property
    def coefficients(self) -> Coefficients:
        """Their names and prior."""

    def columns(self, frequencies: np.ndarray) -> Complex[ArrayLike, "bins 6 coefficients"]:
        """The links' Fourier data for a unit of each coefficient, at some of the record's bins, in Hz.

        They are those of an unbroken record, scaled like `to_fourier`. The fit cuts the gaps out itself.
        """


class TermFit(NamedTuple):
    """The Gaussian posterior of all terms' coefficients, one term after the other, given the delays."""

    groups: tuple[Coefficients, ...]
    mean: Float[np.ndarray, " coefficients"]
    """At the best delays."""
    covariance: Float[np.ndarray, "coefficients coefficients"]
    slopes: Float[np.ndarray, "coefficients delay_parameters"]
    """Derivative of the mean in the flattened delays."""
    terms: Sequence[LinearTerm] = ()

    def links(self, frequencies: np.ndarray) -> Complex[np.ndarray, "bins 6"]:
        """What the terms add to the links, at their mean."""
        each = zip(self.terms, self.split(self.mean), strict=True)
        return np.sum([np.asarray(term.columns(frequencies)) @ mean for term, mean in each], 0)

    @property
    def prior_sd(self) -> Float[np.ndarray, " coefficients"]:
        """Of every coefficient."""
        return np.concatenate([_prior_sd(group) for group in self.groups])

    def reported(self) -> "TermFit | None":
        """The marginal posterior of the groups that have a key, if any has."""
        kept = np.flatnonzero(np.concatenate([[bool(group.key)] * len(group.labels) for group in self.groups]))
        groups = tuple(group for group in self.groups if group.key)
        return (
            TermFit(groups, self.mean[kept], self.covariance[np.ix_(kept, kept)], self.slopes[kept]) if groups else None
        )

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Each group's part of the last axis."""
        return np.split(values, np.cumsum([len(group.labels) for group in self.groups])[:-1], axis=-1)


def term_streams(point: Linearised, terms: Sequence[LinearTerm]) -> Complex[np.ndarray, "coefficients bins 3"]:
    """The streams for one prior standard deviation of each coefficient."""
    widths = np.concatenate([_prior_sd(term.coefficients) for term in terms])
    streams = np.empty((len(widths), *point.streams.shape), complex)
    for k, column in enumerate(column for term in terms for column in _columns(term, point.band)):
        streams[k] = _signal_streams(point.band, point.delays, column * widths[k])
    return streams


def integrate_terms(
    point: Linearised, terms: Sequence[LinearTerm], columns: np.ndarray | None = None
) -> tuple[Linearised, TermFit]:
    """The band with the terms integrated out, at the delays that are then best, and the terms' posterior.

    The coefficients, the delays and each subband's noise are fitted together. All but the noise enter linearly.
    `columns` are the `term_streams`, if they are at hand.
    """
    band, groups = point.band, tuple(term.coefficients for term in terms)
    widths = np.concatenate([_prior_sd(group) for group in groups])
    count, subbands = len(widths), np.asarray(band.subbands)
    vectors = np.empty((count + point.delays.size + 1, len(subbands), 3), complex)
    vectors[:count] = term_streams(point, terms) if columns is None else columns
    vectors[count:-1], vectors[-1] = -np.moveaxis(point.slopes, -1, 0), point.streams
    precisions, moments, best = _joint_fit(vectors, subbands, band, count)

    values, axes = np.linalg.eigh(moments[:count, :count])
    roots = np.sqrt(1 + np.maximum(values, 0))
    shrinkage, covariance = (axes / (roots * (1 + roots))) @ axes.T, (axes / roots**2) @ axes.T
    step, pulls = best[count:], moments[:count, count:]
    rest = vectors[count:] - np.tensordot((shrinkage @ pulls).T, vectors[:count], 1)
    nuisance = Nuisance(*jax.device_put((vectors[:count], precisions, shrinkage)))
    moved = point._replace(
        band=replace(band, nuisance=nuisance),
        delays=point.delays + step.reshape(point.delays.shape),
        streams=rest[-1] - np.tensordot(step, rest[:-1], 1),
        slopes=-np.moveaxis(rest[:-1], 0, -1),
    )
    slopes = -widths[:, None] * (covariance @ pulls[:, :-1])
    return moved, TermFit(groups, widths * best[:count], np.outer(widths, widths) * covariance, slopes, terms)


def _joint_fit(
    vectors: np.ndarray, subbands: np.ndarray, band: Band, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the last vector by the others, of which `count` have a unit prior: each Ψ⁻¹, all products, and the fit."""
    parts = np.split(vectors, np.flatnonzero(np.diff(subbands)) + 1, axis=1)
    prior, best = np.diag(np.arange(len(vectors) - 1) < count), np.zeros(len(vectors) - 1)
    for _ in range(_MOST_PASSES):
        precisions, moments = [], np.zeros((len(vectors), len(vectors)))
        for part, bins in zip(parts, np.asarray(band.counts), strict=True):
            residual = np.tensordot(np.append(-best, 1), part, 1)
            psi = residual.T @ residual.conj() / bins
            psi = (psi * np.eye(3) if band.diagonal else psi) + 1e-9 * np.trace(psi) * np.eye(3)
            whitener = np.linalg.inv(np.linalg.cholesky(psi))
            white = (part @ whitener.T).reshape(len(part), -1).view(float)
            precisions.append(whitener.conj().T @ whitener)
            moments += 2 * (white @ white.T)
        curvature = moments[:-1, :-1] + prior
        scale = np.diag(curvature) ** -0.5
        last, best = best, scale * np.linalg.solve(curvature * np.outer(scale, scale), scale * moments[:-1, -1])
        if (best - last) @ curvature @ (best - last) < _SETTLED**2 * len(best):
            break
    return np.array(precisions), moments, best


def _prior_sd(group: Coefficients) -> np.ndarray:
    widths = np.asarray(group.prior_sd, float)
    if widths.shape not in ((), (len(group.labels),)) or not (np.isfinite(widths) & (widths > 0)).all():
        raise InputError(
            f"the term {'_'.join(group.key)} has prior_sd {group.prior_sd}, but one finite, positive number is needed, "
            f"or one for each of its {len(group.labels)} labels; for a flat prior take one far wider than the data allow"
        )
    return np.broadcast_to(widths, len(group.labels))


def _columns(term: LinearTerm, band: Band) -> Complex[np.ndarray, "coefficients bins 6"]:
    frequencies, group = np.asarray(band.links.frequencies), term.coefficients
    columns, shape = np.asarray(term.columns(frequencies), complex), (len(frequencies), 6, len(group.labels))
    if columns.shape != shape or not np.isfinite(columns).all():
        raise InputError(
            f"the columns of the term {'_'.join(group.key)} have shape {columns.shape}, but {shape} is needed: finite "
            "numbers by frequency (0 Hz may be among them), link and label"
        )
    return np.moveaxis(columns, -1, 0)


@setup_jit
def _signal_streams(band: Band, delays: Array, links: Array) -> Array:
    return band.signal_streams(delays, jnp.asarray(links))
