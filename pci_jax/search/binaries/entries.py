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

from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.search.binaries.cluster import ClusterFitter, Member, with_members
from pci_jax.search.binaries.conditional import BinaryConditional
from pci_jax.search.binaries.proposal import Proposal
from pci_jax.search.binaries.survey import Survey
from pci_jax.search.binaries.window import DEPARTURE, Window
from pci_jax.sources.amplitudes import log_evidence
from pci_jax.sources.coordinates import AmplitudePrior
from pci_jax.sources.galactic import NONLINEAR, BinaryCoordinates

_STARTS, _COMPONENTS, _ROUNDS, _DRAWS = 16, 12, 5, 1024
_RIVAL = 20.0
"""Nats by which a mode may fall short of the best. It gains some once the neighbours move too."""
_WIDE = 0.3
"""The share of the proposals that allow for the neighbours' moves, which also change the modes' weights."""
_PATIENCE = 3
_SNRS = np.geomspace(3, 300, 5)
"""The prior of the probability mixes Gaussian amplitudes of these rms SNRs."""


class Entry(NamedTuple):
    """A binary that is ready to sample."""

    member: Member
    limits: np.ndarray
    """Of the prior on the offset of fdot."""
    proposal: Proposal
    coupling: float
    """About how many of its steps give one independent draw, because its neighbours hold it back."""
    snr: float
    probability: float

    @property
    def window(self) -> Window:
        """The member's."""
        return self.member.window


def catalogue_entry(survey: Survey, member: Member, fdots: tuple[float, float], key: Array) -> Entry:
    """`fdots` is the range of its prior."""
    fit, streams = survey.finder.fit, with_members(survey.streams, [member])
    modes = _modes(survey, member, streams)
    member = _in_suited_coordinates(member, modes, survey.source.amplitude_prior)
    window, coordinates = member.window, member.window.signal.coordinates
    rows, limits = np.asarray(window.span).conj().T @ streams[member.bins], np.array(fdots) - float(coordinates.fdot)
    target = BinaryConditional(window.signal, *jax.device_put((limits, rows, fit.whitener)))

    mixture = _around_modes(fit, window, modes, streams, limits)
    for step in range(_ROUNDS):
        draws, parts, density, ratios = jax.device_get(quick_jit(_trial)(key, step, mixture, target, member.offsets))
        mixture = mixture.adapted(draws, parts, density)
    log_factor = scipy.special.logsumexp(ratios - scipy.special.logsumexp(parts, 1)) - math.log(_DRAWS)

    near = [member, *survey.near(member.parameters, 2 * survey.finder.scanner.grid.reach)[1:]]
    around, offsets = with_members(survey.streams, near), np.concatenate([each.offsets for each in near])
    alone = fit.at(streams, [window], member.offsets)[0]
    together = fit.at(around, [each.window for each in near], offsets)[0]
    proposal, coupling = _widened(mixture, fit.covariance(alone), fit.covariance(together)[:4, :4])

    # A jump to another mode may have to wait for a neighbour to make room.
    coupling *= _PATIENCE if len(modes) > 1 and coupling > 1.1 else 1

    # The prior expects as many binaries as were found. Were this one absent, its neighbours would take up some of it.
    volume = survey.windows.bins / survey.windows.duration * np.ptp(fit.fdots) * 4 * np.pi
    taken_up = max(alone.gain + fit(around, together.starts[1:]).gain - together.gain, 0)
    probability = scipy.special.expit(log_factor + math.log(len(survey.members) / volume) - taken_up)
    return Entry(member, limits, proposal, coupling, survey.snr(member), float(probability))


def _widened(mixture: Proposal, own: np.ndarray, marginal: np.ndarray) -> tuple[Proposal, float]:
    """The mixture with wider copies of its components, and the coupling, from the covariances with fixed and free neighbours."""
    scale = np.diag(own) ** -0.5
    ratios, axes = scipy.linalg.eigh(marginal * np.outer(scale, scale), own * np.outer(scale, scale))
    axes = np.linalg.inv(axes.T * scale)
    shapes = np.vstack([mixture.shapes, 1.5 * mixture.shapes + (axes * np.maximum(ratios - 1, 0)) @ axes.T])
    weights = np.append((1 - _WIDE) * np.exp(mixture.log_weights), np.full(_COMPONENTS, _WIDE / _COMPONENTS))
    return Proposal.of(weights, np.tile(mixture.means, (2, 1)), shapes), float(ratios.max())


