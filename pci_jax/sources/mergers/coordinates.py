"""Coordinates in which a merger's posterior is close to a mixture of Gaussians.

The data fix when the loud part of the signal meets the constellation, and two complex amplitudes that it has there.
They say much less of the sky, and of the difference between the two black holes. So the former are coordinates, and
the barycentric time, the distance and three angles follow from them.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.orbits import LinkGeometry, Orbits, interpolate
from pci_jax.linalg.fused import cis_pi, materialise
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.sources.envelope import link_envelopes, sky_axes
from pci_jax.sources.mergers.flattening import flattened, unflattened
from pci_jax.sources.mergers.merger import SKY, Merger, Waveform

INTRINSIC = ("chirp_mass", "mass_ratio", "spin_1", "spin_2")
NAMES = (*INTRINSIC, "distance_mpc", "inclination", "time", *SKY, "polarisation", "phase")
LEAST_RATIO, MOST_SPIN = 1 / 18, 0.99
"""IMRPhenomD is calibrated down to this mass ratio."""
PERIODS = {"ecliptic_longitude": 2 * np.pi, "polarisation": np.pi / 2, "phase": np.pi}
"""A quarter turn of the polarisation equals one of the phase, so the phase depends on the polarisation's branch."""
FACE_ON: dict[str, Any] = {"distance_mpc": 1.0, "inclination": 0.0, "phase": 0.0}
ASYMMETRY, SPIN_DIFFERENCE, SPIN, LOG_CHIRP_MASS, TIME, LATITUDE, LONGITUDE = range(7)
"""The first coordinates. The real parts of the two amplitudes follow, and then their imaginary parts."""


