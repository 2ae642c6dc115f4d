"""JAX's primitives in NumPy, by name. A program that uses any other is compiled."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
from jax import lax

from pci_jax.compilation import indexing

_THREADED_FFT = 2**16


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a primitive whose parameters only advise the compiler."""
    return lambda *operands, **_: function(*operands)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, axes, **_: function(x, axis=tuple(axes))


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whole numbers round towards zero."""
    return (x - np.fmod(x, y)) // y if x.dtype.kind in "iu" else x / y


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    joined = np.empty(np.broadcast_shapes(real.shape, imaginary.shape), np.result_type(real, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined


def _round(x: np.ndarray, rounding_method: lax.RoundingMethod) -> np.ndarray:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.trunc(x) + np.trunc(2 * (x - np.trunc(x)))


def _convert(x: np.ndarray, new_dtype: np.dtype, **_: Any) -> np.ndarray:
    x = x if new_dtype.kind in "cb" else x.real
    converted = x.astype(new_dtype, copy=False)
    if new_dtype.kind not in "iu" or x.dtype.kind in "biu":
        return converted
    # XLA saturates, and takes NaN for 0. NumPy leaves both to the processor.
    x, limits = x.astype(float), np.iinfo(new_dtype)
    ends = np.array([limits.min, limits.max, 0], new_dtype)
    return np.select([x <= limits.min, x >= limits.max, np.isnan(x)], list(ends), converted)


def _bitcast(x: np.ndarray, new_dtype: np.dtype) -> np.ndarray:
    if x.itemsize == new_dtype.itemsize:
        return x.view(new_dtype)
    return x[..., None].copy().view(new_dtype) if x.itemsize > new_dtype.itemsize else x.copy().view(new_dtype)[..., 0]


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _broadcast(x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _slice(x: np.ndarray, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))]


def _pad(x: np.ndarray, value: np.ndarray, padding_config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Negative padding cuts."""
    shape, filled, kept = [], [], []
    for size, (low, high, between) in zip(x.shape, padding_config, strict=True):
        end = max(low, 0) + size + max(size - 1, 0) * between
        shape.append(end + max(high, 0))
        filled.append(slice(max(low, 0), end, between + 1))
        kept.append(slice(max(-low, 0), end + high))
    padded = np.full(shape, value, x.dtype)
    padded[tuple(filled)] = x
    return padded[tuple(kept)]


def _dot(x: np.ndarray, y: np.ndarray, dimension_numbers: Any, preferred_element_type: Any, **_: Any) -> np.ndarray:
    def matrices(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> tuple[np.ndarray, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [[array.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape([math.prod(part) for part in sizes]), sizes[1]

    if preferred_element_type is not None:
        x, y = (operand.astype(preferred_element_type, copy=False) for operand in (x, y))
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    (left, rows), (right, columns) = matrices(x, x_summed, x_batch), matrices(y, y_summed, y_batch)
    return (left @ right.swapaxes(1, 2)).reshape([*(x.shape[axis] for axis in x_batch), *rows, *columns])


def _fft(x: np.ndarray, fft_type: lax.FftType, fft_lengths: Sequence[int]) -> np.ndarray:
    transform = getattr(scipy.fft, f"{fft_type.name.lower()}n")
    return np.asarray(
        transform(x, fft_lengths, range(-len(fft_lengths), 0), workers=-1 if x.size > _THREADED_FFT else 1)
    )


def _cumulative_sum(x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    return np.flip(np.cumsum(np.flip(x, axis), axis), axis) if reverse else np.cumsum(x, axis)


_SAME_NAME = "abs add ceil conj cos exp expm1 floor imag log log1p pow real sign sin sqrt square tan tanh".split()  # noqa: SIM905
_ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAME} | {
    "acos": np.arccos,
    "add_any": np.add,
    "and": operator.and_,
    "asin": np.arcsin,
    "atan2": np.arctan2,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "complex": _complex,
    "copy": np.asarray,
    "div": _divide,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": operator.or_,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "xor": operator.xor,
}

PRIMITIVES: dict[str, Callable[..., Any]] = {name: _plain(function) for name, function in _ELEMENTWISE.items()} | {
    "argmax": lambda x, axes, **_: np.argmax(x, *axes),
    "argmin": lambda x, axes, **_: np.argmin(x, *axes),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "empty2": lambda dtype, **_: np.zeros((), dtype),
    "fft": _fft,
    "gather": indexing.gather,
    "integer_pow": lambda x, y: x**y,
    "iota": lambda shape, dimension, dtype, **_: _broadcast(
        np.arange(shape[dimension], dtype=dtype), shape, [dimension]
    ),
    "optimization_barrier": lambda *operands: operands,
    "pad": _pad,
    "platform_index": lambda platforms: next(k for k, names in enumerate(platforms) if names is None or "cpu" in names),
    "reduce_and": _reduction(np.all),
    "reduce_max": _reduction(np.max),
    "reduce_min": _reduction(np.min),
    "reduce_or": _reduction(np.any),
    "reduce_prod": _reduction(np.prod),
    "reduce_sum": _reduction(np.sum),
    "reshape": lambda x, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "round": _round,
    "scatter": partial(indexing.scatter, add=False),
    "scatter-add": partial(indexing.scatter, add=True),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: tuple(np.moveaxis(x, axis, 0)),
}
