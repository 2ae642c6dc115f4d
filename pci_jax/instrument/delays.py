"""The frequency response of the links' delays."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS
from pci_jax.linalg.fused import cis_pi
from pci_jax.linalg.precision import require_float64


def checked_grid(frequencies: ArrayLike, delays: ArrayLike) -> tuple[Float[Array, " bins"], Float[Array, " 6"]]:
    """The two arguments as float64 arrays, or an error that names the one at fault."""
    require_float64(frequencies=frequencies, delays=delays)
    frequencies, delays = jnp.asarray(frequencies, float), jnp.asarray(delays, float)
    if frequencies.ndim != 1:
        raise InputError(f"frequencies has shape {frequencies.shape}, but one axis is needed; use jax.vmap for more")
    if delays.shape != (6,):
        raise InputError(f"delays has shape {delays.shape}, but (6,) is needed, in link order {', '.join(LINKS)}")
    return frequencies, delays


def delay_phasors(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6"]:
    """Frequency response of each link's delay, D = exp(-2πi f τ).

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    frequencies, delays = checked_grid(frequencies, delays)
    return cis_pi(-2 * frequencies[:, None] * delays[None, :]).join()
