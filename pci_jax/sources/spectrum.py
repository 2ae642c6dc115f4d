"""Fourier data of a chirping binary in each link, on a whole band of a record that need not be periodic.

The signal is shifted down by the bin nearest its mean frequency, and what is left is sampled at a few nodes. An FFT
gives the bins near the source. Because the record's two ends do not match, the spectrum also has tails, a series in
1 / (bins from the source) whose coefficients are the jumps of the envelope's derivatives from one end to the other.
The series gives all other bins, and takes its own aliases out of the FFT.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Complex, Float
from scipy.special import zeta

from pci_jax.compilation.batches import over_batches
from pci_jax.errors import InputError
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import LinkGeometry, Orbits, link_geometry
from pci_jax.linalg.fused import cis_pi, materialise, materialise_linear, pack, reciprocal
from pci_jax.linalg.precision import require_float64
from pci_jax.sources.binary import Binary, chirp_rate, circular_amplitudes, modulation_width
from pci_jax.sources.envelope import link_envelopes, sky_axes, source_turns

_TERMS = 8
"""Terms of the tails' series, and extra nodes at each end of the record."""


class Response(NamedTuple):
    """All that the templates need and that does not depend on the source. A pytree, made by `prepare_response`."""

    bins: Float[Array, " bins"]
    """Index of each bin in the record's DFT."""
    factors: Complex[Array, " bins"]
    """The Fourier scale, and the half sample between the first node and the first sample."""
    size: Float[Array, ""]
    duration: Float[Array, ""]
    fractions: Float[Array, " times"]
    """Place of each node in the record, from 0 to 1: the even grid, then the extra nodes of both ends."""
    elapsed: Float[Array, " times"]
    """Seconds from the source's epoch to each node."""
    geometry: LinkGeometry
    jumps: Complex[Array, "terms extra"]
    """Maps the envelope at the extra nodes to the coefficients of the tails."""
    aliases: Float[Array, "nodes terms"]
    """What each term of the tails adds to each bin of the FFT."""


def prepare_response(
    orbits: Orbits,
    frequencies: ArrayLike,
    *,
    t0: float,
    dt: float,
    size: int,
    time_lag: float = 0.0,
    nodes: int | None = None,
    max_fdot: float | None = None,
) -> Response:
    """What `binary_links` and `binary_templates` need to know of a record. Call it once, outside jit.

    Args:
        orbits: They must cover the record.
        frequencies: (bins,) Hz: consecutive DFT bins of the record.
        t0: Time stamp of the first sample, s.
        dt: Sampling interval, s.
        size: Number of samples.
        time_lag: Seconds: a sample stamped t was taken at t − `time_lag`.
        nodes: Even number of times at which the envelope is computed. The default keeps the mismatch below about 1e-8
            for f0 in the band and |fdot| up to `max_fdot`.
        max_fdot: Hz/s. By default the chirp of a binary of one solar chirp mass at the top of the band (or at 25 mHz,
            if lower), and no less than 8 / duration².
    """
    require_float64(frequencies=frequencies)
    duration = size * dt
    bins = _checked_bins(np.asarray(frequencies, float), size, dt)
    if nodes is None:
        nodes = _enough_nodes(bins[-1] / duration, duration, max_fdot)
    if nodes < 8 or nodes % 2:
        raise InputError(f"nodes is {nodes}, but an even number from 8 up is needed; leave it out for the default")
    # Chebyshev points over two cells of the grid: close enough to resolve, far enough not to amplify rounding.
    cells = 1 - np.cos(np.pi * np.arange(_TERMS) / (_TERMS - 1))
    fractions = np.concatenate([np.arange(nodes) / nodes, cells / nodes, 1 - cells / nodes])
    elapsed = fractions * duration - dt / 2 - time_lag
    _check_coverage(orbits, t0 + elapsed.min(), t0 + elapsed.max())
    factors = fourier_scale(size, dt) * size / (2 * nodes) * np.exp(1j * np.pi * bins / size)
    geometry = link_geometry(orbits, t0 + elapsed, np)
    fields = bins, factors, np.float64(size), np.float64(duration), fractions, elapsed, geometry
    return Response(*jax.device_put((*fields, _jumps(cells), _aliases(nodes))))


def record_response(
    record: Measurement,
    orbits: Orbits,
    frequencies: ArrayLike,
    max_fdot: float | None = None,
    highest: float | None = None,
) -> Response:
    """`prepare_response` with a record's own time stamps, for binaries up to the frequency `highest`, if that is known."""
    return prepare_response(
        orbits,
        frequencies,
        t0=record.t0,
        dt=record.dt,
        size=len(record.links),
        time_lag=record.time_lag,
        nodes=None if highest is None else _enough_nodes(highest, len(record.links) * record.dt, max_fdot),
        max_fdot=max_fdot,
    )


