"""Two ways to rid a narrow band of the terms that a record's ends leave in it.

A delayed series, cut to the record, differs from the cut series delayed by a few samples at each end. Those are 1e8
times louder than the noise, but smooth in frequency. Both treatments act on the frequency axis alone.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.errors import InputError
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree, static


@pytree
class PolynomialEdges:
    """Marginalises a complex polynomial in frequency per stream. The bins stay independent."""

    basis: Float[Array, "bins terms"]

    @property
    def count(self) -> float:
        """Number of independent bins that remain."""
        return self.basis.shape[0] - self.basis.shape[1]

    def remove(self, streams: Complex[ArrayLike, "bins columns"]) -> Complex[Array, "bins columns"]:
        """The streams without their polynomial part."""
        # XLA's real products are several times faster than its complex ones.
        parts = jnp.concatenate([jnp.asarray(streams).T.real, jnp.asarray(streams).T.imag])
        return jax.lax.complex(*jnp.split(parts - parts @ self.basis @ self.basis.T, 2)).T


@pytree
class TaperedEdges:
    """The paper's banded Ω: delay first, then window, by a convolution over 2 p0 + 1 bins.

    The window correlates neighbouring bins. Scaling the streams and their number by κ = <w⁴>/<w²>², 1.94 for Hann,
    gives the delays and amplitudes their true errors. Those of f0 and fdot, which rest on the ends, come out safe.
    """

    kernel: Float[Array, " taps"]
    count: float = static()

    def remove(self, streams: Complex[ArrayLike, "bins columns"]) -> Complex[Array, "bins columns"]:
        """The windowed streams. The outer p0 bins lack neighbours, and become zero."""
        streams = jnp.asarray(streams)
        taps, kept = len(self.kernel), len(streams) - len(self.kernel) + 1
        windowed = sum(self.kernel[k] * streams[k : k + kept] for k in range(taps))
        return jnp.pad(windowed, ((taps // 2, taps // 2), (0, 0)))


Edges = PolynomialEdges | TaperedEdges


def polynomial_edges(bins: int, terms: int) -> PolynomialEdges:
    """Edge terms as a polynomial in frequency, which the result's `remove(streams)` takes from each stream.

    Args:
        bins: Number of evenly spaced bins.
        terms: Number of coefficients per stream.
    """
    require_float64()
    return PolynomialEdges(
        jax.device_put(np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), terms - 1))[0])
    )


def edge_terms_needed(low: float, high: float, dt: float, support: float) -> int:
    """How many polynomial terms take edge terms that last `support` seconds from laser level to under the noise.

    Their series converges like that of a delay by `support`, and no faster than the singularities at 0 Hz and at the
    Nyquist frequency allow.
    """
    distance = 1 + 2 * min(low, 0.5 / dt - high) / (high - low)
    ratio, angle = 1 / (distance + math.sqrt(distance**2 - 1)), math.pi * (high - low) * support / 2
    terms, delay_error = 1, angle
    while ratio**terms + delay_error > 3e-9 and terms < 99:
        terms += 1
        delay_error *= angle / terms
    return terms


def tapered_edges(bins: int, window: str = "hann2", p0: int = 2) -> TaperedEdges:
    """The paper's tapered delay operator Ω, which the result's `remove(streams)` applies.

    Args:
        bins: Number of evenly spaced bins.
        window: "hann", "hann2", "hann3" (powers of Hann) or any SciPy window without parameters.
        p0: Bins from the diagonal at which Ω is cut off.
    """
    require_float64()
    if not 1 <= p0 < bins // 4:
        raise InputError(f"p0 is {p0}, but must be at least 1 and under a quarter of the band's {bins} bins")
    samples = 16 * max(p0, 256)
    try:
        name, power = ("hann", int(window[4:])) if window in ("hann2", "hann3") else (window, 1)
        shape = scipy.signal.get_window(name, samples) ** power
    except ValueError as error:
        raise InputError(
            f"unknown window {window!r}; use hann, hann2, hann3 or a SciPy window without parameters"
        ) from error
    kernel = np.fft.fft(shape).real[np.arange(-p0, p0 + 1)]
    kernel /= np.linalg.norm(kernel)
    inflation = float(np.sum(np.convolve(kernel, kernel) ** 2))
    return TaperedEdges(jnp.asarray(kernel / math.sqrt(inflation)), (bins - 2 * p0) / inflation)
