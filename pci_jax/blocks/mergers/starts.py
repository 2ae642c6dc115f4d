"""Where the particles that explore a merger's posterior start, and how they pass between its parts."""

import numpy as np

from pci_jax.blocks.mergers.reference import HarmonicReference
from pci_jax.blocks.mergers.refinement import modes, widths
from pci_jax.blocks.mergers.surrogate import intrinsic_covariance
from pci_jax.blocks.mergers.target import intrinsic
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.tempering import Leap
from pci_jax.sources.mergers.coordinates import LATITUDE, LONGITUDE

SKY_AXES = LATITUDE, LONGITUDE
_HOTTEST, _HOT_SNR = 0.4, 15.0
"""The least inverse temperature, and the least SNR that it must leave."""
_RIVAL = 30.0
"""Nats below the best fit within which a mode is explored."""


def around_modes(
    reference: HarmonicReference, residual: np.ndarray, snr: float
) -> tuple[Mixture, float, tuple[Leap, Leap]]:
    """A density that covers each mode of the posterior at an inverse temperature, that temperature, and two proposals.

    A faint harmonic can make the likelihood's peak far narrower in the masses and spins than its slopes are. So half of the
    density, and one of the proposals, are as wide there as the dominant harmonic alone allows.
    """
    found, scale, sky = modes(reference, residual, anywhere=True), widths(reference), list(SKY_AXES)
    hottest, scale[sky] = float(np.clip((_HOT_SNR / snr) ** 2, _HOTTEST, 1)), 0.5
    near, units = found.gains > found.gains.max() - _RIVAL, np.outer(scale, scale)[None]
    shapes = np.linalg.inv(hottest * found.fishers[near] * units + np.eye(len(scale))[None]) * units
    weights, means = np.ones(2 * len(shapes)), np.tile(found.points[near], (2, 1))

    origin = intrinsic(np.asarray(reference.target.origin))
    covariance = intrinsic_covariance(reference.band.harmonics, reference.nodes, origin, 1 / snr)
    root = intrinsic(np.eye(len(scale))) @ np.linalg.cholesky(covariance)
    skies = shapes[:, sky][:, :, sky]
    places = Mixture.of(weights, means[:, sky], np.concatenate([hottest * skies, 2 * skies]), degrees=4)

    def across_sky(rng: np.random.Generator, points: Points) -> tuple[Points, np.ndarray]:
        """The modes are alike in all other coordinates. A narrow one may have too few particles to be proposed otherwise."""
        trials = points.copy()
        trials[:, sky] = places.draw(rng, len(points))
        return trials, places.log_density(points[:, sky]) - places.log_density(trials[:, sky])

    def along_masses(rng: np.random.Generator, points: Points) -> tuple[Points, np.ndarray]:
        steps = rng.normal(size=(len(points), len(origin))) * 0.1 ** rng.random((len(points), 1))
        return points + steps @ root.T, np.zeros(len(points))

    base = Mixture.of(weights, means, np.concatenate([shapes, shapes + (root @ root.T)[None]]))
    return base, hottest, (across_sky, along_masses)
