"""Coordinates in which a binary's posterior is nearly straight, however much of the sky it covers.

The first two map the whole sky onto a disc of radius 2, with equal areas. The last two are the frequency and the chirp
that the constellation sees, which the data fix whatever the sky. Where a prior fixes the source's own f0 or fdot better,
they are those instead. The chirp's coordinate is logarithmic in its prior's tail.

The maps take NumPy arrays of any batch, or one point in JAX.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from pci_jax.blocks.binaries.phasing import Extents, Phasing
from pci_jax.linalg.pytree import pytree
from pci_jax.sources.sky import direction, sky_angles, sky_frames


@pytree
class Chart:
    """Between points and places, which are both rows of four."""

    frame: Float[Array | np.ndarray, "... 3 3"]
    """The direction at the disc's centre, and those of its two axes."""
    origin: Float[Array | np.ndarray, " 2"]
    units: Float[Array | np.ndarray, " 2"]
    shear: Float[Array | np.ndarray, "2 5"]
    """The part of `Phasing.apparent` that the chart follows."""

    @classmethod
    def of(cls, phasing: Phasing, extents: Extents, place: np.ndarray, snr: float, centres: np.ndarray) -> "Chart":
        """For a binary at about that place and SNR, with a disc around each of the `centres`."""
        widths = np.array([extents["f0"].width if "f0" in extents else np.inf, extents["fdot"].width])
        shear = phasing.apparent / (1 + (phasing.resolution / snr / widths) ** 2)[:, None]
        origin = shear[:, 2:] @ direction(*place[2:]) + [place[0] + shear[0, 1] * place[1], extents["fdot"].centre]
        return cls(sky_frames(centres), origin, np.array([phasing.resolution[0], min(widths[1], 1e-9)]), shear)

    def places(self, points: Any) -> Any:
        """Beyond the disc's rim they mean nothing."""
        xp, p, q = points.__array_namespace__(), points[..., 0], points[..., 1]
        height = xp.maximum(1 - (p**2 + q**2) / 4, 0)
        local = 2 * height - 1, xp.sqrt(height) * p, xp.sqrt(height) * q
        toward: Any = sum(part[..., None] * self.frame[..., k, :] for k, part in enumerate(local))
        fdot = self.origin[1] + self.units[1] * xp.sinh(xp.clip(points[..., 3], -40, 40)) - toward @ self.shear[1, 2:]
        f0 = self.origin[0] + self.units[0] * points[..., 2] - self.shear[0, 1] * fdot - toward @ self.shear[0, 2:]
        return xp.stack([f0, fdot, *sky_angles(toward)], -1)

    def points(self, places: Any) -> Any:
        """The inverse of `places`."""
        xp, f0, fdot = places.__array_namespace__(), places[..., 0], places[..., 1]
        toward = direction(places[..., 2], places[..., 3])
        local: Any = sum(self.frame[..., k] * toward[..., k, None] for k in range(3))
        stretch = xp.sqrt(2 / xp.maximum(1 + local[..., 0], 1e-12))
        frequency = (f0 - self.origin[0] + self.shear[0, 1] * fdot + toward @ self.shear[0, 2:]) / self.units[0]
        chirp = xp.arcsinh((fdot - self.origin[1] + toward @ self.shear[1, 2:]) / self.units[1])
        return xp.stack([stretch * local[..., 1], stretch * local[..., 2], frequency, chirp], -1)

    def log_jacobian(self, points: Any) -> Any:
        """Of hertz, units of fdot and steradians per unit of the points. It is −inf beyond the disc's rim."""
        xp, chirp = points.__array_namespace__(), points[..., 3]
        volume = xp.logaddexp(chirp, -chirp) + xp.log(self.units[0] * self.units[1] / 2)
        return xp.where((points[..., 0] ** 2 + points[..., 1] ** 2 < 4) & (abs(chirp) < 40), volume, -xp.inf)
