"""Programs that run in NumPy, against XLA."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pci_jax.compilation.program import Program
from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.linalg import fused

X = np.random.default_rng(0).normal(size=(4, 5, 6))
INDEX = np.array([3, -1, 0, 9, 3, -7])
UNARY = "abs acos asin ceil cos exp expm1 floor isfinite log log1p negative rint sign sin sqrt square tan tanh"


def halve(x):
    return lax.while_loop(lambda x: x.max() > 0.3, lambda x: x / 2, x)


PROGRAMS = {
    "unary": lambda x, i: [getattr(jnp, name)(x) for name in UNARY.split()] + [lax.rsqrt(x), lax.round(1.0 * i / 2)],
    "binary": lambda x, i: (x**-2, 2**x, x % 0.3, jnp.arctan2(x, x[::-1]), lax.clamp(0.0, x, 1.0), jnp.minimum(x, 0)),
    "whole": lambda x, i: (i // 2, lax.div(i, 2), lax.rem(i, 4), i << 2, i >> 1, ~i ^ 5, (i > 0) & (i <= 3) | (i == 0)),
    "complex": lambda x, i: ((z := x + 1j * x[::-1]).conj(), jnp.angle(z), 1 / z, jnp.exp(z), x.astype(int)),
    "bits": lambda x, i: (fused.log(x**2), fused.cis_pi(x), lax.bitcast_convert_type(x, np.uint32)),
    "reductions": lambda x, i: (x.sum((0, 2)), x.prod(1), x.max(0), x.min(), x.argmax(1), x.argmin(), (x > 0).any(0)),
    "sums": lambda x, i: (jnp.cumsum(x, 1), lax.cumsum(x, 2, reverse=True), (x > 0).all(0)),
    "shapes": lambda x, i: (jnp.tile(x, 2), jnp.split(x, [1], 2), jnp.stack([*x], 1), x[1:, ::2], x.ravel("F")),
    "pad": lambda x, i: lax.pad(x, 7.0, [(1, -1, 0), (-2, 3, 1), (0, 0, 2)]),
    "products": lambda x, i: (jnp.einsum("abc,dbc->bda", x, x), x @ x[0, 0], jnp.eye(4) @ x[..., 0]),
    "fft": lambda x, i: (jnp.fft.rfft(x, 9), jnp.fft.irfft(x + 1j, 8), jnp.fft.fft(x, axis=1), jnp.fft.ifft2(x)),
    "gather": lambda x, i: (x[:, i], x[i, :, i], jnp.take(x, i, 1), jnp.take_along_axis(x, x.argmax(1)[:, None], 1)),
    "scatter": lambda x, i: (x.at[:, i].add(1.5), x.at[i[:4], 1:3].set(2.0), jax.ops.segment_sum(x.T, i, 5)),
    "windows": lambda x, i: (lax.dynamic_slice(x, i[:3], (2, 2, 2)), lax.dynamic_update_slice(x, -x[:2, :2], i[:3])),
    "batched": lambda x, i: jax.vmap(lambda row, k: (row.at[k].add(1), lax.dynamic_slice(row, (k, k), (2, 2))))(
        x, i[:4]
    ),
    "loops": lambda x, i: (
        halve(x),
        jax.vmap(halve)(x * i[:4, None, None]),
        lax.scan(lambda c, r: (c + r, c), x[0], x),
    ),
    "branches": lambda x, i: (
        lax.switch(i[0], [jnp.sin, jnp.cos], x),
        lax.select_n(i % 3, *x[:3, 0]),
        fused.materialise(x),
    ),
    "casts": lambda x, i: [
        (jnp.array([jnp.inf, -jnp.inf, jnp.nan, 1e30, -300.0, 2.5]) * (i != 1)).astype(kind)
        for kind in (np.int8, np.uint8, np.int32, np.int64, np.uint64)
    ],
    "widened": lambda x, i: (
        jnp.dot((13 * i).astype(np.int8), (13 * i).astype(np.int8), preferred_element_type=np.int32),
        jnp.dot(x.astype(np.float32), x[0, 0].astype(np.float32), preferred_element_type=np.float64),
    ),
    "derivatives": lambda x, i: jax.grad(lambda x: jnp.sum(fused.sinc(x[:, i]) ** 2))(x),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_numpy_gives_what_xla_gives(name):
    with jax.numpy_rank_promotion("allow"):
        Program(jax.make_jaxpr(PROGRAMS[name])(X, INDEX))
        found, expected = setup_jit(PROGRAMS[name])(X, INDEX), jax.jit(PROGRAMS[name])(X, INDEX)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=1e-12, atol=1e-13, strict=True)


@pytest.mark.parametrize(
    ("function", "size", "compiled"),
    [
        (lambda x: x + 1, 10, False),
        (lambda x: x + 1, 2**21, True),
        (lambda x: jnp.sort(x) + 1, 10, True),
        (lambda x: lax.map(lambda y: y + 1, x), 10**5, True),
    ],
)
def test_only_large_or_unknown_programs_are_compiled(function, size, compiled, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = setup_jit(function)(np.zeros(size))
    assert any(record.message.startswith("Compiling") for record in caplog.records) == compiled
    np.testing.assert_array_equal(result, 1)


def test_an_update_by_a_function_is_applied():
    np.testing.assert_array_equal(
        setup_jit(lambda x: x.at[1:3].apply(jnp.sqrt))(np.arange(1.0, 6) ** 2), [1, 2, 3, 16, 25]
    )


def test_it_can_be_transformed():
    power = setup_jit(lambda x, n: jnp.sum(x**n), static=(1,))
    np.testing.assert_allclose(jax.grad(power)(X, 3), 3 * X**2)
    np.testing.assert_allclose(jax.vmap(lambda x: power(x, 2))(X), np.sum(X**2, axis=(1, 2)))
