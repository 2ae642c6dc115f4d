"""The exact likelihood of the delays, for a known noise: the tuned kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from pci_jax.compilation.cores import usable_cores
from pci_jax.errors import InputError
from pci_jax.instrument.delays import checked_grid
from pci_jax.linalg.fused import columns, materialise, pack, stored
from pci_jax.linalg.precision import require_float64
from pci_jax.projection.kernel_matrices import matrix_cost
from pci_jax.projection.one_bin import bin_terms, loop_noise

Tangents = tuple[Any, ...]

_BINS_IN_CACHE = 2048
"""So many bins' scratch, of up to 1 kB each with a 6×6 noise, stays in one core's cache."""


def log_likelihood(
    delays: ArrayLike, frequencies: ArrayLike, residual: ArrayLike, link_psd: ArrayLike
) -> Float[Array, ""]:
    """−Σ_f [e† C⁻¹ e + log det C + 3 log π], with e = V† residual, C = V† S V and V = `null_basis`.

    The result is −∞ if it is not finite, or if a C is not positive definite.

    Args:
        delays: (6,) seconds, in link order.
        frequencies: (bins,) Hz.
        residual: (bins, 6) Fourier data of the links less the signal, laser noise included.
        link_psd: The secondary noise S in 1/Hz: (bins, 6) one-sided PSDs of independent links, or (bins, 6, 6) spectral
            matrices.
    """
    arrays = (
        x if isinstance(x, np.ndarray | jax.Array) else jnp.asarray(x)
        for x in (delays, frequencies, residual, link_psd)
    )
    return _checked(*arrays)


@jax.jit
def _checked(delays: Array, frequencies: Array, residual: Array, link_psd: Array) -> Array:
    """The checks run as this is traced. In every call, they would take longer than a thousand bins."""
    require_float64(residual=residual, link_psd=link_psd)
    frequencies, delays = checked_grid(frequencies, delays)
    residual, link_psd = jnp.asarray(residual, complex), jnp.asarray(link_psd)
    bins = len(frequencies)
    if residual.shape != (bins, 6):
        raise InputError(
            f"residual has shape {residual.shape}, but ({bins}, 6) is needed: a row for each frequency and a column "
            "for each link; use jax.vmap for more"
        )
    if link_psd.shape not in ((bins, 6), (bins, 6, 6)):
        raise InputError(
            f"link_psd has shape {link_psd.shape}, but ({bins}, 6) is needed for independent links or "
            f"({bins}, 6, 6) for correlated ones; use jnp.broadcast_to for a noise that bins or links share"
        )
    return _log_likelihood(delays, frequencies, residual, link_psd.astype(jnp.result_type(link_psd, float)))


def _log_likelihood(delays: Array, frequencies: Array, residual: Array, link_psd: Array) -> Array:
    bins, per_bin = len(frequencies), (frequencies, residual, link_psd.real if link_psd.ndim == 2 else link_psd)
    # XLA does not vectorise a loop that it splits into two unequal halves, so an odd bin gets a loop of its own.
    uneven = link_psd.ndim == 2 and bins % 2 and bins > 256 and _cores() == 2
    parts = [slice(-1), slice(-1, None)] if uneven else [slice(None)]
    value = -sum(_cost(delays, *(array[part] for array in per_bin)) for part in parts) - 3 * math.log(math.pi) * bins
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def _cores() -> int:
    """How many cores share each loop, or 0 on a GPU or several devices, where the bins must stay in one piece."""
    return usable_cores() if [device.platform for device in jax.devices()] == ["cpu"] else 0


def _entries(delays: Array, frequencies: Array, residual: Array, link_psd: Array) -> tuple:
    """The arguments of `bin_terms`. Each bin has its own copy of the delays, and so its own share of their gradient."""
    copies, noise = [jnp.broadcast_to(delays[k], frequencies.shape) for k in range(6)], columns(link_psd)
    if link_psd.ndim == 2:
        return copies, frequencies, columns(residual), noise, None
    return copies, frequencies, columns(residual), columns(stored(loop_noise(copies, frequencies, noise))), copies


def _sum_bins(*parts: Array) -> Array:
    """The sum of each of an even number of arrays."""
    # As complex pairs they stay clear of XLA's library of real reductions, which would break up the loop.
    sums = pack([jax.lax.complex(*parts[k : k + 2]) for k in range(0, len(parts), 2)]).sum(0)
    return jnp.stack([sums.real, sums.imag], -1).ravel()


def _over_bins(weighted_sums: Callable[..., Any], delays: Array, *per_bin: Array) -> Any:
    """`weighted_sums(weights, delays, *per_bin)` with weights of one, in chunks where that is faster."""
    frequencies, _, link_psd = per_bin
    bins, most = len(frequencies), _BINS_IN_CACHE * _cores()
    if link_psd.ndim == 2 or not 0 < 2 * most < bins:
        return weighted_sums(jnp.ones(bins), delays, *per_bin)
    size = 64 * math.ceil(bins / math.ceil(bins / most) / 64)  # Equal chunks, which two threads divide evenly.

    def chunk(start: Array) -> Any:
        # The last chunk moves back to fit, and gives no weight to the bins that it repeats.
        first = jnp.minimum(start, bins - size)
        weights = (first + jnp.arange(size) >= start).astype(float)
        return weighted_sums(weights, delays, *(jax.lax.dynamic_slice_in_dim(x, first, size) for x in per_bin))

    return jax.tree.map(lambda sums: sums.sum(0), jax.lax.map(chunk, jnp.arange(0, bins, size)))


@jax.custom_jvp
def _cost(*arguments: Array) -> Array:
    """`matrix_cost`, entry by entry."""
    return _over_bins(_weighted_cost, *arguments)


def _weighted_cost(weights: Array, *arguments: Array) -> Array:
    return _sum_bins(*(weights * term for term in bin_terms(*_entries(*arguments)))).sum()


@functools.partial(_cost.defjvp, symbolic_zeros=True)
def _cost_jvp(arguments: tuple[Array, ...], tangents: Tangents) -> tuple[Array, Array]:
    varied = _varied(tangents)
    value, gradients = _cost_and_gradients(varied, *arguments)
    changes = [jnp.sum((gradient * tangents[k]).real) for k, gradient in zip(varied, gradients, strict=True)]
    return value, sum(changes, jnp.zeros(()))


def _varied(tangents: Tangents) -> tuple[int, ...]:
    return tuple(k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cost_and_gradients(varied: tuple[int, ...], *arguments: Array) -> tuple[Array, tuple[Array, ...]]:
    """`jax.value_and_grad(_cost, varied)`, taken inside each bin so that a whole gradient needs one loop."""
    if arguments[3].ndim == 3 and not {0, 2}.issuperset(varied):
        return jax.value_and_grad(matrix_cost, varied)(*arguments)
    if varied == (0,):
        return _over_bins(functools.partial(_weighted_gradients, varied), *arguments)
    return _weighted_gradients(varied, jnp.ones_like(arguments[1]), *arguments)


def _weighted_gradients(varied: tuple[int, ...], weights: Array, *arguments: Array) -> tuple[Array, tuple[Array, ...]]:
    link_psd, entries = arguments[3], _entries(*arguments)
    terms, pull_back = jax.vjp(bin_terms, *entries)
    by_delay, by_frequency, by_link, by_noise, by_loop_delay = pull_back((weights, weights))
    # With the terms first, the loop needs more than the 96 live values that jaxlib 0.12 allows, and breaks into 90.
    sums = _sum_bins(*(by_delay if 0 in varied else ()), *(weights * term for term in terms))
    if link_psd.ndim == 3 and 0 in varied:
        _, pull_back = jax.vjp(lambda delays: loop_noise(delays, entries[1], columns(link_psd)), entries[0])
        sums = sums.at[:6].add(_sum_bins(*by_loop_delay) + _sum_bins(*pull_back(columns(stored(by_noise)))[0]))
    by_psd = materialise(pack([entry.re for entry in by_noise]))
    gradients = (sums[:-2], materialise(by_frequency), stored([entry.conj() for entry in by_link]), by_psd)
    return sums[-2] + sums[-1], tuple(gradients[k] for k in varied)


@functools.partial(_cost_and_gradients.defjvp, symbolic_zeros=True)
def _higher_derivatives(varied: tuple[int, ...], arguments: tuple[Array, ...], tangents: Tangents) -> tuple:
    """From the matrix form: the entry-by-entry form, differentiated twice, takes XLA minutes to compile."""
    moved = _varied(tangents)

    def first_order(*values: Array) -> tuple:
        replaced = dict(enumerate(arguments)) | dict(zip(moved, values, strict=True))
        return jax.value_and_grad(matrix_cost, varied)(*replaced.values())

    _, changes = jax.jvp(first_order, [arguments[k] for k in moved], [tangents[k] for k in moved])
    return _cost_and_gradients(varied, *arguments), changes
