"""XLA's gather, scatter and dynamic slices, in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from numpy.lib.stride_tricks import sliding_window_view


def gather(
    operand: np.ndarray,
    indices: np.ndarray,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    fill_value: Any,
    **_: Any,
) -> np.ndarray:
    """`lax.gather`, as an index into the operand's windows of the slices' size."""
    axes, batch = dimension_numbers, indices.shape[:-1]
    windows = sliding_window_view(operand, slice_sizes)
    starts, inside = [np.zeros((1,) * len(batch), int)] * operand.ndim, np.ones(batch, bool)
    for k, axis in enumerate(axes.start_index_map):
        starts[axis] = np.clip(indices[..., k], 0, windows.shape[axis] - 1)
        inside &= starts[axis] == indices[..., k]
    for axis, own in zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True):
        starts[axis] = np.indices(batch, sparse=True)[own]
    taken = np.broadcast_to(windows[tuple(starts)], (*batch, *slice_sizes))
    if mode == lax.GatherScatterMode.FILL_OR_DROP and not inside.all():
        taken = np.where(inside.reshape(batch + (1,) * operand.ndim), taken, fill_value)
    taken = taken.squeeze(
        tuple(len(batch) + axis for axis in (*axes.collapsed_slice_dims, *axes.operand_batching_dims))
    )
    return np.moveaxis(taken, range(len(batch), taken.ndim), axes.offset_dims)


def scatter(
    operand: np.ndarray,
    indices: np.ndarray,
    updates: np.ndarray,
    *,
    add: bool,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_: Any,
) -> np.ndarray:
    """`lax.scatter` or `lax.scatter_add`. The matching gather says where each update goes."""
    axes, widths = dimension_numbers, (updates.shape[axis] for axis in dimension_numbers.update_window_dims)
    points = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    places = gather(
        np.arange(operand.size).reshape(operand.shape),
        indices,
        dimension_numbers=lax.GatherDimensionNumbers._make(axes),
        slice_sizes=[1 if axis in points else next(widths) for axis in range(operand.ndim)],
        mode=mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP,
        fill_value=operand.size,
    ).ravel()
    # The spare last element takes the updates that fall outside.
    flat = np.append(operand, operand.dtype.type(0))
    if add:
        np.add.at(flat, places, updates.ravel())
    else:
        flat[places] = updates.ravel()
    return flat[:-1].reshape(operand.shape)


def dynamic_slice(operand: np.ndarray, *starts: np.ndarray, slice_sizes: Sequence[int]) -> np.ndarray:
    """`lax.dynamic_slice`."""
    return operand[_window(operand.shape, starts, slice_sizes)]


def dynamic_update_slice(operand: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    """`lax.dynamic_update_slice`."""
    updated = operand.copy()
    updated[_window(operand.shape, starts, update.shape)] = update
    return updated


def _window(shape: Sequence[int], starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = [min(max(int(start), 0), length - size) for length, start, size in zip(shape, starts, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))
