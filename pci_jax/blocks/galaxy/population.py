"""A binary's coordinates in the catalogue's sampler, and what the population says of them.

| Coordinate | Meaning |
|---|---|
| `FREQUENCY` | The mean over the record of the frequency at the constellation, as a number of bins |
| `CHIRP` | The inverse hyperbolic sine of fdot, in units of its prior's width |
| `SKY` | A vector towards the source. Its length means nothing, and keeps the sphere free of poles and seams. |
| `LOUDNESS`, `TILT` | The log of the rms amplitude, and artanh of the cosine of the inclination |

Given the last two, both circular amplitudes are Gaussian, so that they can be integrated out.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pci_jax.linalg.pytree import pytree
from pci_jax.sources.binary import chirp_rate
from pci_jax.sources.priors import HEAVY_MASS, USUAL_MASS, extent, log_prior_density
from pci_jax.sources.sky import even_sky
from pci_jax.sources.stochastic import GALACTIC_CENTRE, GALACTIC_POLE

FREQUENCY, CHIRP, SKY, LOUDNESS, TILT = 0, 1, slice(2, 5), 5, 6
PLACE, SIZE = 5, 7
"""So many of the first coordinates fix a binary's templates, and so many there are."""
FAINTEST = 6.0
"""The rms SNR below which binaries are left to the foreground."""
_SLOPE, _EDGE = 1.2, 8.0
"""The number of binaries above an SNR falls with the first power of it, and rises from the faintest with the second."""
_CHIRPS, _ODD_CHIRPS = 0.45, 0.03
"""The spread of the chirp's coordinate, which reaches 0.56 solar masses at 2σ, and the share of the binaries that have the
Cauchy distribution of one binary's prior instead."""
_RADIUS = 0.12
"""The spread of the log of the sky vector's length."""
_GALAXY = ((0.2, 0.09, 0.07), (0.4, 0.9, 0.05), (0.25, 1.4, 0.2), (0.15, np.inf, np.inf))
"""The bulge, the far disc, the near disc and an isotropic tail: their shares, and their widths in radians around the
Galaxy's centre and across its plane."""


@pytree
class Population:
    """The density of a binary's coordinates, per bin of frequency that holds one."""

    chirps: Any
    """A user's prior on fdot, or None for that of real binaries."""
    chirp_extent: Float[Array | np.ndarray, " 2"]
    """The centre and the width of the user's."""
    sky_weights: Float[Array | np.ndarray, " parts"]
    sky_precisions: Float[Array | np.ndarray, "parts 3 3"]
    tilted: float | Array
    """1 for an isotropic orientation, or 0 for two amplitudes of equal variance."""

    @classmethod
    def of(cls, chirps: Any, galactic: bool, isotropic: bool) -> "Population":
        """With the Galaxy's shape on the sky, or without any."""
        weights, precisions = _galaxy()
        scale = np.zeros(2) if chirps is None else np.array(extent(chirps)[:2])
        uniform = np.full(len(weights), -np.log(4 * np.pi * len(weights)))
        return cls(chirps, scale, weights if galactic else uniform, precisions * galactic, float(isotropic))

    def chirp_scale(self, frequency: Any) -> tuple[Any, Any]:
        """The centre and the width of the prior on fdot, at a frequency in Hz."""
        if self.chirps is None:
            centre = chirp_rate(frequency, USUAL_MASS)
            return centre, centre * (HEAVY_MASS / USUAL_MASS) ** (5 / 3)
        return self.chirp_extent[0], self.chirp_extent[1]

    def fdot(self, frequency: Any, chirp: Any) -> Any:
        """In Hz/s, from the coordinate."""
        centre, width = self.chirp_scale(frequency)
        return centre + width * jnp.sinh(chirp)

    def variances(self, point: Float[Array, " 7"]) -> Float[Array, " 2"]:
        """Of the two circular amplitudes."""
        return jnp.exp(2 * point[LOUDNESS]) * jax.nn.sigmoid(8 * self.tilted * point[TILT] * jnp.array([1.0, -1.0]))

    def log_place(self, point: Float[Array, " some"]) -> Float[Array, ""]:
        """The density of the chirp and the sky."""
        if self.chirps is None:
            chirp = jnp.log(sum(_chirp_parts(point[CHIRP])))
        else:
            chirp = log_prior_density({"fdot": self.chirps}, {"fdot": self.fdot(None, point[CHIRP])})  # type: ignore[assignment]
            chirp += jnp.log(self.chirp_extent[1] * jnp.cosh(point[CHIRP]))
        log_length = jnp.log(jnp.sum(point[SKY] ** 2)) / 2
        length = -((log_length / _RADIUS) ** 2) / 2 - math.log(_RADIUS * (2 * np.pi) ** 0.5) - 3 * log_length
        return chirp + length + jnp.log(jnp.sum(self._sky_parts(point)))

    def log_density(self, point: Float[Array, " 7"], floor: Array) -> Float[Array, ""]:
        """`floor` is the loudness of the `FAINTEST` binary at that frequency."""
        excess, norm = point[LOUDNESS] - floor, _EDGE * math.sin(np.pi * _SLOPE / _EDGE) / np.pi
        loudness = math.log(norm) - _SLOPE * excess + jax.nn.log_sigmoid(_EDGE * excess)
        return self.log_place(point) + loudness - jnp.log(2 * jnp.cosh(point[TILT]) ** 2)

    def precision(self, point: Float[Array, " some"]) -> Float[Array, "5 5"]:
        """About the curvature of `log_place`. It is never so small that a step would leave a likelihood's quadratic range."""
        parts, outward = self._sky_parts(point), point[SKY] / jnp.linalg.norm(point[SKY])
        across = jnp.eye(3) - jnp.outer(outward, outward)
        sky = jnp.sum((parts / parts.sum())[:, None, None] * self.sky_precisions, 0) + 8 * jnp.eye(3)
        sky = across @ sky @ across + jnp.outer(outward, outward) / _RADIUS**2
        usual, tail = _chirp_parts(point[CHIRP])
        chirp = 0.7 + (self.chirps is None) * 0.7 * usual / (usual + tail) / _CHIRPS**2
        return jax.scipy.linalg.block_diag(jnp.diag(jnp.array([2.0, chirp])), sky)

    def _sky_parts(self, point: Array) -> Array:
        offset = point[SKY] / jnp.linalg.norm(point[SKY]) - GALACTIC_CENTRE
        return jnp.exp(self.sky_weights - jnp.sum(self.sky_precisions * jnp.outer(offset, offset)[None], (1, 2)) / 2)


def _chirp_parts(chirp: Array) -> tuple[Array, Array]:
    usual = (1 - _ODD_CHIRPS) * jnp.exp(-((chirp / _CHIRPS) ** 2) / 2) / (_CHIRPS * (2 * np.pi) ** 0.5)
    return usual, _ODD_CHIRPS / (np.pi * jnp.cosh(chirp))


@functools.cache
def _galaxy() -> tuple[np.ndarray, np.ndarray]:
    """The log of each part's density at the centre, and its precision."""
    shares, around, across = np.array(_GALAXY).T
    plane = np.outer(GALACTIC_POLE, GALACTIC_POLE)
    precisions = (np.eye(3) - plane) / around[:, None, None] ** 2 + plane / across[:, None, None] ** 2
    offsets = even_sky(40_000) - GALACTIC_CENTRE
    areas = 4 * np.pi * np.exp(-np.einsum("pi,kij,pj->kp", offsets, precisions, offsets) / 2).mean(1)
    return np.log(shares / areas), precisions
