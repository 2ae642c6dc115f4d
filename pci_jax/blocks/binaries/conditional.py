"""One binary's posterior given the other binaries, the delays and the noise."""

from typing import Any

from jaxtyping import Array, Complex, Float

from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.posterior.movers import Projected
from pci_jax.sources.amplitudes import AmplitudeFit, fit_amplitudes, following_evidence
from pci_jax.sources.priors import log_prior_density


@pytree
class BinaryConditional:
    """A function of the offsets of the binary's coordinates. Its amplitudes are integrated out."""

    signal: NodeSignal
    priors: dict[str, Any]
    data: Projected
    """Less all other binaries."""

    def fit(self, offsets: Float[Array, " 4"]) -> AmplitudeFit:
        """The likelihood of the amplitudes."""
        return self.fit_and_residual(offsets)[0]

    def fit_and_residual(self, offsets: Float[Array, " 4"]) -> tuple[AmplitudeFit, Complex[Array, "rows 3"]]:
        """`fit`, and the whitened rows less the best signal."""
        templates = self.data.whitened(self.signal.templates(offsets))
        fit = fit_amplitudes(self.data.data, templates, 0.0)
        return fit, self.data.data - matvec(templates, fit.best[None])

    def log_likelihood(self, fit: AmplitudeFit, latent: Float[Array, " 2"]) -> Float[Array, ""]:
        """`latent` is as for `following_evidence`."""
        return following_evidence(fit, latent if self.signal.coordinates.amplitude_prior == "isotropic" else None)

    def log_prior(self, offsets: Float[Array, " 4"]) -> Float[Array, ""]:
        """Per hertz of f0, unit of fdot and steradian."""
        coordinates = self.signal.coordinates
        sky = coordinates.log_jacobian(offsets, self.priors) - coordinates.log_jacobian(offsets, ())
        return sky + log_prior_density(self.priors, coordinates.parameters(offsets))
