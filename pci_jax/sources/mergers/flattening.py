"""A map of the two circular amplitudes that takes the spike out of their prior.

An isotropic orientation puts a spike of |a|^(−3/2) at a vanishing amplitude, where the source is face-on. So below its noise
an amplitude grows as the fourth power of its coordinate, which makes that flat. Seen from the side, the constellation measures
one combination of the two far better than either. So as one amplitude is moved, the other follows by their regression, and
the signal changes by less than its noise.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

_NEWTON_STEPS = 8


def flattened(
    plain: Complex[Array, " 2"], covariance: Complex[Array, "2 2"]
) -> tuple[Complex[Array, " 2"], Float[Array, ""]]:
    """The amplitudes at some coordinates, given their noise, and the log of the map's Jacobian."""
    log_jacobian = jnp.zeros(())
    for hand in (0, 1):
        log_factor, slope = _shrinking(jnp.abs(plain[hand]) ** 2 / covariance[hand, hand].real)
        plain = _scaled(plain, covariance, hand, log_factor)
        log_jacobian += 2 * log_factor + jnp.log(slope)
    return plain, log_jacobian


def unflattened(amplitudes: Complex[Array, " 2"], covariance: Complex[Array, "2 2"]) -> Complex[Array, " 2"]:
    """The inverse of `flattened`."""
    for hand in (1, 0):
        log_factor = _log_growth(jnp.abs(amplitudes[hand]) ** 2 / covariance[hand, hand].real)
        amplitudes = _scaled(amplitudes, covariance, hand, log_factor)
    return amplitudes


def _shrinking(power: Array) -> tuple[Array, Array]:
    """For a coordinate's power over its noise: log(amplitude / coordinate), and the slope of one's log in the other's."""
    rest = -jnp.expm1(-power)
    return 1.5 * jnp.log(rest), 1 + 3 * power * jnp.exp(-power) / rest


def _log_growth(power: Array) -> Array:
    """The log of the coordinate over the amplitude, for an amplitude's power over its noise."""

    def newton(_: object, guess: Array) -> Array:
        log_factor, slope = _shrinking(power * jnp.exp(2 * guess))
        return guess - (guess + log_factor) / slope

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(power))


def _scaled(pair: Array, covariance: Array, hand: int, log_factor: Array) -> Array:
    following = pair + covariance[:, hand] / covariance[hand, hand] * pair[hand] * jnp.expm1(log_factor)
    return jnp.where(jnp.arange(2) == hand, pair * jnp.exp(log_factor), following)