@jax.jit
def binary_templates(
    response: Response, f0: ArrayLike, fdot: ArrayLike, latitude: ArrayLike, longitude: ArrayLike
) -> Complex[Array, "bins 6 2"]:
    """Fourier data of the links for each of `circular_amplitudes`.

    The image at −f0 is left out: it is weaker than the tail at f by |f − f0| / (f + f0).

    Args:
        response: From `prepare_response`.
        f0: Frequency at the first time stamp, Hz.
        fdot: Its derivative, Hz/s.
        latitude: Ecliptic latitude of the source, rad.
        longitude: Ecliptic longitude of the source, rad.
    """
    carrier, envelopes = _heterodyned(response, f0, fdot, latitude, longitude)
    return materialise_linear(_spectrum(response, carrier, envelopes.mT.reshape(-1, 12))).reshape(2, 6, -1).T


@jax.jit
def binary_links(response: Response, binary: Binary) -> Complex[Array, "bins 6"]:
    """Fourier data of a binary in the six links.

    Args:
        response: From `prepare_response`.
        binary: The source.
    """
    carrier, envelopes = _heterodyned(response, *binary[:4])
    right, left = materialise(circular_amplitudes(binary))
    return _spectrum(response, carrier, envelopes[..., 0] * right + envelopes[..., 1] * left).T


def _heterodyned(
    response: Response, f0: ArrayLike, fdot: ArrayLike, latitude: ArrayLike, longitude: ArrayLike
) -> tuple[Float[Array, ""], Complex[Array, "times 6 2"]]:
    """The bin nearest the source's mean frequency, and the envelopes at the nodes without that carrier."""
    require_float64(**{"the response": response.bins})
    f0, fdot = jnp.asarray(f0), jnp.asarray(fdot)
    carrier = jnp.rint((f0 + fdot * response.duration / 2) * response.duration)
    turns = source_turns(f0, fdot, response.elapsed) - carrier * response.fractions
    return carrier, link_envelopes(
        f0 + fdot * response.elapsed, sky_axes(latitude, longitude), response.geometry, turns
    )


