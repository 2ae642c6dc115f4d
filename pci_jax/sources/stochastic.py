"""The links' 6×6 response to unpolarised waves that come from all over the sky, without a common phase. NumPy."""

import functools
import math

import numpy as np
from jaxtyping import Complex, Float

from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.instrument.orbits import LinkGeometry, Orbits, link_geometry
from pci_jax.sources.sky import direction, even_sky, sky_angles, sky_frames

_CHUNK = 64
GALACTIC_CENTRE, GALACTIC_POLE = direction(*np.radians([[-5.536, 29.811], [266.840, 180.023]]))
"""Unit vectors on ecliptic axes."""
_SUN, _NEAREST = 8.2, 1.0
"""Kiloparsecs from the centre, and from the Sun to where binaries no longer stand out alone."""
_DISC_LENGTH, _DISC_HEIGHT, _BULGE_RADIUS, _BULGE_SHARE = 2.5, 0.2, 0.5, 0.25
_GALAXY_PIXELS = 600


def isotropic_response(frequencies: np.ndarray, delays: np.ndarray) -> Complex[np.ndarray, "bins 6 6"]:
    """The links' spectral matrix for a strain of unit one-sided PSD, summed over both polarisations and the sky.

    It depends on the triangle alone, which the six `delays` give.
    """
    corners = triangle_corners(delays)
    receivers, emitters = corners[list(RECEIVER)], corners[list(EMITTER)]
    beams = (receivers - emitters) / np.linalg.norm(receivers - emitters, axis=1, keepdims=True)
    geometry = LinkGeometry((receivers + emitters) / 2, beams, delays)  # type: ignore[arg-type]

    def part(frequencies: np.ndarray) -> np.ndarray:
        # Both sides of the triangle's plane give the same, and the integrand has about 2πfτ harmonics.
        order = 4 + math.ceil(2 * frequencies.max() * delays.max())
        heights, weights = (values[order:] for values in np.polynomial.legendre.leggauss(2 * order))
        latitudes, longitudes = np.meshgrid(np.arcsin(heights), np.arange(4 * order) * np.pi / (2 * order))
        return _response(
            frequencies, geometry, direction(latitudes.ravel(), longitudes.ravel()), np.tile(weights, 4 * order)
        )

    return np.concatenate([part(frequencies[first : first + _CHUNK]) for first in range(0, len(frequencies), _CHUNK)])


def galactic_response(frequencies: np.ndarray, orbits: Orbits, time: float) -> Complex[np.ndarray, "bins 6 6"]:
    """The same for waves that come from the Galaxy's disc and bulge, at a time on the orbits' clock."""
    midpoints, beams, delays = (np.asarray(part)[0] for part in link_geometry(orbits, np.array([time]), np))
    return _response(frequencies, LinkGeometry(midpoints - midpoints.mean(0), beams, delays), *galaxy_map())  # type: ignore[arg-type]


def triangle_corners(delays: np.ndarray) -> Float[np.ndarray, "3 3"]:
    """The spacecraft in their own plane, in light seconds."""
    a, b, c = (delays[[0, 1, 2]] + delays[[5, 4, 3]]) / 2
    x = (a**2 + c**2 - b**2) / (2 * a)
    return np.array([[0, 0, 0], [a, 0, 0], [x, math.sqrt(c**2 - x**2), 0]])


@functools.cache
def galaxy_map() -> tuple[Float[np.ndarray, "pixels 3"], Float[np.ndarray, " pixels"]]:
    """Directions in ecliptic axes, and the power that comes from around each. Power falls with the square of distance."""
    rng, count = np.random.default_rng(0), 40_000
    radius, angle = rng.gamma(2, _DISC_LENGTH, count), rng.uniform(0, 2 * np.pi, count)
    disc = np.stack([radius * np.cos(angle), radius * np.sin(angle), rng.logistic(0, _DISC_HEIGHT / 2, count)], 1)
    bulge = rng.normal(0, _BULGE_RADIUS / 2**0.5, (count, 3))
    places = np.where(rng.random((count, 1)) < _BULGE_SHARE, bulge, disc) + np.array([_SUN, 0, 0])
    centre, pole = GALACTIC_CENTRE, GALACTIC_POLE
    places = places @ np.array([centre, np.cross(pole, centre), pole])
    distances = np.linalg.norm(places, axis=1)
    power = 1 / np.maximum(distances, _NEAREST) ** 2

    pixels = (places.astype(np.float32) @ even_sky(_GALAXY_PIXELS).T.astype(np.float32)).argmax(1)
    sums = np.array([np.bincount(pixels, power * axis / distances, _GALAXY_PIXELS) for axis in places.T]).T
    weights = np.linalg.norm(sums, axis=1)
    bright = weights > 2e-4 * weights.sum()
    return direction(*sky_angles(sums[bright])), weights[bright]


def _response(frequencies: np.ndarray, geometry: LinkGeometry, sky: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean over directions to the sources. Each polarisation has half of the strain's power."""
    midpoints, beams, delays = map(np.asarray, geometry)
    towards, east, north = np.moveaxis(sky_frames(sky) @ beams.T, 1, 0)
    patterns = (east + 1j * north) ** 2 * np.sqrt(weights / weights.sum() / 2)[:, None]
    f = frequencies[:, None, None]
    lags = delays / 2 - sky @ midpoints.T
    transfer = np.pi * f * delays * np.sinc(f * delays * (1 + towards)) * np.exp(-2j * np.pi * f * lags)
    waves = np.concatenate([transfer * patterns.real, transfer * patterns.imag], 1)
    return np.asarray(waves.mT @ waves.conj())
