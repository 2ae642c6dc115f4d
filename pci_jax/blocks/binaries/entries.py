"""From a found binary to its entry in the catalogue: its proposal, and its probability of being real."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array

from pci_jax.blocks.binaries.cluster import Member, with_members
from pci_jax.blocks.binaries.conditional import BinaryConditional
from pci_jax.blocks.binaries.modes import Landscape, Values
from pci_jax.blocks.binaries.nodes import DEPARTURE
from pci_jax.blocks.binaries.phasing import inside
from pci_jax.blocks.binaries.proposal import Proposal, fit_proposal
from pci_jax.blocks.binaries.survey import Survey
from pci_jax.blocks.binaries.window import Window
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.sources.amplitudes import log_evidence
from pci_jax.sources.galactic import NONLINEAR, places_at

_TEMPLATES, _DRAWS = 16, 1024
_WIDE = 0.3
"""The share of the proposals that allow for the neighbours' moves, which also change the modes' weights."""
_PATIENCE = 3
_SNRS = np.geomspace(3, 300, 5)
"""The prior of the probability mixes Gaussian amplitudes of these rms SNRs."""


class Entry(NamedTuple):
    """A binary that is ready to sample."""

    member: Member
    priors: dict[str, Any]
    proposal: Proposal
    modes: Values
    """At the mean of each of the proposal's components."""
    coupling: float = 1.0
    """About how many of its steps give one independent draw, because its neighbours hold it back."""
    snr: float = math.nan
    probability: float = math.nan

    @property
    def window(self) -> Window:
        """The member's."""
        return self.member.window


def catalogue_entry(survey: Survey, member: Member, residual: np.ndarray, seed: int) -> Entry:
    """With all the modes that matter and that its window can reach. `residual` is the survey's, at the final delays."""
    finder, streams, best = survey.finder, with_members(residual, [member]), member.parameters
    fit, landscape = finder.fit, finder.landscape(streams, member)
    templates = np.vstack(
        [best, finder.templates(streams, survey.windows.middle(best), int(DEPARTURE), _TEMPLATES)[:, 1:]]
    )
    modes = landscape.modes(templates[landscape.phasing.departures(templates, best) < DEPARTURE])
    proposal = fit_proposal(rng := np.random.default_rng(seed), landscape, modes)
    log_factor = _log_bayes_factor(rng, proposal, landscape, member)

    near = [member, *survey.near(best, 2 * finder.scanner.grid.reach)[1:]]
    around, offsets = with_members(residual, near), np.concatenate([each.offsets for each in near])
    alone = fit.at(streams, [member.window], member.offsets)[0]
    together = fit.at(around, [each.window for each in near], offsets)[0]
    proposal, coupling = _widened(proposal, member, fit.covariance(alone), fit.covariance(together)[:4, :4])

    # A jump to another mode may have to wait for a neighbour to make room.
    coupling *= _PATIENCE if len(landscape.phasing.distinct(modes.places, 2)) > 1 and coupling > 1.1 else 1

    # The prior expects as many binaries as were found. Were this one absent, its neighbours would take up some of it.
    volume = len(survey.bins) / survey.windows.duration * 4 * np.pi
    taken_up = max(alone.gain + fit(around, together.starts[1:]).gain - together.gain, 0)
    probability = scipy.special.expit(log_factor + math.log(len(survey.members) / volume) - taken_up)
    starts = component_values(landscape, proposal)
    return Entry(member, landscape.target.priors, proposal, starts, coupling, survey.snr(member), float(probability))


def component_values(landscape: Landscape, proposal: Proposal) -> Values:
    """Where chains start."""
    return landscape(inside(proposal.chart.places(proposal.mixture.means), landscape.extents))


def _widened(proposal: Proposal, member: Member, own: np.ndarray, marginal: np.ndarray) -> tuple[Proposal, float]:
    """The proposal with wider copies of its components, and the coupling, from the covariances with fixed and free neighbours."""
    scale, step = np.diag(own) ** -0.5, 1e-4
    ratios, axes = scipy.linalg.eigh(marginal * np.outer(scale, scale), own * np.outer(scale, scale))
    offsets = member.offsets + step * np.vstack([np.zeros(4), np.linalg.inv(axes.T * scale).T])
    points = proposal.chart.points(places_at(member.window.signal.coordinates, offsets))
    axes = (points[1:] - points[0]).T / step
    weights, means, shapes = proposal.mixture.components()
    shapes = np.vstack([shapes, 1.5 * shapes + (axes * np.maximum(ratios - 1, 0)) @ axes.T])
    weights = np.append((1 - _WIDE) * weights, _WIDE * weights**0.5 / np.sum(weights**0.5))
    return Proposal.of(proposal.chart, weights, np.tile(means, (2, 1)), shapes), float(ratios.max())


def _log_bayes_factor(rng: np.random.Generator, proposal: Proposal, landscape: Landscape, member: Member) -> float:
    """Of a binary against none, by importance sampling."""
    points = proposal.mixture.draw(rng, _DRAWS)
    places = dict(zip(NONLINEAR, proposal.chart.places(points).T, strict=True))
    ratios = np.asarray(quick_jit(_likelihood_ratios)(landscape.target, places, member.offsets))
    ratios = ratios + proposal.chart.log_jacobian(points) - proposal.mixture.log_density(points)
    return float(scipy.special.logsumexp(ratios[np.isfinite(ratios)]) - math.log(_DRAWS * len(_SNRS)))


def _likelihood_ratios(target: BinaryConditional, places: dict[str, Array], best: Array) -> Array:
    """The log of the prior times the likelihood over that of no binary, summed over the amplitudes' priors."""
    (a, b), (_, d) = target.fit(best).covariance
    variances = jnp.log(_SNRS**2 * (a * d - b * b.conj()).real / (2 * (a + d).real))[:, None] * np.ones((1, 2))

    def at(offsets: Array) -> Array:
        evidences = jax.vmap(log_evidence, (None, 0))(target.fit(offsets), variances)
        return jax.nn.logsumexp(evidences) + target.log_prior(offsets)

    return jax.lax.map(at, target.signal.coordinates.locate(places), batch_size=64)
