"""Gibbs sampling of a catalogue: each binary in turn on its own bins, then Ψ, then the delays by NUTS.

The band is cut into pieces, which each update one of their binaries at a time, all under one `vmap`. That axis can be
spread over devices and machines. The pieces share the residual, the delays and the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Complex, Int

from pci_jax.blocks.binaries.conditional import BinaryConditional
from pci_jax.blocks.binaries.entries import Entry
from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.blocks.binaries.proposal import Proposal
from pci_jax.blocks.binaries.schedule import plan_sweep
from pci_jax.blocks.binaries.window import Window
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.errors import InputError
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.binary_kernel import BinaryState, binary_step
from pci_jax.samplers.chains import STRETCH, Checkpoint, Draws, Sampler
from pci_jax.samplers.nuts_gibbs import nuts_within_gibbs
from pci_jax.samplers.progress import SAME_DATA, OtherSource, Progress
from pci_jax.samplers.psi_kernel import GibbsState
from pci_jax.samplers.sharding import automatic, place
from pci_jax.samplers.stretches import gather, run_stretches
from pci_jax.sources.galactic import locate_places

_WINDOWS_PER_PIECE = 4
"""At least. With fewer, neighbouring pieces would often wait for each other."""
_ROUNDING = np.array([1e-13, 1e-13, 1e-20, 1e-5, 1e-5])
"""By how much a checkpoint's reference frequency and best fit may differ from this run's."""


class Slot(NamedTuple):
    """What does not change of a binary."""

    window: Window
    priors: dict[str, Any]
    proposal: Proposal


class CatalogueState(NamedTuple):
    """Of one chain."""

    key: Array
    instrument: GibbsState
    binaries: BinaryState
    """With the axes (pieces, slots) in front."""
    moved: Complex[Array, "rows 3"]
    """The binaries' streams less those of their best fit, which the posterior's rows already lack."""


def run_catalogue(
    posterior: Posterior, entries: Sequence[Entry], seed: int, sampler: Sampler, checkpoint: Checkpoint | None = None
) -> Draws:
    """As `run_chains`, for a posterior that has the entries' best fits subtracted.

    The draws gain binaries/offsets and binaries/amplitudes, with the axes (chain, draw, entry, ...).
    """
    mesh = None if sampler.mesh is None else automatic(sampler.mesh)
    firsts, width = np.array([entry.window.first for entry in entries]), len(entries[0].window.span)
    devices = 1 if mesh is None else mesh.shape.get("bins", 1)
    slopes = np.asarray(posterior.residual.slopes)[np.asarray(posterior.residual.blocks) == 0]  # type: ignore[attr-defined]
    pieces = 2 ** int(math.log2(max(len(slopes) / (_WINDOWS_PER_PIECE * width), 1)))
    table, schedule = plan_sweep(firsts, np.array([e.coupling for e in entries]), width, math.lcm(pieces, devices))

    def stacked(parts: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves)[table], *parts)

    slots = _spread(stacked([Slot(entry.window, entry.priors, entry.proposal) for entry in entries]), mesh, "bins")
    rng, keys = np.random.default_rng(seed), jax.random.key_data(jax.random.split(jax.random.key(seed), sampler.chains))
    chains = [
        _start(posterior, stacked([_binary_start(entry, rng) for entry in entries]), key, rng)
        for key in np.asarray(keys)
    ]
    states = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
    order = np.argsort(np.where(table < 0, len(entries), table).ravel())[: len(entries)]
    shared = _spread((posterior, np.linalg.qr(slopes.reshape(len(slopes), -1))[0], schedule), mesh)

    def advance(states: CatalogueState) -> tuple[CatalogueState, Draws]:
        if mesh is not None and not isinstance(states.key, jax.Array):
            binaries = _spread(states.binaries, mesh, "chains", "bins")
            states = _spread(states, mesh, "chains")._replace(binaries=binaries)
        states, draws = quick_jit(advance_catalogue)(*shared, slots, states)
        return states, gather(draws)

    frame = {
        "frame/mode": np.asarray(posterior.mode + posterior.delays.ravel()),
        "frame/scale": np.asarray(posterior.scale),
        "frame/binaries": np.array([[float(e.window.signal.coordinates.f0), *e.member.parameters] for e in entries]),
    }
    saved = None if checkpoint is None else checkpoint.load()
    progress = Progress(states, ()) if saved is None else _resumed(saved, states, frame, entries, order)
    save = None if checkpoint is None else lambda progress: checkpoint.save(frame | _stored(progress))
    draws = run_stretches(advance, progress, save, sampler.warmup, sampler.draws, sampler.progress)
    return {
        name: value.reshape(*value.shape[:2], table.size, -1)[:, :, order] if name.startswith("binaries/") else value
        for name, value in draws.items()
    }


def advance_catalogue(
    posterior: Posterior,
    basis: Complex[Array, "bins vectors"],
    schedule: Int[Array, "steps pieces"],
    slots: Slot,
    states: CatalogueState,
) -> tuple[CatalogueState, dict[str, Array]]:
    """`STRETCH` sweeps of every chain. `basis` spans all that the delays can change in the band's bins."""
    sweep = partial(_sweep, posterior, basis, schedule, slots)
    with jax.numpy_rank_promotion("allow"):
        return jax.vmap(lambda state: jax.lax.scan(lambda last, _: sweep(last), state, length=STRETCH))(states)


