"""Every mode of one binary's posterior, by Levenberg–Marquardt steps from all over the sky at once.

Each climber is tied to its start by a weak Gaussian. Those add up to a constant over the sky, so the climbers end on the
peaks where the posterior has sharp ones, and spread out to tile it where it is a ridge or a plain.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pci_jax.blocks.binaries.chart import Chart
from pci_jax.blocks.binaries.conditional import BinaryConditional
from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.blocks.binaries.phasing import Extents, Phasing, Places, inside
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.linalg.least_squares import descend
from pci_jax.posterior.movers import Projected
from pci_jax.sources.angles import nearest
from pci_jax.sources.galactic import NONLINEAR
from pci_jax.sources.priors import BinaryPriors
from pci_jax.sources.sky import direction

RIVAL = 20.0
"""Nats by which a mode may fall short of the best. It gains some once the noise or the neighbours move too."""
_BATCH = 128
_MOST_STEPS, _HELD_STEPS = 40, 2
"""The sky is held in the first steps, while the frequency is still too far off for its slopes to mean anything."""
_SETTLED = 0.01
"""Nats that a further step must promise."""
_DIFFERENCE = 1e-5
_TETHER = 0.25
"""Radians."""


class Modes(NamedTuple):
    """Local maxima and the Gaussians around them, the heaviest first."""

    places: Places
    gains: Float[np.ndarray, " places"]
    """The log-likelihood over that of no binary."""
    log_weights: Float[np.ndarray, " places"]
    neighbours: Float[np.ndarray, "places 4 4"]
    """Places that lie `_DIFFERENCE` σ away, along four independent directions."""

    @property
    def snr(self) -> float:
        """Of the heaviest."""
        return float(np.sqrt(2 * max(self.gains[0], 0)))

    def gaussians(self, locate: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The means, and square roots of the covariances, in the coordinates that `locate` gives a place."""
        means = locate(self.places)
        return means, (locate(self.neighbours) - means[:, None]).mT / _DIFFERENCE

    def some(self, index: np.ndarray | slice) -> "Modes":
        return Modes(*(part[index] for part in self))


class Values(NamedTuple):
    """Of a `BinaryConditional` at some places."""

    log_density: np.ndarray
    """Per hertz, unit of fdot and steradian, and so is the prior."""
    log_prior: np.ndarray
    gain: np.ndarray
    residual: np.ndarray
    """The whitened rows less the best signal there, as real numbers."""
    offsets: np.ndarray
    amplitudes: np.ndarray
    """The best ones."""


