"""`check_block` passes a right block, and names each kind of fault."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pci_jax
from tests.fit import burst

pytestmark = pytest.mark.slow
SHAPE, SCALE = burst.TRUTH | {"strain": 1.0}, 1e-21


class Size(pci_jax.Block):
    """The strain of a known burst, under a Gaussian prior."""

    def links(self, state, frequencies):
        return state["strain"] * burst.signal(SHAPE, frequencies)

    def search(self, key, residual):
        return {"strain": 0.0}

    def step(self, key, state, residual):
        return {"strain": self.drawn(jax.random.normal(key), residual)}

    def drawn(self, luck, residual, weight=1.0, scale=SCALE):
        unit = burst.signal(SHAPE, residual.frequencies)
        variance = 1 / (weight * residual.inner(unit, unit) + scale**-2)
        return variance * weight * residual.overlap(unit) + variance**0.5 * luck

    def draw_prior(self, key):
        return {"strain": SCALE * jax.random.normal(key)}


record = functools.cache(burst.record)
RNG = np.random.default_rng(0)


@pytest.mark.long
def test_a_right_block_passes():
    assert 0 < pci_jax.check_block(Size(), record(1), burst.BAND) < 4


@pytest.mark.parametrize(
    ("step", "fault"),
    [
        (lambda self, key, _, data: {"strain": self.drawn(jax.random.normal(key), data, weight=2)}, "not invariant"),
        (
            lambda self, key, _, data: {"strain": self.drawn(jax.random.normal(key), data, scale=1.3 * SCALE)},
            "not invariant",
        ),
        (lambda self, key, _, data: {"strain": self.drawn(RNG.normal(), data)}, "cannot be resumed"),
        (lambda self, key, state, _: state, "never moves"),
        (lambda self, key, state, _: {"strain": float(state["strain"])}, "not pure JAX"),
        (lambda self, key, state, _: {"strain": jax.pure_callback(np.sin, *[state["strain"]] * 2)}, "not pure JAX"),
        (lambda self, key, state, _: {"strain": jnp.zeros(2)}, "a state of the shapes"),
        (lambda self, key, state, _: {"strain": 1j}, "real arrays"),
    ],
    ids=["likelihood", "prior", "generator", "still", "host", "callback", "shape", "complex"],
)
def test_a_fault_is_named(step, fault):
    with pytest.raises(pci_jax.InputError, match=fault):
        pci_jax.check_block(type("Faulty", (Size,), {"step": step})(), record(1), burst.BAND)
