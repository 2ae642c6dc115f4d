"""A known binary's first fit, the noise around it, and a map of its posterior for the sampler."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex
from scipy.special import gammainccinv

from pci_jax.blocks.binaries.window import Windows
from pci_jax.blocks.known.mover import Form, Known, Slot
from pci_jax.blocks.known.priors import KnownPrior
from pci_jax.compilation.quick_jit import quick_jit, setup_jit
from pci_jax.noise.tiles import quiet_bins
from pci_jax.samplers.tempering import finite, temper

_TRIES, _PARTICLES, _STARTS = 64, 480, 32
_NEAR = (4, 12, 36)
"""Bins to either side of a signal in which an excess is looked for."""
_UNLIKELY = 1e-3
_LOUDEST = 8.0
"""Where a uniform prior on the amplitude ends, in units of the first fit's amplitudes plus their errors."""


class FirstFit(NamedTuple):
    """At the best of some draws of the frequency and the place, with free amplitudes."""

    known: Known
    point: np.ndarray
    place: np.ndarray
    """Its f0, fdot, latitude and longitude."""
    amplitudes: np.ndarray
    rows: np.ndarray

    @property
    def bins(self) -> slice:
        """Those of its window."""
        return slice(int(self.known.window.first), int(self.known.window.first) + len(self.known.window.span))

    @property
    def streams(self) -> np.ndarray:
        """In those."""
        return np.asarray(self.known.window.span @ self.rows)

    def noise(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """`local_noise` in a residual of the narrow band."""
        return local_noise(residual[self.bins], np.sum(np.abs(self.streams) ** 2, 1))


def first_fit(
    windows: Windows, given: Mapping[str, Any], streams: np.ndarray, whitener: np.ndarray | None = None
) -> FirstFit:
    """In the narrow band's `streams`, by default under the noise that they show."""
    prior = KnownPrior.of(given, windows.duration, 1.0)
    window = windows.around(prior.centre)
    own = streams[int(window.first) :][: len(window.span)]
    known, points = (
        Known(window, prior, _whitener(own[quiet_bins(own)]) if whitener is None else whitener),
        prior.draw(np.random.default_rng(0), _TRIES),
    )
    points[0, :4] = prior.table.centre[:4]
    (grams, pulls), templates = jax.device_get(quick_jit(_forms)(known, points, window.span.conj().T @ own))
    amplitudes = np.linalg.solve(_regular(grams), pulls[..., None])[..., 0]
    best = np.sum(amplitudes.conj() * pulls, 1).real.argmax()
    place = np.array(jax.device_get(setup_jit(KnownPrior.binary)(prior, points[best]))[:4])
    return FirstFit(known, points[best], place, amplitudes[best], templates[best] @ amplitudes[best])


def explained_share(windows: Windows, given: Mapping[str, Any], signal: np.ndarray) -> float:
    """Of the power of a signal in the narrow band, by a known binary."""
    return float(
        np.sum(np.abs(first_fit(windows, given, signal, np.eye(3, dtype=complex)).rows) ** 2)
        / np.sum(np.abs(signal) ** 2)
    )


class Mapped(NamedTuple):
    """A binary that is ready to sample."""

    slot: Slot
    snr: float
    excess: float
    """The residual's power beside it, over that further away."""


def mapped(windows: Windows, given: Mapping[str, Any], first: FirstFit, residual: np.ndarray, seed: int) -> Mapped:
    """`residual` lacks all first fits."""
    window, own = first.known.window, residual[first.bins]
    whitener, excess = first.noise(residual)
    known, data = first.known._replace(whitener=whitener), window.span.conj().T @ own + first.rows
    gram = jax.device_get(quick_jit(_forms)(known, np.tile(first.point, (_TRIES, 1)), data))[0].gram[0]
    loudest = _LOUDEST * (np.linalg.norm(first.amplitudes) + np.diag(gram).real.min() ** -0.5)
    known = known._replace(prior=(prior := KnownPrior.of(given, windows.duration, float(loudest))))
    rng, free, (_, width, low, high, period, _) = np.random.default_rng(seed), prior.free, prior.table

    width = np.minimum(width, high - low)

    def placed(units: np.ndarray) -> np.ndarray:
        points = np.tile(low, (len(units), 1))
        points[:, free] += units * width[free]
        return points

    def evaluated(points: np.ndarray) -> np.ndarray:
        """The log-likelihood and the log-prior."""
        return np.asarray(quick_jit(_values)(known, points, data))

    def log_prior(units: np.ndarray) -> np.ndarray:
        return np.asarray(quick_jit(_log_priors)(prior, placed(units)))

    points = prior.draw(rng, _PARTICLES)
    if free.any():
        units = (points - low)[:, free] / width[free]
        points = placed(temper(rng, lambda units: evaluated(placed(units)).sum(0), finite(log_prior), units).points)
    strides = points - rng.permutation(points)
    strides -= period * np.rint(strides / np.where(period > 0, period, np.inf))
    # Whole differences pass between modes, and parts of them follow a curved ridge.
    strides *= np.minimum(np.exp(rng.uniform(np.log(0.15), np.log(1.3), (len(strides), 1))), 1)
    gains = evaluated(points)[0]
    starts = np.vstack([points[gains.argmax()], rng.choice(points, _STARTS)])
    return Mapped(
        Slot(known, first.rows, np.vstack([strides, -strides]), starts), (2 * max(gains.max(), 0)) ** 0.5, excess
    )


def local_noise(residual: Complex[np.ndarray, "bins 3"], power: np.ndarray) -> tuple[np.ndarray, float]:
    """The whitener for a signal with that `power` in each bin, and the factor by which neighbours have raised its noise.

    A binary that is not fitted is noise to one a few bins away, and to no other.
    """
    whitener, bins = _whitener(residual[quiet_bins(residual)]), np.arange(len(residual))
    shares = np.cumsum(power + 1e-300) / np.sum(power + 1e-300)
    (first, last), white, raised = np.searchsorted(shares, [0.1, 0.9]), residual @ whitener.T, np.eye(3)
    for reach in _NEAR:
        near = white[(bins >= first - reach) & (bins <= last + reach)]
        if np.sum(np.abs(near) ** 2) > gammainccinv(near.size, _UNLIKELY):
            values, axes = np.linalg.eigh(near.T @ near.conj() / len(near))
            raised = max(raised, (axes * values.clip(1)) @ axes.conj().T, key=lambda matrix: np.trace(matrix).real)
    return np.linalg.solve(np.linalg.cholesky(raised), whitener), float(np.linalg.eigvalsh(raised)[-1])


def _whitener(streams: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(streams.T @ streams.conj() / len(streams)))


def _regular(grams: np.ndarray) -> np.ndarray:
    """In a short record the two polarisations may look alike."""
    return grams + 1e-6 * np.einsum("nii->n", grams)[:, None, None] * np.eye(2)


def _forms(known: Known, points: Array, data: Array) -> tuple[Form, Array]:
    return jax.vmap(lambda point: (known.form(point, data), known.templates(point)))(points)


def _values(known: Known, points: Array, data: Array) -> Array:
    def one(point: Array) -> tuple[Array, Array]:
        return known.form(point, data).gain(known.amplitudes(point)), known.prior.log_density(point)

    return jax.numpy.stack(jax.vmap(one)(points))


def _log_priors(prior: KnownPrior, points: Array) -> Array:
    return jax.vmap(prior.log_density)(points)