@dataclass(frozen=True, eq=False)
class Landscape:
    """A binary's conditional posterior, as a function of any number of places."""

    target: BinaryConditional
    extents: Extents

    @classmethod
    def of(cls, signal: NodeSignal, priors: BinaryPriors, rows: np.ndarray, whitener: np.ndarray) -> "Landscape":
        """The `rows` are the data along the signal's span."""
        given, extents = priors.near(float(signal.coordinates.f0))
        return cls(
            BinaryConditional(signal, *jax.device_put((given, Projected(rows @ whitener.T, whitener[None])))), extents
        )

    @cached_property
    def phasing(self) -> Phasing:
        signal = self.target.signal
        centres = np.asarray(signal.geometry.midpoints).mean(1)
        return Phasing(np.asarray(signal.elapsed), centres, float(signal.coordinates.f0))

    def __call__(self, places: np.ndarray) -> Values:
        flat = places.reshape(-1, 4)
        batches = np.pad(flat, ((0, -len(flat) % _BATCH), (0, 0)), "edge").reshape(-1, _BATCH, 4)
        parts = zip(*(quick_jit(_values)(self.target, batch) for batch in batches), strict=True)
        return Values(*(np.concatenate(p)[: len(flat)].reshape(*places.shape[:-1], *p[0].shape[1:]) for p in parts))

    def modes(self, templates: Places) -> Modes:
        """Those above some templates, and above all places with the phase of the first template or of the best mode."""
        found = self.climb(np.vstack([inside(templates, self.extents), self.lookalikes(templates[0])]))
        if self.phasing.mismatch(found.places[:1], templates[0])[0] > 0.5:
            more = self.climb(self.lookalikes(found.places[0]))
            found = Modes(*map(np.concatenate, zip(found, more, strict=True)))
        return self._distinct(found.some(np.argsort(-found.log_weights, kind="stable")))

    def climb(self, starts: Places) -> Modes:
        """The maximum above each start."""
        gains = self(starts).gain
        snr = float(np.sqrt(2 * max(gains.max(), 1)))
        chart = Chart.of(self.phasing, self.extents, starts[gains.argmax()], snr, direction(*starts.T[2:]))

        def allowed(points: np.ndarray, index: np.ndarray) -> np.ndarray:
            own = replace(chart, frame=chart.frame[index])
            return np.asarray(own.points(inside(own.places(points), self.extents)))

        points, (depth, _, curvature) = descend(
            lambda points, index: self._quadratic(replace(chart, frame=chart.frame[index]), points),
            chart.points(starts),
            lambda step, damping, diagonal: damping * diagonal + np.array([1e20, 1e20, 0, 0]) * (step < _HELD_STEPS),
            lambda step, damping, better: damping * (np.where(better, 0.1, 10) if step >= _HELD_STEPS else 1),
            damping=1e-3,
            steps=_MOST_STEPS,
            settled=_SETTLED,
            least_steps=_HELD_STEPS,
            allowed=allowed,
        )
        roots = np.linalg.inv(np.linalg.cholesky(curvature))
        around = _around(chart, points, _DIFFERENCE * roots)
        weights = np.linalg.slogdet(roots)[1] - depth
        return Modes(around[:, 0], self(around[:, 0]).gain, weights, around[:, 1:]).some(np.argsort(-weights))

    def lookalikes(self, place: np.ndarray) -> Places:
        """Starts with the phase of a place."""
        return self.phasing.lookalikes(place, self.extents)

    def _quadratic(self, chart: Chart, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus the log-density with the amplitudes at their best, its gradient, and a positive curvature."""
        steps = _DIFFERENCE * np.eye(4)[None]
        places = _around(chart, points, steps)
        values, near = self(places), np.concatenate([points[:, None], points[:, None] + steps], 1)
        prior = values.log_prior + chart.log_jacobian(near) - np.sum(near[..., :2] ** 2, -1) / (2 * _TETHER**2)
        slopes = (values.residual[:, 1:] - values.residual[:, :1]) / _DIFFERENCE
        # A prior's edge has no slope. The steps are clipped to it instead.
        finite = np.where(np.isfinite(prior).all(1, keepdims=True), prior, 0)
        pull = (finite[:, 1:] - finite[:, :1]) / _DIFFERENCE - 2 * np.einsum(
            "pir,pr->pi", slopes, values.residual[:, 0]
        )
        curvature = 2 * slopes @ slopes.mT + np.diag([_TETHER**-2, _TETHER**-2, 0.1, 0.1])
        for name, (centre, width, _, _) in self.extents.items():
            column = places[..., NONLINEAR.index(name)]
            change = nearest(column[:, 1:] - column[:, :1], 0, 2 * np.pi) / _DIFFERENCE
            change /= np.hypot(width, nearest(column[:, :1] - centre, 0, 2 * np.pi))
            curvature += change[:, :, None] * change[:, None]
        return -values.gain[:, 0] - prior[:, 0], -pull, curvature * (1 + 1e-12 * np.eye(4))

    def _distinct(self, modes: Modes) -> Modes:
        """Without those that do not matter, or that lie within 1σ of a heavier one."""
        left, kept = np.flatnonzero(modes.log_weights >= modes.log_weights[0] - RIVAL), []
        while len(left):
            kept.append(first := left[0])
            place = modes.places[first]
            chart = Chart.of(self.phasing, self.extents, place, max(modes.snr, 1), direction(*place[2:]))
            means, roots = modes.some(left).gaussians(chart.points)
            left = left[np.linalg.norm(np.linalg.solve(roots[0], (means - means[0]).T), axis=0) > 1]
        return modes.some(np.array(kept))


def _around(chart: Chart, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(points, 5, 4): the place of each point in its own disc, then those after each of four steps."""
    near = np.concatenate([points[:, None], points[:, None] + steps], 1)
    return np.asarray(replace(chart, frame=chart.frame[:, None]).places(near))


def _values(target: BinaryConditional, places: Array) -> Values:
    def one(place: Array) -> Values:
        offsets = target.signal.coordinates.locate(dict(zip(NONLINEAR, place, strict=True)))
        fit, residual = target.fit_and_residual(offsets)
        prior = target.log_prior(offsets)
        parts = jnp.nan_to_num(jnp.concatenate([residual.real, residual.imag]).ravel())
        density = target.log_likelihood(fit, jnp.zeros(2)) + prior
        return Values(density, prior, jnp.nan_to_num(fit.gain), parts, offsets, fit.best)  # type: ignore[arg-type]

    return jax.vmap(one)(places)