def _sweep(
    posterior: Posterior, basis: Array, schedule: Array, slots: Slot, state: CatalogueState
) -> tuple[CatalogueState, Any]:
    key, binaries_key, instrument_key = jax.random.split(jax.random.wrap_key_data(state.key), 3)
    rows = posterior.residual(*posterior.offsets(state.instrument.position)).rows
    whitener = posterior.noise.whiten(state.instrument.latent, posterior.residual.blocks)[0][0]

    def step(number: Array, carry: tuple[BinaryState, Array]) -> tuple[BinaryState, Array]:
        keys = jax.random.split(jax.random.fold_in(binaries_key, number), schedule.shape[1])
        update = jax.vmap(_update, (0, 0, 0, 0, None, None))
        binaries, bins, changes = update(keys, schedule[number], slots, *carry, whitener)
        return binaries, carry[1].at[bins].add(-changes)

    steps = jnp.sum(schedule.max(1) >= 0)
    binaries, left = jax.lax.fori_loop(0, steps, step, (state.binaries, rows - state.moved))
    data = _folded(posterior.residual, rows - left, basis)  # type: ignore[arg-type]
    instrument, info = nuts_within_gibbs(replace(posterior, residual=data)).step(instrument_key, state.instrument)
    draws = {
        "position": instrument.position,
        "binaries/offsets": binaries.offsets,
        "binaries/amplitudes": binaries.amplitudes,
        "diverging": info.is_divergent,
        "n_steps": info.num_integration_steps,
        "acceptance_rate": info.acceptance_rate,
    }
    return CatalogueState(jax.random.key_data(key), instrument, binaries, rows - left), draws | instrument.latent


def _folded(data: CompressedResidual, moved: Array, basis: Array) -> CompressedResidual:
    """The data less the binaries' moves, with the band's bins reduced to the few rows that the delays can change."""
    count = len(basis)
    rows = (data.rows - moved)[:count]
    along, slopes = basis.conj().T @ rows, jnp.tensordot(basis.conj().T, data.slopes[:count], 1)
    return CompressedResidual(
        jnp.concatenate([along, data.rows[count:]]),
        jnp.concatenate([slopes, data.slopes[count:]]),
        data.blocks[count - len(along) :],
        data.remainder.at[0].add(rows.T @ rows.conj() - along.T @ along.conj()),
    )


