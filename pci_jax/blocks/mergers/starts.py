"""Where the particles that explore a merger's posterior start, and how they pass between its parts."""

import numpy as np

from pci_jax.blocks.mergers.reference import HarmonicReference
from pci_jax.blocks.mergers.refinement import modes, widths
from pci_jax.blocks.mergers.surrogate import intrinsic_covariance
from pci_jax.blocks.mergers.target import intrinsic
from pci_jax.samplers.mixture import Mixture, Points
from pci_jax.samplers.tempering import Leap
from pci_jax.samplers.tries import Places
from pci_jax.sources.mergers.coordinates import LATITUDE, LONGITUDE
from pci_jax.sources.mergers.harmonics import RATIO

SKY_AXES = LATITUDE, LONGITUDE
_HOTTEST, _HOT_SNR = 0.4, 15.0
"""The least inverse temperature, and the least SNR that it must leave."""
_SAME, _BRIDGES = 0.05, 0.25
"""Radians."""
_RIVAL = 30.0
"""Nats below the best fit within which a mode is explored."""


def around_modes(reference: HarmonicReference, residual: np.ndarray, snr: float) -> tuple[Mixture, float, Places, Leap]:
    """A density that covers each mode of the posterior at an inverse temperature, that temperature, the modes' places on the
    sky, and a proposal.

    A faint harmonic can make the likelihood's peak far narrower in the masses and spins than its slopes are. So half of the
    density, and the proposal, are as wide there as the dominant harmonic alone allows.
    """
    found, scale, sky = modes(reference, residual, anywhere=True), widths(reference), list(SKY_AXES)
    hottest, scale[sky] = float(np.clip((_HOT_SNR / snr) ** 2, _HOTTEST, 1)), 0.5
    near, units = np.flatnonzero(found.gains > found.gains.max() - _RIVAL), np.outer(scale, scale)[None]
    # Many starts end in one mode.
    near = near[np.argsort(-found.gains[near])]
    near = near[np.unique(np.rint(found.points[near][:, [RATIO, *sky]] / _SAME), return_index=True, axis=0)[1]]
    shapes = np.linalg.inv(hottest * found.fishers[near] * units + np.eye(len(scale))[None]) * units
    weights, means = np.ones(2 * len(shapes)), np.tile(found.points[near], (2, 1))

    origin = intrinsic(whole := np.asarray(reference.target.origin))
    covariance = intrinsic_covariance(reference.band.harmonics, reference.nodes, origin, 1 / snr)
    root = intrinsic(np.eye(len(scale))) @ np.linalg.cholesky(covariance)
    # A mode has a mirror image, which the climb may have missed. The wider component of each covers the bridges between them.
    centres, skies = found.points[near][:, sky], shapes[:, sky][:, :, sky]
    centres = np.vstack([centres, centres * [[-1, 1]] - [[2 * whole[LATITUDE], 0]]])
    skies = np.concatenate([skies, skies * [[[1, -1], [-1, 1]]]])
    skies = np.concatenate([hottest * skies, 2 * skies + _BRIDGES**2 * np.eye(2)[None]])
    places = Mixture.of(np.repeat([2.0, 1.0], len(centres)), np.tile(centres, (2, 1)), skies, degrees=4)

    def along_masses(rng: np.random.Generator, points: Points) -> tuple[Points, np.ndarray]:
        steps = rng.normal(size=(len(points), len(origin))) * 0.1 ** rng.random((len(points), 1))
        return points + steps @ root.T, np.zeros(len(points))

    base = Mixture.of(weights, means, np.concatenate([shapes, shapes + (root @ root.T)[None]]))
    return base, hottest, Places(places.padded(4 * len(found.points)), SKY_AXES), along_masses


def eighths(origin: np.ndarray, offsets: Points) -> np.ndarray:
    """A number for the eighth of the constellation's sky in which each lies. No two modes share one."""
    return np.asarray(2 * np.rint(offsets[:, LONGITUDE] / (np.pi / 2)) + (origin[LATITUDE] + offsets[:, LATITUDE] > 0))
