"""Inner products of a residual and its templates over many bins that share one noise covariance.

The products of all streams come first, as one real matrix product, and the covariance acts on those alone. To whiten
every bin, and to take the gradient back through that, costs four times as much.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from pci_jax.linalg.small import dagger, matmul


def whitened_moments(
    whitener: Complex[Array, "3 3"], templates: Complex[Array, "bins 3 amplitudes"], rows: Complex[Array, "bins 3"]
) -> Complex[Array, "columns columns"]:
    """Σ x† Ψ⁻¹ y over the bins, for x and y among the templates and then the rows."""
    streams = jnp.concatenate([templates.T.reshape(-1, len(rows)), rows.T])
    count, real = len(streams), _gram(jnp.concatenate([streams.real, streams.imag]))
    products = jax.lax.complex(real[:count, :count] + real[count:, count:], real[:count, count:] - real[count:, :count])
    return jnp.sum(products.reshape(count // 3, 3, -1, 3) * matmul(dagger(whitener), whitener)[None, :, None], (1, 3))


@jax.custom_jvp
def _gram(parts: Float[Array, "parts bins"]) -> Float[Array, "parts parts"]:
    return parts @ parts.T


@_gram.defjvp
def _gram_jvp(arguments: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """One product, where the automatic derivative takes two."""
    half = tangents[0] @ arguments[0].T
    return _gram(*arguments), half + half.T
