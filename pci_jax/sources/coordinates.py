"""Signal models, as functions of a flat vector of offsets from a reference point."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.linalg.pytree import pytree, static
from pci_jax.sources.binary import Binary, physical_amplitudes
from pci_jax.sources.envelope import sky_axes
from pci_jax.sources.spectrum import Response, binary_templates

AMPLITUDE_UNIT = 1e-24
"""Strain per unit of the linear amplitudes, which keeps their squares within single precision."""


@pytree
class BinaryCoordinates:
    """f0, fdot and sky position near a reference. The sky is mapped stereographically, so has no pole and no seam."""

    f0: Float[Array, ""]
    fdot: Float[Array, ""]
    reference_axes: Float[Array, "3 3"]

    def axes(self, offsets: Float[Array, " 4"]) -> Float[Array, "3 3"]:
        """The wave's axes k, u and v, turned from the reference along a great circle."""
        k, u, v = self.reference_axes
        p, q = offsets[2], offsets[3]
        pivot = (k + (p * u + q * v) / 2) / (1 + (p**2 + q**2) / 4)
        return jnp.stack([2 * pivot - k, u - p * pivot, v - q * pivot])

    def parameters(self, offsets: Float[Array, " 4"]) -> dict[str, Array]:
        """The physical parameters, with the longitude in [0, 2π)."""
        x, y, z = -self.axes(offsets)[0]
        return {
            "f0": self.f0 + offsets[0],
            "fdot": self.fdot + offsets[1],
            "ecliptic_latitude": jnp.arctan2(z, jnp.hypot(x, y)),
            "ecliptic_longitude": jnp.mod(jnp.arctan2(y, x), 2 * jnp.pi),
        }

    def amplitude_parameters(self, offsets: Float[Array, " 4"], amplitudes: Complex[Array, " 2"]) -> dict[str, Array]:
        """The other four physical parameters, from the amplitudes of the `templates`."""
        return dict(zip(Binary._fields[4:], physical_amplitudes(amplitudes * self.twist(offsets)), strict=True))

    def locate(self, values: Mapping[str, ArrayLike]) -> Float[np.ndarray, "... 4"]:
        """The inverse of `parameters`, in NumPy and for any batch. It stays finite opposite the reference."""
        f0, fdot, latitude, longitude = (np.asarray(values[name]) for name in Binary._fields[:4])
        travel = -np.stack(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )
        k, u, v = np.tensordot(np.asarray(self.reference_axes), travel, 1)
        sky = 2 * np.tan(np.arctan2(np.hypot(u, v), k) / 2) * np.exp(1j * np.arctan2(v, u))
        return np.stack([f0 - float(self.f0), fdot - float(self.fdot), sky.real, sky.imag], -1)

    def log_jacobian(self, offsets: Float[Array, " 4"]) -> Float[Array, ""]:
        """Log of the solid angle per unit area of the coordinates."""
        return -2 * jnp.log1p((offsets[2] ** 2 + offsets[3] ** 2) / 4)

    def twist(self, offsets: Float[Array, " 4"]) -> Complex[Array, " 2"]:
        """Factors from amplitudes in the coordinates' polarisation axes and unit to strain in the ecliptic's axes."""
        angles = self.parameters(offsets)
        _, u, v = sky_axes(angles["ecliptic_latitude"], angles["ecliptic_longitude"])
        turned = self.axes(offsets)[1]
        turn = (turned @ u - 1j * (turned @ v)) ** 2
        return AMPLITUDE_UNIT * jnp.stack([turn.conj(), turn])

    def templates(self, response: Response, offsets: Float[Array, " 4"]) -> Complex[Array, "bins 6 2"]:
        """Link data for a unit of each amplitude."""
        return binary_templates(response, *self.parameters(offsets).values()) * self.twist(offsets)[None, None]


def binary_coordinates(
    f0: float, fdot: float, ecliptic_latitude: float, ecliptic_longitude: float
) -> BinaryCoordinates:
    """The coordinates around a point."""
    return BinaryCoordinates(
        jnp.asarray(f0, float), jnp.asarray(fdot, float), sky_axes(ecliptic_latitude, ecliptic_longitude)
    )


@pytree
class SignalCoordinates:
    """The scalar parameters of any JAX function `(parameters, frequencies) -> (bins, 6)` link data."""

    reference: Float[Array, " parameters"]
    names: tuple[str, ...] = static()
    function: Callable[[dict[str, Array], Array], Array] = static()

    def parameters(self, offsets: Float[Array, " parameters"]) -> dict[str, Array]:
        """The parameters by name."""
        return dict(zip(self.names, self.reference + offsets, strict=True))

    def log_jacobian(self, offsets: Float[Array, " parameters"]) -> Float[Array, ""]:
        """Zero: the offsets are in the parameters' own units."""
        return jnp.zeros((), offsets.dtype)


Coordinates = BinaryCoordinates | SignalCoordinates
