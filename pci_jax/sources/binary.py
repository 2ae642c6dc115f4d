"""Parameters of a galactic binary, and the two complex amplitudes in which its signal is linear."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from pci_jax.instrument.links import YEAR
from pci_jax.linalg.precision import refuse_rounding


class Binary(NamedTuple):
    """A chirping binary. SI units and radians; f0, fdot and the phase hold at the record's first time stamp.

    Inclination, polarisation and phase follow lisagwresponse, with the polarisation measured in ecliptic axes.
    """

    f0: ArrayLike
    """Gravitational-wave frequency, Hz."""
    fdot: ArrayLike
    """Its derivative, Hz/s."""
    ecliptic_latitude: ArrayLike
    """From −π/2 to π/2."""
    ecliptic_longitude: ArrayLike
    """From 0 to 2π."""
    amplitude: ArrayLike
    """The strain A, in h+ = A (1 + cos² inclination) and h× = 2 A cos inclination."""
    inclination: ArrayLike
    """From 0, face on, to π."""
    polarisation: ArrayLike
    """Angle by which the axes of h+ and h× are turned."""
    phase: ArrayLike
    """Of the wave at the barycentre."""


HM_CNC = Binary(6.22e-3, 7.49e-16, -0.0821, 2.102, 6.4e-23, 0.6632, 3.97, 5.78)
"""The paper's source."""


def chirp_rate(frequency: Any, chirp_mass: float) -> Any:
    """The fdot in Hz/s that gravitational radiation gives a binary at `frequency`. The mass is in solar masses."""
    return 5.8e-7 * chirp_mass ** (5 / 3) * frequency ** (11 / 3)


def modulation_width(frequency: float) -> float:
    """How far the orbit spreads a line to either side, in Hz: the Doppler shift and the turning antenna pattern."""
    return 1.03e-4 * frequency + 4 / YEAR


def circular_amplitudes(binary: Binary) -> Complex[Array, "... 2"]:
    """Strain amplitudes of the right- and left-handed polarisations: the four real linear amplitudes.

    Args:
        binary: The source.
    """
    refuse_rounding(*binary)
    cos = jnp.cos(binary.inclination)
    twist, phase = 2 * jnp.asarray(binary.polarisation), binary.phase
    right = binary.amplitude * (1 + cos) ** 2 / 2 * jnp.exp(1j * (twist - phase))
    left = binary.amplitude * (1 - cos) ** 2 / 2 * jnp.exp(-1j * (twist + phase))
    return jnp.stack([right, left], -1)


def physical_amplitudes(amplitudes: Complex[Array, "... 2"]) -> tuple[Array, Array, Array, Array]:
    """Amplitude, inclination, polarisation in [0, π/2) and phase in [0, 2π), from `circular_amplitudes`.

    A quarter turn of the polarisation equals half a turn of the phase, so these ranges cover every signal once.
    """
    right, left = amplitudes[..., 0], amplitudes[..., 1]
    plus, minus = jnp.sqrt(jnp.abs(right)), jnp.sqrt(jnp.abs(left))
    polarisation = jnp.mod(jnp.angle(right) - jnp.angle(left), 2 * jnp.pi) / 4
    phase = jnp.mod(2 * polarisation - jnp.angle(right), 2 * jnp.pi)
    return (plus + minus) ** 2 / 2, jnp.arccos((plus - minus) / (plus + minus)), polarisation, phase
