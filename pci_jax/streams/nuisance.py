"""Directions in the streams whose real coefficients are integrated out under a Gaussian prior."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec


@pytree
class Nuisance:
    """Streams that hold B u, with u ~ N(0, 1), have the covariance Ψ + B Bᵀ. `remove` takes that back to Ψ.

    The misfit of what it leaves is thus that of the likelihood with u integrated out, prior included.
    """

    columns: Complex[Array, "coefficients bins 3"]
    """B: the streams for one prior standard deviation of each coefficient."""
    precisions: Complex[Array, "subbands 3 3"]
    """Ψ⁻¹ at the best fit. Its own error moves the coefficients by a share of their σ of one over √bins."""
    shrinkage: Float[Array, "coefficients coefficients"]
    """(1 − (1 + G)^(−1/2)) / G, where G is the `pull` of the columns."""

    def pull(self, streams: Complex[Array, "bins 3"], subbands: Int[Array, " bins"]) -> Float[Array, " coefficients"]:
        """2 Re B† Ψ⁻¹ streams."""
        weighted = matvec(self.precisions[subbands], streams)
        return 2 * (self.columns.reshape(len(self.columns), -1) @ weighted.ravel().conj()).real

    def remove(self, streams: Complex[Array, "bins 3"], subbands: Int[Array, " bins"]) -> Complex[Array, "bins 3"]:
        """The streams without what the coefficients can explain."""
        return streams - jnp.tensordot((self.shrinkage @ self.pull(streams, subbands)).astype(complex), self.columns, 1)
