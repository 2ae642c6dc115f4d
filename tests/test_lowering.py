"""Every hot function batches under `vmap` and lowers for CUDA, with nothing that returns to the host."""

import re

import jax
import numpy as np
import pytest

from benchmarks import hot
from tests import fits

ON_THE_DEVICE = re.compile(r"cu_threefry2x32|cu(solver|blas)_\w+|cu_lu_pivots_to_permutation")
"""Custom calls into CUDA's own libraries. Callbacks and moves between memories are custom calls too."""


def host_calls(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    calls = [name for name in re.findall(r"custom_call @([\w.]+)", text) if not ON_THE_DEVICE.match(name)]
    return calls + re.findall(r"stablehlo\.(send|recv|infeed|outfeed)", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "batches",
    [
        hot.kernels,
        pytest.param(hot.records, marks=pytest.mark.long),
        pytest.param(hot.candidates, marks=pytest.mark.long),
        lambda size: hot.chains(size, {"": fits.ranging_problem().posterior}),
    ],
    ids=["kernels", "records", "candidates", "chains"],
)
def test_a_batch_stays_on_the_device(batches):
    found = {batch.work: host_calls(batch.batched, batch.shared, batch.members) for batch in batches(3)}
    assert found and not any(found.values())


def test_a_callback_would_be_noticed():
    """JAX cannot lower one for a device that is absent."""
    with pytest.raises((ValueError, NotImplementedError), match=r"lowering platform|callback"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), np.zeros(3))
