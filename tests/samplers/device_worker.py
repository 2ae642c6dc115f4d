"""What `test_devices` runs in fresh processes, with four host devices in all: FOLDER [PORT PROCESS]."""

import functools
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import pci_jax


def join(port, process):
    from jaxlib import _jax

    # Gloo would listen on the address of this machine's name, and JAX has no option for it.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


def results(inputs, devices=None, everything=True):
    """The same work on the given devices, or without any mesh for None."""
    from pci_jax.samplers.chains import run_chains

    def mesh(**axes):
        count = int(np.prod(list(axes.values())))
        return devices and jax.make_mesh(tuple(axes.values()), tuple(axes), devices=devices[:count])

    def compiled(name, function, *arguments):
        program = jax.jit(jax.value_and_grad(function)).lower(*arguments).compile()
        found[name] = np.hstack(jax.device_get(program(*arguments)))
        found[f"{name} is shared"] = "all-reduce" in program.as_text()

    def log_density(position, posterior):
        return posterior.log_density(position, posterior.initial_state())

    found = {}
    delays, *arrays = inputs["likelihood"]
    compiled(
        "likelihood",
        pci_jax.log_likelihood,
        delays,
        *(pci_jax.shard_bins(*arrays, mesh(bins=4)) if devices else arrays),
    )
    # The burst's 201 bins divide among three devices, but not among four.
    for name, count in [("uneven", 4), *([("even", 3)] if everything else [])]:
        posterior = pci_jax.shard_posterior(inputs["burst"], mesh(bins=count)) if devices else inputs["burst"]
        compiled(name, log_density, np.ones(len(posterior.mode)), posterior)
        found[f"{name} bins held"] = len(posterior.residual.subbands.addressable_shards[0].data)
    found["chains"] = run_chains(inputs["ranging"], 1, pci_jax.Sampler(draws=50, mesh=mesh(chains=4)))
    if everything:
        found["both"] = run_chains(
            inputs["burst"], 1, pci_jax.Sampler(warmup=40, draws=10, mesh=mesh(chains=2, bins=2))
        )
    return found


def catalogue(inputs, devices=None):
    """Each process has its own lanes of the band, and each of its devices its own chain."""

    from pci_jax.samplers.chains import run_chains

    mesh = devices and jax.make_mesh((2, 2), ("bins", "chains"), devices=devices)
    return run_chains(inputs["blocks"], 1, pci_jax.Sampler(chains=2, warmup=20, draws=30, mesh=mesh))


if __name__ == "__main__":
    folder, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        join(*map(int, cluster))
    assert jax.device_count() == 4
    inputs = pickle.loads(Path(folder, "inputs").read_bytes())
    found = catalogue(inputs, jax.devices()) if "blocks" in inputs else results(inputs, jax.devices(), not cluster)
    Path(folder, f"results-{jax.process_index()}").write_bytes(pickle.dumps(found))
    if cluster:
        jax.distributed.shutdown()