def summed_links(response: Response, binaries: Binary) -> Complex[np.ndarray, "bins 6"]:
    """The sum of `binary_links` over binaries along one axis, which lie inside the band. Each costs only its own few bins.

    The tails all have the same shapes, so their sum is a convolution.
    """
    bins, nodes = np.asarray(response.bins), len(response.aliases)
    total, size = np.zeros((len(bins) + 2 * nodes, 6), complex), float(response.size)
    if len(binaries.f0):  # type: ignore[arg-type]
        small = response._replace(bins=response.bins[:1], factors=response.factors[:1])
        carriers, cores, tails = over_batches(_pieces, (small,), (binaries,), 16)
        places, length = (carriers - bins[0]).astype(int) + nodes, scipy.fft.next_fast_len(2 * len(total))
        offsets, far = np.fft.fftfreq(length, 1 / length), np.zeros((6, length), complex)
        inverse = np.divide(
            np.pi * nodes / size,
            np.sin(np.pi * offsets / size),
            out=np.zeros(length),
            where=(np.abs(offsets) >= nodes / 2) & (np.abs(offsets) < min(len(total), size - nodes / 2)),
        )
        for k in range(_TERMS):
            spikes = np.zeros((6, length), complex)
            np.add.at(spikes.T, places, tails[:, k])
            far += scipy.fft.fft(spikes, overwrite_x=True, workers=-1) * scipy.fft.fft(inverse ** (k + 1))
        total += scipy.fft.ifft(far, workers=-1)[:, : len(total)].T
        np.add.at(total, places[:, None] + np.arange(1 - nodes // 2, nodes // 2), cores)
    return total[nodes:-nodes] * np.asarray(response.factors)[:, None]


def _pieces(response: Response, binaries: Binary) -> tuple[Array, Array, Array]:
    def one(binary: Binary) -> tuple[Array, Array, Array]:
        carrier, envelopes = _heterodyned(response, *binary[:4])
        core, tails = _core_and_tails(response, jnp.sum(envelopes * circular_amplitudes(binary)[None, None], 2))
        return carrier, jax.lax.complex(*jnp.split(jnp.fft.fftshift(core, 1)[:, 1:], 2)).T, tails

    return jax.vmap(one)(binaries)


def _core_and_tails(response: Response, envelopes: Complex[Array, "times streams"]) -> tuple[Array, Array]:
    """The `_parts` of the bins near the carrier, in the FFT's order, and the coefficients of all others."""
    nodes = len(response.aliases)
    tails = jnp.sum(response.jumps[:, :, None] * envelopes[None, nodes:], 1)
    # The trapezoidal rule: the first node stands for both ends.
    core = jnp.fft.fft(envelopes[:nodes], axis=0) + (envelopes[nodes + _TERMS] - envelopes[0])[None] / 2
    return materialise(_parts(core) - _parts(tails) @ response.aliases.T), tails


def _spectrum(
    response: Response, carrier: Float[Array, ""], envelopes: Complex[Array, "times streams"]
) -> Complex[Array, "streams bins"]:
    nodes, (core, tails) = len(response.aliases), _core_and_tails(response, envelopes)
    # The margins take those of the FFT's bins that lie outside the band. A gather would be slow to transpose.
    count = len(response.bins)
    offsets = response.bins[0] - carrier + jnp.arange(-nodes, count + nodes)
    # This is nodes / offset for a continuous record; the sine makes it right for a sampled one.
    sines = cis_pi(jnp.where(jnp.abs(offsets) < nodes / 2, 1, offsets) * reciprocal(response.size)).im
    inverse = jnp.pi * nodes * reciprocal(response.size * sines)
    far = _parts(tails) @ pack([inverse ** (k + 1) for k in range(_TERMS)]).T
    start = jnp.clip(1 - nodes // 2 - offsets[0], 0, count + nodes + 1).astype(np.int32)
    both = jax.lax.dynamic_update_slice_in_dim(far, jnp.fft.fftshift(core, 1)[:, 1:], start, 1)
    return jax.lax.complex(*jnp.split(both[:, nodes:-nodes], 2)) * response.factors[None]


def _parts(values: Complex[Array, "rows streams"]) -> Float[Array, "parts rows"]:
    """Real parts above imaginary ones, since XLA has faster code for real products."""
    return jnp.concatenate([values.real.T, values.imag.T])


def _jumps(cells: np.ndarray) -> np.ndarray:
    """Integration by parts: term k of the tails is the jump of the k-th derivative, per cell, over (2πi)^(k+1)."""
    order = np.arange(_TERMS)[:, None]
    derivatives = np.linalg.inv(np.vander(cells, increasing=True)) * np.cumprod(np.maximum(order, 1), axis=0)
    return np.hstack([derivatives, -((-1.0) ** order) * derivatives]) / (2j * np.pi) ** (order + 1)


def _aliases(nodes: int) -> np.ndarray:
    """Σ_{j≠0} (x + j)^−p, at the FFT's frequencies x in cycles per cell, for each power p of the series."""
    x = np.fft.fftfreq(nodes)[1:]
    first = np.concatenate([[0], np.pi / np.tan(np.pi * x) - 1 / x])
    x = np.fft.fftfreq(nodes)
    return np.stack([first, *(zeta(p, 1 + x) + (-1) ** p * zeta(p, 1 - x) for p in range(2, _TERMS + 1))], -1)


def _enough_nodes(frequency: float, duration: float, max_fdot: float | None) -> int:
    if max_fdot is None:
        max_fdot = max(chirp_rate(min(frequency, 0.025), 1.0), 8 / duration**2)
    # Half the signal's width in bins. It is centred on its mean frequency, so only half the chirp counts.
    reach = (modulation_width(frequency) + abs(max_fdot) * duration / 2) * duration + 1
    needed = 4.4 * reach
    return min(m << max(math.ceil(math.log2(needed / m)), 2) for m in (4, 5, 6))


def _checked_bins(frequencies: np.ndarray, size: int, dt: float) -> np.ndarray:
    if not (size > 0 and dt > 0):
        raise InputError(f"the record has size {size} and dt {dt} s, but both must be positive")
    if frequencies.ndim != 1 or not frequencies.size:
        raise InputError(f"frequencies has shape {frequencies.shape}, but one axis with at least one bin is needed")
    exact = frequencies * (size * dt)
    bins = np.rint(exact[0]) + np.arange(len(exact))
    if not (np.abs(exact - bins).max() < 1e-4 and bins[0] >= 0 and bins[-1] <= size / 2):
        raise InputError(
            f"frequencies from {frequencies[0]:g} to {frequencies[-1]:g} Hz are not consecutive bins of a record of "
            f"{size} samples {dt:g} s apart; take a slice of numpy.fft.rfftfreq(size, dt)"
        )
    return bins


def _check_coverage(orbits: Orbits, start: float, end: float) -> None:
    first, step = float(orbits.t0), float(orbits.dt)
    last = first + step * (len(orbits.positions) - 1)
    # The cubic may reach a little past the table, as it must when orbits and record begin together.
    if start < first - step or end > last + step:
        raise InputError(
            f"the orbits cover {first:.0f} to {last:.0f} s, but the record needs {start:.0f} to {end:.0f} s; "
            "give the orbits that belong to this record"
        )
