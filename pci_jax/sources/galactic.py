"""The galactic binary as a `Source`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree, static
from pci_jax.sources.angles import contiguous_angles
from pci_jax.sources.binary import Binary, circular_amplitudes, physical_amplitudes
from pci_jax.sources.coordinates import AmplitudePrior
from pci_jax.sources.envelope import sky_axes
from pci_jax.sources.source import Source
from pci_jax.sources.spectrum import Response, binary_templates

AMPLITUDE_UNIT = 1e-24
"""Strain per unit of the linear amplitudes, which keeps their squares within single precision."""
BINARY_UNITS = dict.fromkeys(Binary._fields, "rad") | {"f0": "Hz", "fdot": "Hz/s", "amplitude": "strain"}
BINARY_PERIODIC = {"ecliptic_longitude": (0.0, 2 * np.pi)}
NONLINEAR = Binary._fields[:4]


@pytree
class BinaryCoordinates:
    """f0, fdot and sky position near a reference. The sky is mapped stereographically, so has no pole and no seam."""

    f0: Float[Array, ""]
    fdot: Float[Array, ""]
    reference_axes: Float[Array, "3 3"]
    amplitude_prior: AmplitudePrior = static(default="isotropic")

    names = NONLINEAR
    widths = (None, None, 0.7, 0.7)

    @property
    def amplitude_priors(self) -> tuple[AmplitudePrior, ...]:
        return (self.amplitude_prior,) * 2

    def axes(self, offsets: Float[Array, " 4"]) -> Float[Array, "3 3"]:
        """The wave's axes k, u and v, turned from the reference along a great circle."""
        k, u, v = self.reference_axes
        p, q = offsets[2], offsets[3]
        pivot = (k + (p * u + q * v) / 2) / (1 + (p**2 + q**2) / 4)
        return jnp.stack([2 * pivot - k, u - p * pivot, v - q * pivot])

    def parameters(self, offsets: Float[Array, " 4"]) -> dict[str, Array]:
        """The longitude lies in [0, 2π)."""
        x, y, z = -self.axes(offsets)[0]
        return {
            "f0": self.f0 + offsets[0],
            "fdot": self.fdot + offsets[1],
            "ecliptic_latitude": jnp.arctan2(z, jnp.hypot(x, y)),
            "ecliptic_longitude": jnp.mod(jnp.arctan2(y, x), 2 * jnp.pi),
        }

    def locate(self, values: Mapping[str, Any]) -> Float[Array, "... 4"]:
        """It stays finite opposite the reference."""
        f0, fdot, latitude, longitude = (jnp.asarray(values[name], float) for name in NONLINEAR)
        travel = jnp.vectorize(sky_axes, signature="(),()->(3,3)")(latitude, longitude)[..., 0, :]
        k, u, v = jnp.moveaxis(travel @ self.reference_axes.T, -1, 0)
        u += 1e-100
        # 1 + k, in a form that keeps its digits on both sides of the sky.
        nearness = ((1 + k) ** 2 + u**2 + v**2) / 2
        return jnp.stack([f0 - self.f0, fdot - self.fdot, 2 * u / nearness, 2 * v / nearness], -1)

    def log_jacobian(self, offsets: Float[Array, " 4"], measured: Collection[str]) -> Float[Array, ""]:
        """The default sky is isotropic."""
        solid_angle = -2 * jnp.log1p((offsets[2] ** 2 + offsets[3] ** 2) / 4)
        if "ecliptic_latitude" not in measured:
            return solid_angle
        return solid_angle - jnp.log(jnp.cos(self.parameters(offsets)["ecliptic_latitude"]))

    def amplitude_units(self, offsets: Float[Array, " 4"]) -> Complex[Array, " 2"]:
        """The posterior's amplitudes count in the polarisation axes of `axes`, which do not spin near a pole."""
        angles = self.parameters(offsets)
        _, u, v = sky_axes(angles["ecliptic_latitude"], angles["ecliptic_longitude"])
        turned = self.axes(offsets)[1]
        turn = (turned @ u - 1j * (turned @ v)) ** 2
        return AMPLITUDE_UNIT * jnp.stack([turn.conj(), turn])

    def amplitude_parameters(self, amplitudes: Complex[Array, " 2"]) -> dict[str, Array]:
        return dict(zip(Binary._fields[4:], physical_amplitudes(amplitudes), strict=True))

    def locate_amplitudes(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        binary = Binary(*(values[name] for name in Binary._fields))
        log_jacobian = 3 * jnp.log(binary.amplitude / AMPLITUDE_UNIT) + 7 * jnp.log(jnp.sin(binary.inclination))
        return circular_amplitudes(binary), log_jacobian


def binary_coordinates(
    f0: float, fdot: float, ecliptic_latitude: float, ecliptic_longitude: float
) -> BinaryCoordinates:
    """The coordinates around a point."""
    return _coordinates_around(f0, fdot, ecliptic_latitude, ecliptic_longitude)


@setup_jit
def _coordinates_around(f0: Array, fdot: Array, latitude: Array, longitude: Array) -> BinaryCoordinates:
    return BinaryCoordinates(jnp.asarray(f0, float), jnp.asarray(fdot, float), sky_axes(latitude, longitude))


def places_at(coordinates: BinaryCoordinates, offsets: np.ndarray) -> np.ndarray:
    """Rows of f0, fdot, latitude and longitude, from rows of offsets."""
    return np.asarray(_places_at(coordinates, offsets))


def locate_places(coordinates: BinaryCoordinates, places: np.ndarray) -> np.ndarray:
    """The inverse of `places_at`, for any batch."""
    return np.asarray(_locate(coordinates, dict(zip(NONLINEAR, np.moveaxis(places, -1, 0), strict=True))))


@setup_jit
def _places_at(coordinates: BinaryCoordinates, offsets: Array) -> Array:
    values = jax.vmap(coordinates.parameters)(offsets)
    return jnp.stack([values[name] for name in NONLINEAR], -1)


_locate = setup_jit(BinaryCoordinates.locate)


@pytree
class GalacticBinary(Source):
    """A `Binary` on the bins of a `response`.

    Its parameters are f0, fdot, ecliptic_latitude and ecliptic_longitude, with an isotropic sky by default. The other
    four fields of `Binary` are integrated out, under `amplitude_prior` as in `Model`, and come back among the draws.
    """

    response: Response
    """From `prepare_response`, for the band's bins."""
    amplitude_prior: Literal["isotropic", "flat"] = static(default="isotropic")
    """As in `Model`."""

    periodic = BINARY_PERIODIC
    units = BINARY_UNITS

    def templates(self, parameters: dict[str, Array], frequencies: Array) -> Array:
        return binary_templates(self.response, *(parameters[name] for name in NONLINEAR))

    def retimed(self, draws: dict[str, Any], offset: Any, rate: Any, drift: Any) -> dict[str, Any]:
        f0, fdot = draws["f0"], draws["fdot"]
        return draws | {
            "f0": f0 - f0 * rate - fdot * offset,
            "fdot": fdot - 2 * fdot * rate - f0 * drift,
            "phase": draws["phase"] + 2 * np.pi * f0 * offset,
        }

    def on_branch(self, values: dict[str, Any], like: Mapping[str, np.ndarray] | None = None) -> dict[str, Any]:
        if like is None:
            return contiguous_angles(values)
        if "phase" in values and "polarisation" not in values:
            raise InputError(
                "the truth has a phase, which means nothing without the polarisation; give both or neither"
            )
        shifted = contiguous_angles({name: draws.mean() for name, draws in like.items()} | values, like)
        return {name: shifted[name] for name in values}

    def coordinates(self, start: Mapping[str, float]) -> BinaryCoordinates:
        if set(start) != set(NONLINEAR) or self.amplitude_prior not in ("isotropic", "flat"):
            raise InputError(
                f"a binary has a start of {', '.join(start) or 'nothing'} and the amplitude prior {self.amplitude_prior!r}, "
                f'but needs just {", ".join(NONLINEAR)}, and "isotropic" or "flat"; its amplitudes are integrated out'
            )
        return replace(binary_coordinates(**start), amplitude_prior=self.amplitude_prior)
