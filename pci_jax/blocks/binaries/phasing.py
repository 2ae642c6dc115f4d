"""Which binaries a record can tell apart by their phase at the constellation.

A *place* is a row of f0, fdot, latitude and longitude. Over a few months the Doppler shift is close to a constant and a
slope, which f0 and fdot absorb. Places all over the sky then share one phase, and only the antenna pattern is left.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from pci_jax.sources.angles import nearest
from pci_jax.sources.galactic import NONLINEAR
from pci_jax.sources.priors import Extent
from pci_jax.sources.sky import direction, even_sky, sky_angles

Places = Float[np.ndarray, "places 4"]
Extents = Mapping[str, Extent]
"""Of the priors, by name. That of fdot is always there."""
_SAME_PHASE, _SAME_DIRECTION = 1.0, 0.3
"""Radians: places whose phases (rms) and directions are closer than these climb to the same maximum."""
_CANDIDATES = 8192
"""Directions from which those of one phase are picked. Over a year at 15 mHz, neighbours are a radian of phase apart."""


class Phasing:
    """The phase near one frequency, which is linear in f0, fdot and the source's direction."""

    def __init__(self, elapsed: np.ndarray, centres: np.ndarray, frequency: float) -> None:
        """`centres` are the constellation's places, in light seconds, at the `elapsed` times."""
        slopes = 2 * np.pi * np.column_stack([elapsed, elapsed**2 / 2, frequency * centres])
        self._root = np.asarray(np.linalg.qr((slopes - slopes.mean(0)) / len(slopes) ** 0.5, mode="r"))
        self._bins = np.diff(slopes, axis=0) / np.diff(elapsed)[:, None] * np.ptp(elapsed) / (2 * np.pi)
        self.resolution = 1 / np.abs(np.diag(self._root)[:2])
        """The changes of f0 and of fdot that are a radian of phase, rms."""
        self.apparent = self._root[:2] / np.diag(self._root)[:2, None]
        """From (f0, fdot, direction) to the frequency and the chirp that the constellation sees."""

    def distances(self, places: Places, other: np.ndarray) -> np.ndarray:
        """From one other place, in units of the distance between maxima."""
        return self._separations(_linear(places) - _linear(other))

    def mismatch(self, places: Places, other: np.ndarray) -> np.ndarray:
        """The rms difference in phase from one other place, rad."""
        return np.asarray(np.linalg.norm((_linear(places) - _linear(other)) @ self._root.T, axis=1))

    def departures(self, places: Places, other: np.ndarray) -> np.ndarray:
        """By how many bins their frequency at the constellation differs at most from one other place's."""
        return np.asarray(np.abs((_linear(places) - _linear(other)) @ self._bins.T).max(1))

    def matched(self, places: Places, other: np.ndarray) -> Places:
        """The places with the f0 that gives them the mean frequency of one other place."""
        return np.asarray(places - np.outer((_linear(places) - _linear(other)) @ self.apparent[0], [1, 0, 0, 0]))

    def matched_chirps(self, places: Places, other: np.ndarray) -> np.ndarray:
        """The fdot with which each direction shows the chirp of one other place."""
        return np.asarray(other[1] - (_linear(places) - _linear(other))[:, 2:] @ self.apparent[1, 2:])

    def distinct(self, places: Places, most: int | None = None) -> np.ndarray:
        """The indices of up to so many places, each the first that is distinct from those before it."""
        vectors, left = _linear(places), np.arange(len(places))
        chosen: list[int] = []
        while len(left) and len(chosen) != most:
            chosen.append(left[0])
            left = left[self._separations(vectors[left] - vectors[left[0]]) > 1]
        return np.array(chosen, int)

    def lookalikes(self, place: np.ndarray, extents: Extents) -> Places:
        """Places inside the priors, all over the sky, with nearly the phase of one place.

        Each direction comes with the chirp that matches best, and with the most probable one if that will do.
        """
        own = _linear(place)
        sky = np.column_stack(sky_angles(np.vstack([own[2:], own[2:] * [1, 1, -1], even_sky(_CANDIDATES)])))
        places = inside(np.pad(sky, ((0, 0), (2, 0))), extents)
        found = []
        for fdot in (self.matched_chirps(places, place), extents["fdot"].centre):
            places[:, 1] = np.clip(fdot, *extents["fdot"][2:])
            places = inside(self.matched(places, place), extents)
            mismatch = self.mismatch(places, place)
            near = places[np.argsort(mismatch)[: np.count_nonzero(mismatch < _SAME_PHASE)]]
            found.append(near[self.distinct(near)])
        return np.concatenate(found)

    def _separations(self, differences: np.ndarray) -> np.ndarray:
        angles = 2 * np.arcsin(np.minimum(np.linalg.norm(differences[:, 2:], axis=1) / 2, 1))
        return np.maximum(np.linalg.norm(differences @ self._root.T, axis=1) / _SAME_PHASE, angles / _SAME_DIRECTION)


def inside(places: Places, extents: Extents) -> Places:
    """The nearest places within the priors' ranges."""
    places = places.copy()
    if "ecliptic_longitude" in extents:
        places[..., 3] = nearest(places[..., 3], extents["ecliptic_longitude"].centre, 2 * np.pi)
    for name, (_, _, low, high) in extents.items():
        places[..., NONLINEAR.index(name)] = places[..., NONLINEAR.index(name)].clip(low, high)
    return places


def _linear(places: np.ndarray) -> np.ndarray:
    return np.concatenate([places[..., :2], direction(places[..., 2], places[..., 3])], -1)
