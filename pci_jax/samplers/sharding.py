"""Spread frequency bins over the devices of a mesh, along its axis named "bins"."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float

from pci_jax.errors import InputError
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree, static
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import ResidualRows, Residuals

_BINS = PartitionSpec("bins")


def shard_bins(
    frequencies: ArrayLike, residual: ArrayLike, link_psd: ArrayLike, mesh: Mesh
) -> tuple[Array, Array, Array]:
    """The last three arguments of `log_likelihood`, with each device holding an equal share of the bins.

    If the devices do not divide the bins, a few are appended that add nothing to the value or to the delays' gradient.

    Args:
        frequencies: (bins,) Hz.
        residual: (bins, 6) Fourier data of the links less the signal, laser noise included.
        link_psd: The secondary noise S in 1/Hz: (bins, 6) one-sided PSDs of independent links, or (bins, 6, 6) spectral
            matrices.
        mesh: Devices, with an axis named "bins".
    """
    require_float64(frequencies=frequencies, residual=residual, link_psd=link_psd)
    mesh = _bin_mesh(mesh)
    frequencies, residual, link_psd = np.asarray(frequencies), np.asarray(residual), np.asarray(link_psd)
    bins = frequencies.size
    if (
        frequencies.ndim != 1
        or not bins
        or residual.shape != (bins, 6)
        or link_psd.shape not in ((bins, 6), (bins, 6, 6))
    ):
        raise InputError(
            f"the shapes are {frequencies.shape}, {residual.shape} and {link_psd.shape}, but (F,), (F, 6) and (F, 6) or "
            "(F, 6, 6) are needed, as for log_likelihood"
        )
    extra = -bins % mesh.shape["bins"]

    def padded(array: np.ndarray, row: np.ndarray) -> Array:
        whole = np.concatenate([array, np.broadcast_to(row, (extra, *array.shape[1:]))]) if extra else array
        return place(whole, mesh, _BINS)

    # With S = 1/π in any orthonormal basis, log det C cancels the normalisation 3 log π.
    neutral = (np.ones(6) if link_psd.ndim == 2 else np.eye(6)) / math.pi
    return padded(frequencies, frequencies[-1]), padded(residual, np.zeros(6)), padded(link_psd, neutral)


def shard_posterior(posterior: Posterior, mesh: Mesh) -> Posterior:
    """A posterior whose work on the bins is shared among the devices, when its methods run under jit.

    Any number of bins will do. If the devices divide it, each holds only its share of the data; if not, each holds all.

    Args:
        posterior: An exact posterior, or one of `prepare_signal`.
        mesh: Devices, with an axis named "bins".
    """
    if not posterior.residual.on_bins:
        raise InputError(
            "the compressed likelihood has no bins left to spread; use Problem.exact_posterior or Model(exact=True), or "
            'spread the chains instead, along a mesh axis named "chains"'
        )
    mesh = _bin_mesh(mesh)
    residual, bins = _ShardedResidual(posterior.residual, mesh), len(posterior.residual.subbands)
    each = _BINS if bins % mesh.shape["bins"] == 0 else PartitionSpec()
    return jax.tree.map(
        lambda leaf: place(leaf, mesh, each if np.shape(leaf)[:1] == (bins,) else PartitionSpec()),
        replace(posterior, residual=residual),
    )


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with the compiler free to shard what lies between inputs and results."""
    return Mesh(mesh.devices, mesh.axis_names)


def place(array: Any, mesh: Mesh, spec: PartitionSpec) -> Array:
    """Put an array on a mesh. With several processes, each must pass the whole array."""
    array = np.asarray(array)
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)


def _bin_mesh(mesh: Mesh) -> Mesh:
    if "bins" not in mesh.shape:
        raise InputError(
            f'the mesh has the axes {mesh.axis_names}, but one named "bins" is needed: '
            'jax.make_mesh((jax.device_count(),), ("bins",))'
        )
    return automatic(mesh)


@pytree
class _ShardedResidual:
    """JAX stores only equal shares, but inside a compiled function it can be asked for unequal ones."""

    whole: Residuals
    mesh: Mesh = static()

    on_bins = True

    @property
    def subbands(self) -> Array:
        return self.whole.subbands

    @property
    def remainder(self) -> Array:
        return self.whole.remainder

    @property
    def exact(self) -> bool:
        return self.whole.exact

    def __call__(self, delay_offsets: Float[Array, "orders 6"], offsets: Float[Array, " parameters"]) -> ResidualRows:
        # Inside the chains' shard_map, only that map's own view of the mesh may be named.
        current = jax.sharding.get_abstract_mesh()
        sharding = NamedSharding(current if current.manual_axes else self.mesh, _BINS)

        def spread(leaf: Any) -> Any:
            per_bin = isinstance(leaf, jax.core.Tracer) and leaf.shape[:1] == self.subbands.shape
            return jax.lax.with_sharding_constraint(leaf, sharding) if per_bin else leaf

        return jax.tree.map(spread, jax.tree.map(spread, self.whole)(delay_offsets, offsets))
