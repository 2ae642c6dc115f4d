"""The double-precision check of every function that meets laser noise."""

import jax
import jax.numpy as jnp

from pci_jax.errors import InputError

_WHY = "laser noise is 1e8 times louder than the signal, and float32 keeps only 7 digits"


def require_float64(**arrays: object) -> None:
    """Refuse to run without JAX's 64-bit mode, or on any named array of lower precision."""
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise InputError(
            f"JAX is in 32-bit mode, but this function needs float64: {_WHY}. "
            'Call jax.config.update("jax_enable_x64", True) first, or set JAX_ENABLE_X64=1.'
        )
    for name, array in arrays.items():
        dtype = getattr(array, "dtype", None)
        if dtype is not None and jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits < 64:
            raise InputError(
                f"{name} is {dtype}, but double precision is needed: {_WHY}. "
                "Only the compressed likelihood runs in single precision."
            )


def refuse_rounding(*arrays: object) -> None:
    """For a function that may run in float32: refuse 32-bit mode, unless an argument is in single precision already."""
    if not any(getattr(array, "dtype", None) in (jnp.float32, jnp.complex64) for array in arrays):
        require_float64()
