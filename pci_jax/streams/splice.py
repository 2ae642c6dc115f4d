"""A record whose set of links changes in time.

Each set is inpainted by itself, wherever all of its links are there. Their streams are white and agree wherever they
overlap, so they can be cut and joined in time without any new edge.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.linalg.pytree import pytree
from pci_jax.streams.inpainter import Weights
from pci_jax.streams.links import InpaintedLinks


@pytree
class Splice:
    """What joins further sets of links to a band's first."""

    others: tuple[InpaintedLinks, ...]
    weights: Weights
    """Of all links that any set has. Each set's own are these, without the directions that it lacks."""
    owners: Int[Array, " samples"]
    """The set that serves each sample."""
    shares: Float[Array, "sets times"]
    """The same on a grid just fine enough for the bins."""

    def join(self, streams: Sequence[Complex[Array, "3 bins"]]) -> Complex[Array, "3 bins"]:
        """From each set's streams over the whole record."""
        first, *others = streams
        size = self.shares.shape[1]
        change = sum(jnp.fft.irfft(other - first, size) * self.shares[k + 1][None] for k, other in enumerate(others))
        return first + jnp.fft.rfft(change)[:, : first.shape[1]]
