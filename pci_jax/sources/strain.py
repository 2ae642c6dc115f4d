"""The six links' response to any plane wave, from its strains h+ and h× at the barycentre."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.errors import InputError
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.orbits import LinkGeometry, Orbits, interpolate, link_geometry
from pci_jax.linalg.precision import require_float64
from pci_jax.sources.envelope import link_envelopes, sky_axes


def strain_links(
    orbits: Orbits,
    frequencies: ArrayLike,
    times: ArrayLike,
    plus: ArrayLike,
    cross: ArrayLike,
    latitude: ArrayLike,
    longitude: ArrayLike,
    polarisation: ArrayLike = 0.0,
) -> Complex[Array, "bins 6"]:
    """Fourier data of the links, from those of h+ and h×.

    The constellation must move little while the signal stays at one frequency, so this serves chirps and bursts, and
    one harmonic at a time.

    Args:
        orbits: They must cover `times`.
        frequencies: (bins,) Hz.
        times: t(f), (bins,): when each frequency passes the barycentre, in seconds on the orbits' clock. One time will
            do for a short burst.
        plus: (bins,) Fourier data of h+, in NumPy's sign and in any scale, which the result keeps.
        cross: The same of h×.
        latitude: Ecliptic latitude of the source, rad.
        longitude: Ecliptic longitude of the source, rad.
        polarisation: Angle by which the axes of h+ and h× are turned, rad, as in `Binary`.
    """
    require_float64(frequencies=frequencies, times=times, plus=plus, cross=cross)
    frequencies, shapes = jnp.asarray(frequencies, float), [jnp.shape(part) for part in (times, plus, cross)]
    if frequencies.ndim != 1 or not set(shapes) <= {(), frequencies.shape}:
        raise InputError(
            f"frequencies, times, plus and cross have shapes {frequencies.shape}, {', '.join(map(str, shapes))}, but "
            "one axis of frequencies is needed, and for the others the same or a scalar; use jax.vmap for more"
        )
    _check_times(orbits, times)
    times, axes = jnp.atleast_1d(jnp.asarray(times, float)), sky_axes(latitude, longitude)
    arrival = arrival_times(orbits, times, latitude, longitude)
    hands = link_envelopes(
        frequencies, axes, _spread(link_geometry(orbits, arrival), len(frequencies)), 0 * frequencies
    )
    turn, plus, cross = jnp.exp(2j * jnp.asarray(polarisation)), jnp.atleast_1d(plus), jnp.atleast_1d(cross)
    right, left = (plus + 1j * cross) * turn, (plus - 1j * cross) * turn.conj()
    return -(hands[..., 0] * right[:, None] + hands[..., 1] * left[:, None]) / 2


def arrival_times(orbits: Orbits, times: Float[Array, " times"], latitude: ArrayLike, longitude: ArrayLike) -> Array:
    """When a wave meets the constellation: up to 500 s before or after the `times` at which it passes the barycentre."""
    centres = interpolate(orbits, orbits.positions.mean(1), times) / SPEED_OF_LIGHT
    return times + centres @ sky_axes(latitude, longitude)[0]


def strain_series(
    orbits: Orbits,
    times: ArrayLike,
    strain: Callable[[Array], tuple[Array, Array]],
    latitude: ArrayLike,
    longitude: ArrayLike,
    polarisation: ArrayLike = 0.0,
) -> Float[Array, "times 6"]:
    """The links' fractional frequency shifts in time, for a wave of any shape.

    Args:
        orbits: They must cover `times`.
        times: (times,) seconds on the orbits' clock.
        strain: A JAX function that returns h+ and h× at the barycentre, for an array of times of any shape.
        latitude: Ecliptic latitude of the source, rad.
        longitude: Ecliptic longitude of the source, rad.
        polarisation: Angle by which the axes of h+ and h× are turned, rad, as in `Binary`.
    """
    require_float64(times=times)
    times = jnp.asarray(times, float)
    if times.ndim != 1:
        raise InputError(f"times has shape {times.shape}, but one axis is needed; use jax.vmap for more")
    _check_times(orbits, times)
    geometry, (k, u, v) = link_geometry(orbits, times), sky_axes(latitude, longitude)
    along, across = geometry.directions @ k, geometry.directions @ u + 1j * (geometry.directions @ v)
    middle = times[:, None] - geometry.light_times / 2 - geometry.midpoints @ k
    half = geometry.light_times * (1 - along) / 2
    plus, cross = strain(jnp.stack([middle - half, middle + half]))
    # A beam along the wave meets one and the same strain at both ends, so its pattern does not matter.
    pattern = across**2 * jnp.exp(-2j * jnp.asarray(polarisation)) / (2 * jnp.maximum(1 - along, 1e-12))
    return pattern.real * (plus[0] - plus[1]) + pattern.imag * (cross[0] - cross[1])


def _spread(geometry: LinkGeometry, count: int) -> LinkGeometry:
    return LinkGeometry(*(jnp.broadcast_to(part, (count, *part.shape[1:])) for part in geometry))


def _check_times(orbits: Orbits, times: ArrayLike) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in (orbits.t0, orbits.dt, times)):
        return
    # The cubic may reach a step past the table.
    first = orbits.t0 - orbits.dt
    last = orbits.t0 + orbits.dt * len(orbits.positions)
    low = np.min(times)
    high = np.max(times)
    if not first <= low <= high <= last:
        raise InputError(
            f"the times run from {low:.0f} to {high:.0f} s, but the orbits cover only {first:.0f} to {last:.0f} s; count "
            "on the orbits' clock, and clip t(f) where the signal lies outside the record"
        )