def _modes(survey: Survey, member: Member, streams: np.ndarray) -> list[dict[str, float]]:
    """The parameters of its best fit, and of the other maxima that matter and that its window can reach."""
    finder, windows, best = survey.finder, survey.windows, member.parameters
    peaks = finder.climbed(
        streams, [best, *finder.templates(streams, windows.middle(best), int(DEPARTURE), _STARTS)[:, 1:]]
    )
    others = [peak.starts[0] for peak in peaks if peak.gain > peaks[0].gain - _RIVAL]
    others = [place for place in others if windows.departure(place, best) < DEPARTURE and not finder.alike(place, best)]
    return [dict(zip(NONLINEAR, place, strict=True)) for place in [best, *others][:_COMPONENTS]]


def _in_suited_coordinates(member: Member, modes: list[dict[str, float]], amplitude_prior: AmplitudePrior) -> Member:
    """The member in coordinates that suit all its modes."""
    old = member.window.signal.coordinates
    new = replace(old.suited_to(modes), amplitude_prior=amplitude_prior)
    offsets, amplitudes = jax.device_get(_moved(old, new, member.offsets, member.amplitudes))
    window = replace(member.window, signal=replace(member.window.signal, coordinates=new))
    return member._replace(window=window, offsets=offsets, amplitudes=amplitudes)


def _around_modes(
    fit: ClusterFitter, window: Window, modes: list[dict[str, float]], streams: np.ndarray, limits: np.ndarray
) -> Proposal:
    """Laplace's approximation at each mode, and further components scattered over those."""
    means = np.array([_locate(window.signal.coordinates, mode) for mode in modes])
    shapes = np.array([fit.covariance(fit.at(streams, [window], mean)[0]) for mean in means])
    owners = np.arange(_COMPONENTS) % len(modes)
    mixture = Proposal.of(np.ones(_COMPONENTS), means[owners], shapes[owners])
    steps = np.random.default_rng(0).normal(size=(_COMPONENTS, 4, 1))
    steps[: len(modes)] = 0
    centres = means[owners] + (np.asarray(mixture.roots) @ steps)[..., 0]
    centres[:, 1] = np.clip(centres[:, 1], *limits)
    return replace(mixture, means=jnp.asarray(centres))


_locate = setup_jit(BinaryCoordinates.locate)


@setup_jit
def _moved(old: BinaryCoordinates, new: BinaryCoordinates, offsets: Array, amplitudes: Array) -> tuple[Array, Array]:
    there = new.locate(old.parameters(offsets))
    return there, amplitudes * old.amplitude_units(offsets) / new.amplitude_units(there)


def _trial(key: Array, step: int, mixture: Proposal, target: BinaryConditional, best: Array) -> tuple[Array, ...]:
    """Draws of the mixture, its parts and the target there, and the prior times the likelihood over that of no binary."""
    draws, (a, b), (_, d) = mixture.draw(jax.random.fold_in(key, step), _DRAWS), *target.fit(best).covariance
    variances = jnp.log(_SNRS**2 * (a * d - b * b.conj()).real / (2 * (a + d).real))[:, None] * np.ones((1, 2))

    def at(offsets: Array) -> tuple[Array, ...]:
        fit = target.fit(offsets)
        ratio = jax.nn.logsumexp(jax.vmap(log_evidence, (None, 0))(fit, variances)) - math.log(len(_SNRS))
        ratio = jnp.where(jnp.isfinite(ratio), ratio, -jnp.inf) + target.log_prior(offsets)
        return mixture.log_parts(offsets), target.log_density(offsets, fit, jnp.zeros(2)), ratio

    return draws, *jax.lax.map(at, draws, batch_size=64)
