"""Several devices, and several processes, give the results of one device."""

import functools
import os
import pickle
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import pci_jax
from tests import fits
from tests.fit import burst, crowd
from tests.samplers import device_worker


def likelihood_arguments(bins):
    rng, delays = np.random.default_rng(0), np.array([8.31, 8.37, 8.33, 8.34, 8.36, 8.32])
    frequencies = np.linspace(1e-3, 2e-2, bins)
    psd = 1e-42 * rng.uniform(1, 10, (bins, 6))
    return delays, frequencies, np.sqrt(psd) * (rng.normal(size=(bins, 6, 2)) @ [1, 1j]), psd


@functools.cache
def inputs():
    return {
        "likelihood": likelihood_arguments(101),
        "ranging": fits.ranging_problem().posterior,
        "burst": burst.problem().posterior,
    }


@functools.cache
def one_device(everything):
    return device_worker.results(inputs(), everything=everything)


def run_workers(folder, *arguments, work=None):
    (folder / "inputs").write_bytes(pickle.dumps(work or inputs()))
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    command, root = [sys.executable, "-m", device_worker.__name__, str(folder)], Path(__file__).parents[2]
    workers = [subprocess.Popen([*command, *more], cwd=root, env=environment) for more in arguments]
    deadline = time.monotonic() + 400
    try:
        assert [worker.wait(deadline - time.monotonic()) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    return [pickle.loads((folder / f"results-{k}").read_bytes()) for k in range(len(workers))]


def assert_equal_to_one_device(found):
    expected = one_device("both" in found)
    for name in found.keys() & {"likelihood", "uneven", "even"}:
        print(name, np.abs(found[name] - expected[name]).max())
    for name in found.keys() & {"chains", "both"}:
        print(name, np.abs(found[name]["position"] - expected[name]["position"]).max())
    np.testing.assert_allclose(found["likelihood"], expected["likelihood"], rtol=1e-12)
    assert found["likelihood is shared"]
    for name in found.keys() & {"uneven", "even"}:
        # Laser noise is 1e8 times the streams, so another order of the operations moves their eighth digit.
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-4)
        assert found[f"{name} is shared"]
    for name, value in expected["chains"].items():
        np.testing.assert_allclose(found["chains"][name], value, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.long
def test_four_devices(tmp_path):
    (found,) = run_workers(tmp_path, [])
    assert_equal_to_one_device(found)
    assert (found["even bins held"], found["uneven bins held"]) == (67, 201)
    np.testing.assert_allclose(found["both"]["position"], one_device(True)["both"]["position"], atol=1e-3)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.slow
@pytest.mark.long
def test_a_catalogue_on_two_processes(tmp_path):
    work, port = {"blocks": crowd.problem().posterior}, free_port()
    expected = device_worker.catalogue(work)
    assert len(work["blocks"].movers["binaries"].lanes) % 2 == 0
    assert np.all(expected["binaries/real"].std(axis=1).max(axis=(2, 3)) > 0)
    for found in run_workers(tmp_path, [port, "0"], [port, "1"], work=work):
        for name in ("position", "psi", "binaries/points", "binaries/real"):
            widths = expected[name].std(axis=(0, 1), keepdims=True)
            widths[widths <= 1e-9 * np.abs(expected[name]).max((0, 1), keepdims=True)] = 1
            # In float32, rounding tips one of the moves' choices now and then, after which that chain goes its own way.
            differences = (np.abs(found[name] - expected[name]) / widths).reshape(60, -1).max(1)
            assert np.mean(differences < 1e-4) > 0.25, name


@pytest.mark.slow
@pytest.mark.long
def test_two_processes(tmp_path):
    port = free_port()
    for found in run_workers(tmp_path, [port, "0"], [port, "1"]):
        assert_equal_to_one_device(found)


@pytest.mark.slow
def test_bad_meshes_are_refused():
    other, bins = (jax.make_mesh((1,), (name,)) for name in ("x", "bins"))
    _, *arrays = likelihood_arguments(5)
    with pytest.raises(pci_jax.InputError, match='only "chains" and "bins"'):
        pci_jax.Sampler(mesh=other)
    with pytest.raises(pci_jax.InputError, match="do not divide"):
        pci_jax.Sampler(mesh=jax.sharding.AbstractMesh((3,), ("chains",)))
    with pytest.raises(pci_jax.InputError, match='named "bins" is needed'):
        pci_jax.shard_bins(*arrays, other)
    with pytest.raises(pci_jax.InputError, match="shapes are"):
        pci_jax.shard_bins(arrays[0][1:], *arrays[1:], bins)
    with pytest.raises(pci_jax.InputError, match="no bins left"):
        pci_jax.shard_posterior(fits.ranging_problem().posterior, bins)