def _update(
    key: Array, chosen: Array, slots: Slot, states: BinaryState, residual: Array, whitener: Array
) -> tuple[BinaryState, Array, Array]:
    """One piece's states after a step of one binary, that binary's bins, and the change of its streams there."""
    (window, priors, proposal), old = jax.tree.map(lambda leaf: leaf[chosen], (slots, states))
    bins = window.first + jnp.arange(len(window.span))
    rows = window.span.conj().T @ residual[bins] + old.rows
    new = binary_step(key, old, BinaryConditional(window.signal, priors, rows, whitener), proposal)
    new = jax.tree.map(partial(jnp.where, chosen >= 0), new, old)
    states = jax.tree.map(lambda leaf, own: leaf.at[chosen].set(own), states, new)
    return states, bins, window.span @ (new.rows - old.rows)


_initial_state = jax.jit(Posterior.initial_state)


def _start(posterior: Posterior, binaries: BinaryState, key: Array, rng: np.random.Generator) -> CatalogueState:
    instrument = GibbsState(jnp.asarray(1.5 * rng.normal(size=len(posterior.mode))), _initial_state(posterior))
    return CatalogueState(key, instrument, binaries, jnp.zeros((len(posterior.residual.blocks), 3), complex))


def _binary_start(entry: Entry, rng: np.random.Generator) -> BinaryState:
    """At any of its modes, so that the chains disagree if they cannot cross. Its first step replaces the best fit's rows."""
    rows = np.asarray(entry.window.span).conj().T @ entry.member.streams
    place = jax.device_get(entry.proposal.chart).places(rng.choice(np.asarray(entry.proposal.means)))
    offsets = locate_places(entry.window.signal.coordinates, place)
    return BinaryState(*jax.device_put((offsets, np.zeros(2), entry.member.amplitudes, rows)))


def _spread(tree: Any, mesh: Mesh | None, *axes: str) -> Any:
    """The tree on the devices, with its leading axes along those of the mesh's that have these names."""
    if mesh is None:
        return jax.device_put(tree)
    spec = PartitionSpec(*(axis if axis in mesh.shape else None for axis in axes))
    return jax.tree.map(lambda leaf: place(leaf, mesh, spec), tree)


def _stored(progress: Progress) -> Draws:
    return _named(progress.chains) | {f"draws/{name}": value for name, value in progress.draws.items()}


def _named(states: CatalogueState) -> Draws:
    return {f"state/{jax.tree_util.keystr(path)}": leaf for path, leaf in jax.tree.flatten_with_path(states)[0]}


def _resumed(
    saved: Draws, fresh: CatalogueState, frame: Draws, entries: Sequence[Entry], order: np.ndarray
) -> Progress:
    """The states count from the search's best fits, so those must be the same but for rounding."""
    shift = np.inf
    if np.shape(saved.get("frame/mode", ())) == frame["frame/mode"].shape:
        shift = np.abs(np.linalg.solve(frame["frame/scale"], saved["frame/mode"] - frame["frame/mode"])).max()
    refusal = (OtherSource if shift < SAME_DATA else InputError)(
        "the checkpoint comes from other data, or from a machine or a version of pci-jax whose search ends elsewhere; "
        "resume it there, or start afresh with --overwrite"
    )
    complete = all(name in saved and saved[name].shape == like.shape for name, like in (_named(fresh) | frame).items())
    if not (
        complete and shift < 0.25 and np.all(np.abs(saved["frame/binaries"] - frame["frame/binaries"]) < _ROUNDING)
    ):
        raise refusal
    states = jax.tree.unflatten(jax.tree.structure(fresh), [saved[name] for name in _named(fresh)])
    # Offsets on other axes of the sky would not give the stored signals.
    for entry, slot in zip(entries, order, strict=True):
        state = BinaryState(*(part[0].reshape(-1, *part.shape[3:])[slot] for part in states.binaries))
        if (
            not np.linalg.norm(
                np.asarray(_templates(entry.window.signal, state.offsets)) @ state.amplitudes - state.rows
            )
            < 0.1
        ):
            raise refusal
    return Progress(
        states, ({name.removeprefix("draws/"): x for name, x in saved.items() if name.startswith("draws/")},)
    )


_templates = quick_jit(NodeSignal.templates)
