import gc

import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.compilation.quick_jit import forget_old_programs, quick_jit


def test_only_fits_of_new_shapes_bring_on_a_clearing(monkeypatch):
    cleared, double = [], quick_jit(lambda x: 2 * x)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(None))
    monkeypatch.setattr("pci_jax.compilation.quick_jit._counts", set())
    monkeypatch.setattr("pci_jax.compilation.quick_jit._MOST_PROGRAMS", 0)
    for _ in range(20):
        forget_old_programs()
        double(np.ones(1))
    assert not cleared
    for size in range(2, 22):
        forget_old_programs()
        double(np.ones(size))
    assert len(cleared) == 2


@pytest.mark.slow
@pytest.mark.long
def test_fits_of_many_lengths_take_bounded_memory():
    objects = []
    for size in range(1024, 1024 + 32 * 24, 32):
        pci_jax.prepare_ranging(pci_jax.simulate(float(size), 1.0, seed=0), model=pci_jax.Model(glitches=False))
        gc.collect()
        objects.append(len(gc.get_objects()))
    each = np.median(np.diff(objects))
    assert max(objects[12:]) < max(objects[:12]) + 3 * each
