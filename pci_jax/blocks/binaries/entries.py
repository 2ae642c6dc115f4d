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
from pci_jax.blocks.binaries.nodes import DEPARTURE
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
    coupling: float
    """About how many of its steps give one independent draw, because its neighbours hold it back."""
    snr: float
    probability: float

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
    mixture = fit_proposal(np.random.default_rng(seed), landscape, modes)
    ratios = quick_jit(_likelihood_ratios)(jax.random.key(seed), mixture, landscape.target, member.offsets)
    log_factor = scipy.special.logsumexp(np.asarray(ratios)) - math.log(_DRAWS)

    near = [member, *survey.near(best, 2 * finder.scanner.grid.reach)[1:]]
    around, offsets = with_members(residual, near), np.concatenate([each.offsets for each in near])
    alone = fit.at(streams, [member.window], member.offsets)[0]
    together = fit.at(around, [each.window for each in near], offsets)[0]
    proposal, coupling = _widened(mixture, member, fit.covariance(alone), fit.covariance(together)[:4, :4])

    # A jump to another mode may have to wait for a neighbour to make room.
    coupling *= _PATIENCE if len(landscape.phasing.distinct(modes.places, 2)) > 1 and coupling > 1.1 else 1

    # The prior expects as many binaries as were found. Were this one absent, its neighbours would take up some of it.
    volume = survey.windows.bins / survey.windows.duration * 4 * np.pi
    taken_up = max(alone.gain + fit(around, together.starts[1:]).gain - together.gain, 0)
    probability = scipy.special.expit(log_factor + math.log(len(survey.members) / volume) - taken_up)
    return Entry(member, landscape.target.priors, proposal, coupling, survey.snr(member), float(probability))


def _widened(mixture: Proposal, member: Member, own: np.ndarray, marginal: np.ndarray) -> tuple[Proposal, float]:
    """The mixture with wider copies of its components, and the coupling, from the covariances with fixed and free neighbours."""
    scale, step = np.diag(own) ** -0.5, 1e-4
    ratios, axes = scipy.linalg.eigh(marginal * np.outer(scale, scale), own * np.outer(scale, scale))
    offsets = member.offsets + step * np.vstack([np.zeros(4), np.linalg.inv(axes.T * scale).T])
    points = jax.device_get(mixture.chart).points(places_at(member.window.signal.coordinates, offsets))
    axes = (points[1:] - points[0]).T / step
    shapes = np.vstack([mixture.shapes, 1.5 * mixture.shapes + (axes * np.maximum(ratios - 1, 0)) @ axes.T])
    weights = np.exp(mixture.log_weights)
    weights = np.append((1 - _WIDE) * weights, _WIDE * weights**0.5 / np.sum(weights**0.5))
    return Proposal.of(mixture.chart, weights, np.tile(mixture.means, (2, 1)), shapes), float(ratios.max())


def _likelihood_ratios(key: Array, mixture: Proposal, target: BinaryConditional, best: Array) -> Array:
    """At draws of the mixture: the log of the prior times the likelihood over that of no binary, over the mixture."""
    (a, b), (_, d) = target.fit(best).covariance
    variances = jnp.log(_SNRS**2 * (a * d - b * b.conj()).real / (2 * (a + d).real))[:, None] * np.ones((1, 2))

    def at(point: Array) -> Array:
        offsets = target.signal.coordinates.locate(dict(zip(NONLINEAR, mixture.chart.places(point), strict=True)))
        ratio = jax.nn.logsumexp(jax.vmap(log_evidence, (None, 0))(target.fit(offsets), variances)) - math.log(
            len(_SNRS)
        )
        ratio += target.log_prior(offsets) + mixture.chart.log_jacobian(point) - mixture.log_density(point)
        return jnp.where(jnp.isfinite(ratio), ratio, -jnp.inf)

    return jax.lax.map(at, mixture.draw(key, _DRAWS), batch_size=64)
