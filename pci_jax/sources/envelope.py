"""The slowly varying part of a binary's signal in each link, with no low-frequency approximation."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.instrument.orbits import LinkGeometry
from pci_jax.linalg.fused import cis_pi, materialise, materialise_linear, pack, sinc


def sky_axes(latitude: ArrayLike, longitude: ArrayLike) -> Float[Array, "3 3"]:
    """Rows k, u and v: the wave's direction of travel and its two polarisation axes, in ecliptic coordinates."""
    sin_b, cos_b, sin_l, cos_l = jnp.sin(latitude), jnp.cos(latitude), jnp.sin(longitude), jnp.cos(longitude)
    return jnp.array(
        [[-cos_b * cos_l, -cos_b * sin_l, -sin_b], [sin_l, -cos_l, 0 * sin_l], [-sin_b * cos_l, -sin_b * sin_l, cos_b]]
    )


def link_envelopes(
    frequency: Float[Array, " times"], axes: Float[Array, "3 3"], geometry: LinkGeometry, turns: Float[Array, " times"]
) -> Complex[Array, "times 6 2"]:
    """g, such that a link measures Re[g · circular amplitudes] when the source's phase is 2π × `turns`.

    `frequency` is the source's frequency at each time, in Hz. Taking a carrier out of `turns` takes it out of g.
    """
    axes = materialise_linear(axes)
    along, across_u, across_v = (_component(geometry.directions, axis) for axis in axes)
    lag = geometry.light_times / 2 + _component(geometry.midpoints, axes[0])
    cycles = frequency[:, None] * geometry.light_times
    common = 1j * jnp.pi * cycles * _transfer(2 * (turns[:, None] - frequency[:, None] * lag), cycles * (1 - along))
    pattern = jax.lax.complex(across_u**2 - across_v**2, 2 * across_u * across_v)
    return materialise_linear(common[..., None] * pack([pattern.conj(), pattern]))


@jax.custom_jvp
def _transfer(phase: Array, span: Array) -> Array:
    """exp(iπ phase) sinc(span)."""
    return materialise((cis_pi(phase) * sinc(span)).join())


@_transfer.defjvp
def _transfer_jvp(arguments: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """With its slopes kept in memory. XLA would evaluate the sines again for every parameter."""
    (phase, span), value = arguments, _transfer(*arguments)
    slope = materialise((cis_pi(phase) * jax.jvp(sinc, (span,), (jnp.ones_like(span),))[1]).join())
    return value, 1j * jnp.pi * value * tangents[0] + slope * tangents[1]


def _component(vectors: Float[Array, "times 6 3"], axis: Float[Array, " 3"]) -> Float[Array, "times 6"]:
    return vectors[..., 0] * axis[0] + vectors[..., 1] * axis[1] + vectors[..., 2] * axis[2]


def source_turns(f0: ArrayLike, fdot: ArrayLike, elapsed: Float[ArrayLike, " times"]) -> Float[Array, " times"]:
    """The source's phase in turns, `elapsed` seconds after the epoch."""
    elapsed = jnp.asarray(elapsed)
    return (f0 + fdot * elapsed / 2) * elapsed
