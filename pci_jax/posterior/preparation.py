"""From a band's linearised streams to its `Likelihood`."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.noise.subbands import SubbandCovariance, subband_covariance
from pci_jax.posterior.compression import compress_wide, every_bin
from pci_jax.posterior.exact import narrow_signal
from pci_jax.posterior.likelihood import Likelihood, operator_error, spill_error
from pci_jax.posterior.operator import SignalOperator, without_terms
from pci_jax.posterior.probing import fixed_operator, refinements
from pci_jax.posterior.residual import ResidualRows
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import DelayFactor, Linearised
from pci_jax.streams.links import PlainLinks

_AIM = 0.02
"""Nats: the error at which an operator is good enough."""
_MOST_FREQUENCIES = 6
_LOUD = 30.0
"""A bin with so many times the noise's power holds a signal."""
_TONE_SNR = 30.0
"""A line of this SNR must be served anywhere in the band but its outer tenths, whatever the data hold."""
_WAVE = np.exp(4j * np.pi / 3 * np.array([0, 1, 2, 2, 1, 0]))
"""The links' pattern of a circularly polarised wave that meets the constellation face on."""


def band_likelihood(point: Linearised, per_bin: bool = False) -> tuple[Likelihood, float]:
    """The likelihood with the cheapest operator that serves the data's loud signals, and its error on those, in nats.

    With `per_bin`, the wide subbands keep a row for each bin too.
    """
    band = point.band
    data, nuisance = (every_bin(point), band.nuisance) if per_bin else compress_wide(point)
    fixed = replace(fixed_operator(point), nuisance=nuisance, subbands=data.subbands)
    frequencies = np.asarray(band.links.frequencies)[np.asarray(band.bins)[: band.narrow]]
    likelihood = Likelihood(jnp.asarray(frequencies), jnp.asarray(point.delays), data, _quiet_noise(point), fixed)
    if isinstance(band.links, PlainLinks):
        return likelihood, 0.0

    loud, loudness = _loud_bins(point, likelihood)
    wave = _WAVE / np.linalg.norm(_WAVE @ np.asarray(fixed.rows), axis=0)[:, None]
    # The data show only a signal's streams. A typical wave with the same spectrum stands in for its links.
    narrow, bins = point.streams[: band.narrow] * loud[:, None], np.arange(band.narrow)
    held = narrow @ np.linalg.eigh(narrow.conj().T @ narrow)[1][:, -1:] * wave
    tone = wave * _TONE_SNR * (float(likelihood.noise_level) / 2) ** 0.5
    signals = [
        held,
        *(tone * (bins == place)[:, None] for place in np.linspace(0.1 * bins[-1], 0.9 * bins[-1], 5).astype(int)),
    ]
    likelihood, error = _cheapest(likelihood, refinements(point, fixed, loudness), signals)

    # The tails may lie under the noise, so they are taken to be those of one line, halfway between two bins.
    tails = np.linalg.norm(narrow) / (np.pi * (bins - np.argmax(loudness) + 0.5))
    return likelihood, error + float(spill_error(likelihood, tails[:, None] * wave))


def refilled(likelihood: Likelihood, point: Linearised, per_bin: bool) -> Likelihood:
    """The likelihood of other streams in the same band."""
    return replace(likelihood, data=every_bin(point) if per_bin else compress_wide(point)[0], noise=_quiet_noise(point))


def _cheapest(
    likelihood: Likelihood, refined: Iterator[list[SignalOperator]], signals: list[np.ndarray]
) -> tuple[Likelihood, float]:
    """The first operator that serves all signals and its error on the first, or else the last and its worst error."""
    for operators in itertools.islice(refined, 1, _MOST_FREQUENCIES):
        for operator in operators[:-1]:
            trial = replace(likelihood, operator=operator, finer=operators[-1])
            errors = [float(operator_error(trial, signal)) for signal in signals]
            if max(errors) < _AIM:
                return trial, errors[0]
    return trial, max(errors)


def with_reference(likelihood: Likelihood, point: Linearised, signal: Array, links: Array | None = None) -> Likelihood:
    """The likelihood that is exact at `signal`, so that only departures from it carry the operator's error.

    `links` is that signal on all bins of the band's links, if it is known beyond the narrow band.
    """
    operator = likelihood.operator
    if links is None:
        operator = replace(operator, tails=None)
        first = int(np.asarray(point.band.bins)[0])
        links = jnp.pad(signal, ((first, len(point.band.links.frequencies) - first - len(signal)), (0, 0)))
    data = replace(likelihood.data, rows=_swapped(replace(likelihood, operator=operator), point.band, links, signal))
    return replace(likelihood, data=data, reference=signal)


def recentred(likelihood: Likelihood, point: Linearised, other_pieces: DelayFactor | None) -> Likelihood:
    """The likelihood around the delays that fit the bins without a loud signal, and what other data say of them.

    The first fit took a loud signal for noise, and so knew the delays less well than the data do.
    """
    data, noise = jax.device_get(likelihood.data), likelihood.noise
    whiteners = np.linalg.inv(np.linalg.cholesky(np.asarray(noise.scale) / 2))[data.subbands]
    whiteners[np.flatnonzero(_loud_bins(point, likelihood)[0])] = 0
    columns = (whiteners @ np.concatenate([data.slopes, data.rows[..., None]], -1)).reshape(data.rows.size, -1)
    moments = 2 * (columns.conj().T @ columns).real
    curvature, pull = moments[:-1, :-1], -moments[:-1, -1]
    if other_pieces is not None:
        precision = np.asarray(other_pieces.root).T @ np.asarray(other_pieces.root)
        curvature, pull = curvature + precision, pull + precision @ np.asarray(other_pieces.mean)
    step = np.linalg.solve(curvature, pull)
    return replace(
        likelihood,
        coefficients=jnp.asarray(point.delays + step.reshape(point.delays.shape)),
        data=replace(likelihood.data, rows=jnp.asarray(data.rows + data.slopes @ step)),
        other_pieces=None
        if other_pieces is None
        else jax.device_put(other_pieces._replace(mean=other_pieces.mean - step)),
    )


def _quiet_noise(point: Linearised) -> SubbandCovariance:
    """The prior of each subband's Ψ, with a mean that no signal can raise much.

    One of the three streams is nearly blind to any one wave, so the narrow band's least eigenvalue is the noise's own.
    """
    band = point.band
    scatter = np.array(setup_jit(Band.scatter)(band, point.streams))
    values, axes = np.linalg.eigh(scatter[0])
    scatter[0] = (axes * np.minimum(values, 3 * values[0])) @ axes.conj().T
    return subband_covariance(jnp.asarray(scatter), band.counts, band.diagonal)


def _loud_bins(point: Linearised, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """Which of the narrow band's bins hold a signal, and each bin's amplitude. Without any, the middle is loudest."""
    power = np.sum(np.abs(point.streams[: point.band.narrow]) ** 2, 1) / float(likelihood.noise_level)
    loud = power > _LOUD
    return loud, np.sqrt(np.where(loud, power, 1 - 1e-3 * np.linspace(-1, 1, len(power)) ** 2))


@jax.jit
def _swapped(likelihood: Likelihood, band: Band, links: Array, signal: Array) -> Array:
    """The rows with the signal's exact streams swapped for the operator's."""
    operator = likelihood.operator
    exact = narrow_signal(replace(band, nuisance=None), likelihood.coefficients, links)
    change = without_terms(exact - replace(operator, nuisance=None)(signal), operator.nuisance, operator.subbands)
    return ResidualRows(likelihood.data.rows).less(change).rows
