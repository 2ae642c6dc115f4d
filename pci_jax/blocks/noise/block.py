"""From a record's cells to the posterior of the noise's components."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pci_jax.blocks.noise.cells import Cell, cell_frequencies
from pci_jax.blocks.noise.component import NoiseComponent
from pci_jax.blocks.noise.epochs import Seasons, find_epochs, noise_likelihood
from pci_jax.blocks.noise.instrument import ShapePrior, held_noise, instrument_noise
from pci_jax.blocks.noise.laplace import Best, best_fit, covariance_at
from pci_jax.blocks.noise.likelihood import NoiseLikelihood, matrices_of, planes
from pci_jax.blocks.noise.posterior import NoisePosterior, whitened_posterior
from pci_jax.errors import InputError
from pci_jax.instrument.noise import NoiseLevels

_DECISIVE = 5.0
"""The log Bayes factor that an optional component needs."""
_OTHER_KIND = 20.0
"""Nats by which the kind of acceleration noise that the record does not state must fit better."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class NoiseSum:
    """The components of a record's noise, at their best fit. The instrument is the first."""

    cells: Sequence[Cell]
    band: tuple[float, float]
    stated: NoiseLevels
    shape_sd: ShapePrior
    shared: bool
    """Whether both links of an arm see its test masses."""
    components: tuple[NoiseComponent, ...]
    seasons: Seasons
    likelihood: NoiseLikelihood
    best: Best

    def posterior(self, delay_scale: np.ndarray) -> NoisePosterior:
        """`delay_scale` maps the delays' whitened position to their offsets."""
        count = len(delay_scale)
        # The pieces of a long record share their biases, but no correction to the delays' course.
        shared = count if all(len(cell.pulls) == count for cell in self.cells) else 6
        pulls = planes(self.seasons.summed([cell.pulls[:shared] for cell in self.cells]).swapaxes(0, 1))
        return whitened_posterior(self.likelihood, self.best, np.tensordot(delay_scale[:shared].T, pulls, 1))


def fit_components(
    cells: Sequence[Cell],
    edges: np.ndarray,
    stated: NoiseLevels,
    shape_priors: Sequence[ShapePrior],
    given: Sequence[NoiseComponent],
    optional: Sequence[NoiseComponent],
) -> NoiseSum:
    """The instrument and the `given` components, with those of the `optional` ones that the data call for.

    The data also choose among the `shape_priors`, which run from the widest to the narrowest. A prior that is wider than
    the spectra need would favour any component that takes over some of their power, since that narrows it.
    """
    band, frequencies = (float(edges[0]), float(edges[-1])), cell_frequencies(cells, edges)
    fixed = [cell.templates(held_noise(stated))[0] + cell.empty for cell in cells]
    # A cell without bins has no covariance, and any will do.
    fixed = [
        own + np.eye(3) * (cell.weights.sum(1) == 0)[:, None, None] for own, cell in zip(fixed, cells, strict=True)
    ]

    @functools.cache
    def templates(component: NoiseComponent | bool) -> list[np.ndarray]:
        own = instrument_noise(stated, band, shape_priors[0], component) if isinstance(component, bool) else component
        return [cell.templates(own) for cell in cells]

    def fitted(
        others: Sequence[NoiseComponent],
        shared: bool,
        shape_sd: ShapePrior,
        epochs: np.ndarray | None,
        last: NoiseSum | None,
    ) -> NoiseSum:
        """Without `epochs` the instrument is steady, and all cells stay apart. The fit starts from the `last`."""
        if epochs is None:
            seasons = Seasons(np.eye(len(cells), dtype=bool), np.zeros(len(cells), int))
        else:
            seasons = Seasons.of(cells, epochs, all(component.steady for component in others))
        components = instrument_noise(stated, band, shape_sd, shared, seasons.epochs), *others
        likelihood = noise_likelihood(
            cells, seasons, frequencies, components, [*map(templates, (shared, *others))], fixed
        )
        best = best_fit(likelihood, _start(likelihood, components, last))
        if not np.isfinite(best.log_density):
            raise InputError(
                "the noise's components give no positive covariance at the middle of their priors; check the gains of "
                + ", ".join(component.name for component in others)
            )
        return NoiseSum(cells, band, stated, shape_sd, shared, components, seasons, likelihood, best)

    _log.info("fitting the noise's components")
    others = [*given, *optional]
    first = fitted(others, bool(stated.test_mass), shape_priors[0], None, None)
    other = fitted(others, not first.shared, shape_priors[0], None, first)
    # The evidence would favour the wrong kind with a background that takes the test masses' place, and saves their splines.
    first = other if other.best.log_density > first.best.log_density + _OTHER_KIND else first
    epochs = find_epochs(cells, matrices_of(covariance_at(first.likelihood, first.best.vector)))
    fits = (fitted(others, first.shared, shape_sd, epochs, first) for shape_sd in shape_priors)
    found = max(fits, key=lambda found: found.best.log_evidence)
    needed = [each for k, each in enumerate(others, 1) if each in given or log_bayes_factor(found, k) > _DECISIVE]
    return found if needed == others else fitted(needed, found.shared, found.shape_sd, epochs, found)


def _start(likelihood: NoiseLikelihood, components: Sequence[NoiseComponent], last: NoiseSum | None) -> np.ndarray:
    """The last fit's values of all parameters that it had, and else the middle of their priors."""
    start, known = np.zeros(likelihood.places[-1].stop), dict[tuple[str, str], np.ndarray]()
    if last is not None:
        for component, own, place in zip(
            last.components, last.likelihood.parameters, last.likelihood.places, strict=True
        ):
            known |= {(component.name, name): last.best.vector[place][own.place(name)] for name in own.names}
    for component, own, place in zip(components, likelihood.parameters, likelihood.places, strict=True):
        for name in own.names:
            start[place][own.place(name)] = known.get((component.name, name), 0)
    return start


def log_bayes_factor(found: NoiseSum, component: int) -> float:
    """Of a component against none, after Laplace."""
    return found.best.log_evidence - best_fit(found.likelihood.scaled(component, 0.0), found.best.vector).log_evidence