@pytree
class MergerCoordinates:
    """Offsets from a reference merger.

    The default prior is uniform in the chirp mass's logarithm, the mass ratio, the spins, the distance and the time, and
    isotropic in the sky and the orientation.
    """

    merger: Merger
    origin: Float[Array, " 11"]
    frame: Float[Array, "3 3"]
    """The constellation's axes at the merger, as rows."""
    centre: Float[Array, " 3"]
    """Its place, in light seconds."""
    anchors: Float[Array, " anchors"]
    """Frequencies that share the reference's SNR² evenly."""
    course: LinkGeometry
    strain: Complex[Array, " anchors"]
    """The reference's, face on."""
    meters: Complex[Array, "2 anchors 6"]
    """From the links at the anchors to the two amplitudes, in units of their noise."""
    branches: tuple[float | Array, float | Array] = (0.0, 0.0)
    """The least polarisation and the least phase that are reported."""

    names = NAMES
    widths = (0.3, 0.5, 0.5, 0.3, 1e3, 1.0, 1.0, 1e4, 1e4, 1e4, 1e4)
    amplitude_priors = ()

    def parameters(self, offsets: Float[Array, " 11"]) -> dict[str, Array]:
        """Those of `names`, and the two masses."""
        return self.evaluate(offsets, self.anchors, self.course)[0]

    def evaluate(
        self, offsets: Float[Array, " 11"], frequencies: Float[Array, " bins"], course: LinkGeometry
    ) -> tuple[dict[str, Array], Complex[Array, "bins 6"]]:
        """The `parameters`, and from the same call of the waveform the links, with the constellation on a fixed course."""
        (values, amplitudes, _), count = self._place(offsets), len(self.anchors)
        strain = materialise(self.merger.waveform(values | FACE_ON, jnp.concatenate([self.anchors, frequencies]))[0])
        lag, turn = self._aligned(strain[:count])
        amplitudes, values["time"] = amplitudes / turn, values["time"] - lag
        angles = jnp.angle(amplitudes)
        values["polarisation"] = _folded((angles[0] - angles[1]) / 4, self.branches[0], PERIODS["polarisation"])
        values["phase"] = _folded(angles[0] / 2 - values["polarisation"], self.branches[1], PERIODS["phase"])
        return values, matvec(self._hands(values, strain[count:], frequencies, course), amplitudes[None])

    def locate(self, values: Mapping[str, Any]) -> Float[Array, "... 11"]:
        one = jnp.vectorize(lambda vector: self._located(dict(zip(NAMES, vector, strict=True))), signature="(n)->(n)")
        return one(jnp.stack([jnp.asarray(values[name], float) for name in NAMES], -1))

    def log_jacobian(self, offsets: Float[Array, " 11"], measured: Collection[str]) -> Float[Array, ""]:
        values, _, volume = self._place(offsets)
        x = self.origin + offsets
        bounds = log_bounds(values, x[LATITUDE], offsets[LONGITUDE], LEAST_RATIO, measured)
        return jnp.where(bounds > -jnp.inf, volume + bounds, -jnp.inf)

    def amplitude_units(self, offsets: Array) -> Array:
        return jnp.zeros(0, complex)

    def amplitude_parameters(self, amplitudes: Array) -> dict[str, Array]:
        return {}

    def locate_amplitudes(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        return jnp.zeros(0, complex), jnp.zeros(())

    def around(self, values: Mapping[str, Any]) -> "MergerCoordinates":
        """The same coordinates with their origin at the reference, given its parameters."""
        return replace(self, origin=self.origin + self._located(jax.tree.map(jnp.asarray, dict(values)), self.strain))

    def _place(self, offsets: Array) -> tuple[dict[str, Array], Array, Array]:
        """What needs no waveform: the parameters and circular amplitudes of a merger that is `_aligned`, and its prior.

        That prior is the log of the default per unit of the offsets, which the alignment only shifts.
        """
        x = self.origin + offsets
        values = intrinsic_parameters(*x[:TIME]) | ecliptic_angles(self.frame, x[LATITUDE], x[LONGITUDE])
        values["time"] = x[TIME] - self._doppler(values)
        inverse, covariance, log_determinant = self._unmixing(values)
        amplitudes, log_stretch = flattened(jnp.sum(inverse * jax.lax.complex(x[7:9], x[9:])[None], 1), covariance)
        values["distance_mpc"], values["inclination"], volume = distance_and_inclination(amplitudes)
        volume += jnp.log(jnp.cos(x[LATITUDE]) / (1 + x[ASYMMETRY]) ** 2 / spin_weight(x[ASYMMETRY]))
        return values, amplitudes, volume - 2 * log_determinant + log_stretch

    def _located(self, values: dict[str, Array], strain: Array | None = None) -> Array:
        asymmetry = (1 - values["mass_ratio"]) / (1 + values["mass_ratio"])
        mean, difference = (values["spin_1"] + values["spin_2"]) / 2, (values["spin_1"] - values["spin_2"]) / 2
        spin = mean * spin_weight(asymmetry) + asymmetry * difference
        intrinsic = asymmetry, difference, spin, jnp.log(values["chirp_mass"])
        if strain is None:
            strain = self.merger.waveform(intrinsic_parameters(*intrinsic) | FACE_ON, self.anchors)[0]
        lag, turn = self._aligned(strain)
        values["time"] += lag
        inverse, covariance, _ = self._unmixing(values)
        plain = unflattened(turn * circular_strains(values), covariance)
        amplitudes = jnp.sum(inverse_2x2(inverse)[0] * plain[None], 1)
        latitude, longitude = frame_angles(self.frame, *(values[name] for name in SKY))
        longitude -= 2 * np.pi * jnp.rint((longitude - self.origin[LONGITUDE] - np.pi / 4) / (2 * np.pi))
        first = jnp.stack([*intrinsic, values["time"] + self._doppler(values), latitude, longitude])
        return jnp.concatenate([first, amplitudes.real, amplitudes.imag]) - self.origin

    def _doppler(self, values: dict[str, Array]) -> Array:
        return sky_axes(*(values[name] for name in SKY))[0] @ self.centre

    def _aligned(self, strain: Complex[Array, " anchors"]) -> tuple[Array, Array]:
        """How much later a face-on strain comes than the reference's, and its phasor against that once this is undone."""
        ratios, weights = strain / self.strain, -jnp.cumsum(self.anchors - self.anchors.mean())[:-1]
        # The slope of a straight line through the phases, from their steps, which need no unwrapping.
        slope = weights @ jnp.angle(ratios[1:] / ratios[:-1]) / (weights @ jnp.diff(self.anchors))
        mean = jnp.sum(ratios * cis_pi(-slope / np.pi * self.anchors).join())
        return -slope / (2 * np.pi), mean / jnp.abs(mean)

    def _unmixing(self, values: dict[str, Array]) -> tuple[Array, Array, Array]:
        """From the amplitudes to those of the two circular polarisations; their covariance; the log of the determinant."""
        links = self._hands(values, self.strain, self.anchors, self.course)
        inverse, determinant = inverse_2x2(jnp.sum(self.meters[..., None] * links[None], (1, 2)))
        return inverse, jnp.sum(inverse[:, None] * inverse.conj()[None], 2), jnp.log(jnp.abs(determinant))

    def _hands(self, values: dict[str, Array], strain: Array, frequencies: Array, course: LinkGeometry) -> Array:
        """(bins, 6, 2): the links for a unit of each circular amplitude."""
        hands = link_envelopes(frequencies, sky_axes(*(values[name] for name in SKY)), course, 0 * frequencies)
        return hands * (-strain * self.merger.delay(values["time"], frequencies) / 2)[:, None, None]


def intrinsic_parameters(asymmetry: Any, difference: Any, spin: Any, log_chirp_mass: Any) -> dict[str, Array]:
    """From (m1 − m2) / (m1 + m2), half the spins' difference, and the spin on which the inspiral's phase depends most."""
    eta, chirp_mass = (1 - asymmetry**2) / 4, jnp.exp(log_chirp_mass)
    total, mean = chirp_mass / eta**0.6, (spin - asymmetry * difference) / spin_weight(asymmetry)
    return {
        "chirp_mass": chirp_mass,
        "mass_1": total * (1 + asymmetry) / 2,
        "mass_2": total * (1 - asymmetry) / 2,
        "mass_ratio": (1 - asymmetry) / (1 + asymmetry),
        "spin_1": mean + difference,
        "spin_2": mean - difference,
    }


def with_masses(values: dict[str, Any]) -> dict[str, Any]:
    """Parameters or their draws, with the two masses that the chirp mass and the mass ratio give."""
    heavier = values["chirp_mass"] * (1 + values["mass_ratio"]) ** 0.2 / values["mass_ratio"] ** 0.6
    return values | {"mass_1": heavier, "mass_2": heavier * values["mass_ratio"]}


def circular_strains(values: Mapping[str, Any]) -> Complex[Array, " 2"]:
    """The dominant harmonic's two circular amplitudes, per Mpc."""
    signs = jnp.array([1.0, -1.0])
    moduli = (1 + signs * jnp.cos(values["inclination"])) ** 2 / (2 * values["distance_mpc"]) + 1e-100
    return moduli * jnp.exp(2j * (values["phase"] + signs * values["polarisation"]))


def distance_and_inclination(amplitudes: Complex[Array, " 2"]) -> tuple[Array, Array, Array]:
    """From `circular_strains`, and the log of the default prior per unit of those."""
    roots = jnp.sqrt(jnp.abs(amplitudes))
    distance, inclination = 2 / roots.sum() ** 2, 2 * jnp.arctan2(jnp.sqrt(roots[1]), jnp.sqrt(roots[0]))
    return distance, inclination, 2 * jnp.log(distance) - 3 * jnp.log(roots).sum()


def log_bounds(
    values: Mapping[str, Array], latitude: Array, turned: Array, least_ratio: float, measured: Collection[str]
) -> Array:
    """−inf outside the default prior. Inside, it takes out that prior's density of each parameter that is `measured` anew.

    The `latitude` is in the constellation's frame, where the longitude has `turned` from the reference's.
    """
    inside = (values["mass_ratio"] >= least_ratio) & (values["mass_ratio"] <= 1)
    inside &= jnp.maximum(jnp.abs(values["spin_1"]), jnp.abs(values["spin_2"])) <= MOST_SPIN
    # The sky's modes lie a quarter turn apart, so the seam goes between two of them.
    inside &= (jnp.abs(latitude) <= np.pi / 2) & (jnp.abs(turned - np.pi / 4) <= np.pi)
    defaults = {
        "chirp_mass": 1 / values["chirp_mass"],
        "inclination": jnp.sin(values["inclination"]),
        "ecliptic_latitude": jnp.cos(values["ecliptic_latitude"]),
    }
    return jnp.where(inside, -sum(jnp.log(density) for name, density in defaults.items() if name in measured), -jnp.inf)


def spin_weight(asymmetry: Any) -> Any:
    """1 − 76η / 113."""
    return 1 - 19 / 113 * (1 - asymmetry**2)


def check_quadrupolar(waveform: Waveform) -> None:
    """Refuse a waveform that does not depend on the distance and the orientation as these coordinates assume."""
    turned = {"distance_mpc": 2.0, "inclination": 1.0, "phase": 0.4}
    both = jax.tree.map(lambda *pair: np.array(pair), FACE_ON, turned)
    plus, cross = jax.device_get(setup_jit(_strains, (0,))(waveform, both))
    pattern = np.exp(0.8j) / 2 * np.array([[(1 + np.cos(1) ** 2) / 2], [-1j * np.cos(1)]])
    if plus.shape != (2, 3) or not np.allclose(np.array([plus[1], cross[1]]) / plus[:1], pattern, atol=1e-6):
        raise InputError(
            "the search needs a waveform of one harmonic, in which h+ and h× are (1 + cos² inclination) / 2 and "
            "−i cos inclination times one strain, and that goes as exp(2i phase) / distance_mpc; fit any other with "
            "Mergers"
        )


def _strains(waveform: Waveform, orientations: dict[str, Array]) -> tuple[Array, Array]:
    values, frequencies = intrinsic_parameters(0.3, 0.2, 0.1, 13.0), jnp.array([1e-3, 2e-3, 4e-3])
    return jax.vmap(lambda each: waveform(values | each, frequencies))(orientations)


def constellation(orbits: Orbits, time: Any) -> tuple[Float[Array, "3 3"], Float[Array, " 3"]]:
    """Its axes, with x toward spacecraft 1 and z normal to its plane, and its centre in light seconds."""
    corners = interpolate(orbits, orbits.positions, time) / SPEED_OF_LIGHT
    first, second, _ = corners - corners.mean(0, keepdims=True)
    axes = jnp.stack([first, jnp.cross(jnp.cross(first, second), first), jnp.cross(first, second)])
    return axes / jnp.linalg.norm(axes, axis=1, keepdims=True), corners.mean(0)


def frame_angles(frame: Array, latitude: Any, longitude: Any) -> tuple[Array, Array]:
    """The latitude and longitude of a direction, in other axes."""
    direction = [jnp.cos(latitude) * jnp.cos(longitude), jnp.cos(latitude) * jnp.sin(longitude), jnp.sin(latitude)]
    x, y, z = jnp.tensordot(frame, jnp.stack(direction), 1)
    return jnp.arctan2(z, jnp.hypot(x, y)), jnp.mod(jnp.arctan2(y, x), 2 * np.pi)


def ecliptic_angles(frame: Array, latitude: Any, longitude: Any) -> dict[str, Array]:
    """The inverse of `frame_angles`, by name."""
    return dict(zip(SKY, frame_angles(frame.T, latitude, longitude), strict=True))


def _folded(angle: Array, least: float | Array, period: float) -> Array:
    return least + jnp.mod(angle - least, period)


def inverse_2x2(matrix: Array) -> tuple[Array, Array]:
    """And the determinant."""
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c), a * d - b * c
