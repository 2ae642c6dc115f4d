"""From a found binary to its entry in the catalogue: its modes, and its probability of being real."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array

from pci_jax.search.binaries.cluster import Member, with_members
from pci_jax.search.binaries.conditional import Conditional
from pci_jax.search.binaries.survey import Survey
from pci_jax.search.binaries.window import DEPARTURE, Window
from pci_jax.search.mixture import Mixture
from pci_jax.sources.amplitudes import log_evidence
from pci_jax.sources.galactic import NONLINEAR, BinaryCoordinates

_COMPONENTS, _ROUNDS, _DRAWS = 10, 5, 1024
_RIVAL = 12.0
"""Nats by which a mode may fall short of the best."""
_UNRIVALLED = 40.0
"""Above this SNR only the mirror mode can."""
_WIDE = 0.3
"""The share of the proposals that allow for the neighbours' moves."""
_SNRS = np.geomspace(3, 300, 5)
"""The prior of the probability mixes Gaussian amplitudes of these rms SNRs."""


class Entry(NamedTuple):
    """A binary that is ready to sample."""

    member: Member
    window: Window
    """The member's, with the amplitudes' prior."""
    limits: np.ndarray
    """Of the prior on the offset of fdot."""
    proposal: Mixture
    coupling: float
    """By how much the neighbours' freedom raises the variance of its worst direction."""
    snr: float
    probability: float


def catalogue_entry(survey: Survey, member: Member, fdots: tuple[float, float], key: Array) -> Entry:
    """`fdots` is the range of its prior."""
    fit, streams = survey.finder.fit, with_members(survey.streams, [member])
    coordinates = replace(member.window.signal.coordinates, amplitude_prior=survey.source.amplitude_prior)
    window = replace(member.window, signal=replace(member.window.signal, coordinates=coordinates))
    rows, limits = np.asarray(window.span).conj().T @ streams[member.bins], np.array(fdots) - float(coordinates.fdot)
    target = Conditional(window.signal, *jax.device_put((limits, rows, fit.whitener)))

    mixture = _around_modes(survey, member, streams, limits)
    for step in range(_ROUNDS):
        draws, parts, density, ratios = jax.device_get(_trial(key, step, mixture, target, member.offsets))
        mixture = mixture.adapted(draws, parts, density)
    log_factor = scipy.special.logsumexp(ratios - scipy.special.logsumexp(parts, 1)) - math.log(_DRAWS)

    near = survey.near(member.parameters, 2 * survey.finder.scanner.grid.reach)
    around, starts = with_members(survey.streams, near), [other.parameters for other in near]
    alone, together, without = (
        fit.at(streams, [member.window], member.offsets)[0],
        fit(around, starts),
        fit(around, starts[1:]),
    )
    own, marginal = fit.covariance(alone), fit.covariance(together)[:4, :4]
    scale = np.diag(own) ** -0.5
    ratio, axes = scipy.linalg.eigh(marginal * np.outer(scale, scale), own * np.outer(scale, scale))
    axes = np.linalg.inv(axes.T * scale)
    wide = 1.5 * mixture.shapes + (axes * np.maximum(ratio - 1, 0)) @ axes.T
    weights, means = np.exp(mixture.log_weights), np.asarray(mixture.means)
    proposal = Mixture.of(
        np.outer([1 - _WIDE, _WIDE], weights).ravel(), np.vstack([means, means]), np.vstack([mixture.shapes, wide])
    )

    # The prior expects as many binaries as were found. Were this one absent, its neighbours would take up some of it.
    volume = survey.windows.bins / survey.windows.duration * np.ptp(fit.fdots) * 4 * np.pi
    log_odds = log_factor + math.log(len(survey.members) / volume) + min(together.gain - without.gain - alone.gain, 0)
    return Entry(
        member, window, limits, proposal, float(ratio.max()), survey.snr(member), float(scipy.special.expit(log_odds))
    )


def _around_modes(survey: Survey, member: Member, streams: np.ndarray, limits: np.ndarray) -> Mixture:
    """Laplace's approximation at each mode, and further components scattered over those."""
    finder, windows, starts = survey.finder, survey.windows, [member.parameters]
    if survey.snr(member) < _UNRIVALLED:
        starts += list(finder.templates(streams, windows.middle(member.parameters), int(DEPARTURE), 8)[:, 1:])
    places = [peak.starts[0] for peak in finder.climbed(streams, starts)]
    places = [place for place in places if windows.departure(place, member.parameters) < DEPARTURE]
    means = [member.offsets] + [
        np.asarray(_locate(member.window.signal.coordinates, dict(zip(NONLINEAR, place, strict=True))))
        for place in places
        if not finder.alike(place, member.parameters)
    ]
    peaks = [finder.fit.at(streams, [member.window], mean)[0] for mean in means]
    kept = [k for k, peak in enumerate(peaks) if peak.gain > peaks[0].gain - _RIVAL][: _COMPONENTS // 2]
    owners = np.resize(kept, _COMPONENTS)
    modes = Mixture.of(
        np.ones(_COMPONENTS), np.array(means)[owners], np.array([finder.fit.covariance(peaks[k]) for k in owners])
    )
    steps = (
        np.random.default_rng(0).normal(size=(_COMPONENTS, 4, 1)) * (np.arange(_COMPONENTS) >= len(kept))[:, None, None]
    )
    centres = np.asarray(modes.means) + (np.asarray(modes.roots) @ steps)[..., 0]
    centres[:, 1] = np.clip(centres[:, 1], *limits)
    return replace(modes, means=jnp.asarray(centres))


_locate = jax.jit(BinaryCoordinates.locate)


@jax.jit
def _trial(key: Array, step: int, mixture: Mixture, target: Conditional, best: Array) -> tuple[Array, ...]:
    """Draws of the mixture, its parts and the target there, and the prior times the likelihood over that of no binary."""
    draws, (a, b), (_, d) = mixture.draw(jax.random.fold_in(key, step), _DRAWS), *target.fit(best).covariance
    variances = jnp.log(_SNRS**2 * (a * d - b * b.conj()).real / (2 * (a + d).real))[:, None] * np.ones((1, 2))

    def at(offsets: Array) -> tuple[Array, ...]:
        fit = target.fit(offsets)
        ratio = jax.nn.logsumexp(jax.vmap(log_evidence, (None, 0))(fit, variances)) - math.log(len(_SNRS))
        ratio = jnp.where(jnp.isfinite(ratio), ratio, -jnp.inf) + target.log_prior(offsets)
        return mixture.log_parts(offsets), target.log_density(offsets, fit, jnp.zeros(2)), ratio

    return draws, *jax.lax.map(at, draws, batch_size=64)
