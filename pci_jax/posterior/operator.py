"""What the streams hold of a signal, from the signal's own bins alone.

Flexing arms and gaps make the map from links to streams vary in time, but its memory is short. So within a band it is
a matrix that depends on time, and smoothly on frequency: a product in time on the heterodyned band, for each of a few
polynomials in frequency. `pci_jax.posterior.probing` measures those matrices.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.linalg.fused import materialise_linear
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.streams.edges import Edges
from pci_jax.streams.levelling import Levelling
from pci_jax.streams.nuisance import Nuisance


@pytree
class Modulation:
    """One term of what gaps and flexing add to the streams. Bins and times lie on the last axis, as the FFT wants."""

    weights: Float[Array, " bins"]
    """The term's polynomial in frequency."""
    direct: Complex[Array, "3 channels times"]
    image: Complex[Array, "3 channels times"] | None
    """Multiplies the conjugate: the edge of a gap also sees the signal's negative frequencies."""

    def series(self, channels: Complex[Array, "channels bins"]) -> Complex[Array, "3 times"]:
        """The term in time."""
        series = jnp.fft.ifft(channels * self.weights[None], self.direct.shape[-1])
        total = _product(self.direct, series)
        return total if self.image is None else total + _product(self.image, series.conj())


@pytree
class Tails:
    """What gaps and the record's ends scatter into the band from a line's tails beyond its two edges.

    A signal that lasts to the record's ends has such tails, of one over the bins from the line. The band's outer bins
    give their size. A smooth window there averages out all that is far in time from those ends.
    """

    windows: Float[Array, "2 bins"]
    responses: Complex[Array, "12 3 bins"]
    """By edge and link."""

    def __call__(self, links: Complex[Array, "bins 6"]) -> Complex[Array, "3 bins"]:
        return jnp.tensordot((self.windows @ links).ravel(), self.responses, 1)


@pytree
class SignalOperator:
    """A stand-in for `Band.signal_streams` whose cost follows the narrow band's bins."""

    rows: Complex[Array, "outputs 6 bins"]
    """From links to the three streams at fixed delays, then, if there are modulations, to three laser-like parts."""
    modulations: tuple[Modulation, ...]
    rotation: Complex[Array, "bins 3 3"] | None
    """From those streams to the band's, if it has a basis of its own."""
    edges: Edges
    nuisance: Nuisance | None
    subbands: Int[Array, " rows"]
    """Of the rows of the nuisance's columns."""
    tails: Tails | None = None
    levelling: Levelling | None = None

    def __call__(self, links: Complex[Array, "bins 6"]) -> Complex[Array, "rows 3"]:
        """The signal in the narrow band's bins, and in all further rows if linear terms carry it there."""
        parts = materialise_linear(_product(self.rows, links.T))
        streams = parts[:3]
        if self.modulations:
            # A term with three channels reads the laser-like parts.
            series = sum(term.series(parts[-term.direct.shape[1] :]) for term in self.modulations)
            streams += jnp.fft.fft(series)[:, : len(links)]
        if self.tails is not None:
            streams += self.tails(links)
        streams = streams.T if self.rotation is None else matvec(self.rotation, streams.T)
        streams = streams if self.levelling is None else self.levelling(streams)
        return without_terms(self.edges.remove(streams), self.nuisance, self.subbands)


def without_terms(
    signal: Complex[Array, "bins 3"], nuisance: Nuisance | None, subbands: Int[Array, " rows"]
) -> Complex[Array, "... 3"]:
    """A signal in the first rows, less what linear terms can explain of it."""
    return (
        signal
        if nuisance is None
        else nuisance.remove(jnp.pad(signal, ((0, len(subbands) - len(signal)), (0, 0))), subbands)
    )


def _product(matrices: Array, vectors: Array) -> Array:
    # As a reduction its transpose is one loop too, and several times faster than that of a sum written out.
    return jnp.sum(matrices * vectors[None], 1)
