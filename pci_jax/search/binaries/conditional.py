"""One binary's posterior given the other binaries, the delays and the noise."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matmul, matvec
from pci_jax.search.nodes import NodeSignal
from pci_jax.sources.amplitudes import AmplitudeFit, fit_amplitudes, log_evidence, typical_log_variances


@pytree
class BinaryConditional:
    """A function of the offsets of the binary's coordinates. Its amplitudes are integrated out."""

    signal: NodeSignal
    limits: Float[Array, " 2"]
    """Of the uniform prior on the offset of fdot."""
    rows: Complex[Array, "rows 3"]
    """The data less all other binaries, along the span of this one's window."""
    whitener: Complex[Array, "3 3"]

    def fit(self, offsets: Float[Array, " 4"]) -> AmplitudeFit:
        """The likelihood of the amplitudes."""
        templates = matmul(self.whitener[None], self.signal.templates(offsets))
        return fit_amplitudes(matvec(self.whitener[None], self.rows), templates, 0.0)

    def log_prior(self, offsets: Float[Array, " 4"]) -> Float[Array, ""]:
        """Per hertz of f0, unit of fdot and steradian."""
        inside = (offsets[1] > self.limits[0]) & (offsets[1] < self.limits[1])
        return jnp.where(inside, self.signal.coordinates.log_jacobian(offsets, ()), -jnp.inf)

    def log_density(
        self, offsets: Float[Array, " 4"], fit: AmplitudeFit, latent: Float[Array, " 2"]
    ) -> Float[Array, ""]:
        """`latent` is the isotropic prior's log-variances less their typical values, so it follows a jump to another mode."""
        if (variances := self.log_variances(fit, latent)) is None:
            total = log_evidence(fit, None)
        else:
            total = log_evidence(fit, variances) + variances.sum() / 4
        return jnp.where(jnp.isfinite(total), total, -jnp.inf) + self.log_prior(offsets)

    def log_variances(self, fit: AmplitudeFit, latent: Float[Array, " 2"]) -> Float[Array, " 2"] | None:
        """None for a flat prior."""
        return typical_log_variances(fit) + latent if self.signal.coordinates.amplitude_prior == "isotropic" else None
