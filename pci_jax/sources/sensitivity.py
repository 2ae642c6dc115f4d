"""The SNR of a binary against its frequency."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pci_jax.errors import InputError
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.orbits import Orbits, link_geometry
from pci_jax.projection.eigenstreams import basis_matrix
from pci_jax.projection.mixing import null_basis
from pci_jax.projection.snr import gain_and_variance, snr_from
from pci_jax.projection.tdi import Basis
from pci_jax.sources.binary import Binary, circular_amplitudes
from pci_jax.sources.envelope import link_envelopes, sky_axes

# Enough for a year at 1 Hz, where the response of a turning arm has some 60 harmonics.
_ORBIT_POINTS = 256


def sensitivity(
    frequencies: ArrayLike,
    delays: ArrayLike,
    binary: Binary,
    orbits: Orbits,
    link_psd: ArrayLike,
    *,
    span: tuple[ArrayLike, ArrayLike] = (0.0, YEAR),
    basis: Basis = null_basis,
    diagonal: bool = False,
    model_psd: ArrayLike | None = None,
) -> Float[Array, " bins"]:
    """The paper's sensitivity: `generalised_snr` of a binary, made monochromatic at each frequency in turn.

    Its amplitude over the result is the strain of SNR 1. Noise and basis count as constant across the binary's side
    bands, which turns the sum over bins into a mean along the orbit.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
        binary: The source.
        orbits: For the source's response.
        link_psd: The secondary noise S in 1/Hz: (bins, 6) one-sided PSDs of independent links, or (bins, 6, 6) spectral
            matrices.
        span: Start and end of the observation, in seconds on the orbits' clock.
        basis: A function like `null_basis` that returns the (bins, 6, 3) combinations W.
        diagonal: Ignore the cross-spectra of the streams: the paper's "unoptimised" analysis.
        model_psd: The secondary noise that the analysis assumes, shaped like `link_psd`. By default the true one.
    """
    _check_span(orbits, *span)
    matrix = basis_matrix(frequencies, delays, basis)
    start, duration = span[0], jnp.subtract(span[1], span[0])
    geometry = link_geometry(orbits, start + duration * (np.arange(_ORBIT_POINTS) + 0.5) / _ORBIT_POINTS)
    axes, amplitudes = sky_axes(binary.ecliptic_latitude, binary.ecliptic_longitude), circular_amplitudes(binary)

    def envelope(frequency: Array) -> Array:
        polarised = link_envelopes(jnp.full(_ORBIT_POINTS, frequency), axes, geometry, jnp.zeros(_ORBIT_POINTS))
        return (polarised * amplitudes[None, None]).sum(-1).T

    # By Parseval's theorem, the bins of Re[g] hold a power of duration / 2 × the mean of |g|².
    signals = jax.vmap(envelope)(jnp.asarray(frequencies, float)) * jnp.sqrt(duration / (2 * _ORBIT_POINTS))
    return snr_from(*gain_and_variance(matrix, signals, link_psd, diagonal, model_psd))


def _check_span(orbits: Orbits, start: ArrayLike, stop: ArrayLike) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in (orbits.t0, orbits.dt, start, stop)):
        return
    first, last = orbits.t0, orbits.t0 + orbits.dt * (len(orbits.positions) - 1)
    if not np.less_equal(first, start) & np.less(start, stop) & np.less_equal(stop, last):
        raise InputError(
            f"span is {start} to {stop} s, but an interval within the orbits, {first:.0f} to {last:.0f} s, is needed"
        )
