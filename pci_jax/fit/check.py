"""Check that a user's block keeps its promises, before a fit depends on them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Array

from pci_jax.blocks.own import Block, OwnFinder, OwnMover, Residual, checked_state, first_whiteners
from pci_jax.blocks.scene import Scene
from pci_jax.errors import InputError
from pci_jax.fit.delays import model_delays
from pci_jax.fit.orbits import source_orbits
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.noise.model import State
from pci_jax.posterior.model import Model
from pci_jax.samplers.progress import Draws
from pci_jax.streams.layout import Layout

_STEPS, _BATCH = 4, 50
_LIMIT = 5.0
"""σ by which a statistic may move. A right step passes it in fewer than one check in 10,000."""
_LEVELS = {"under the record's noise": 1.0, "where the prior dominates": 1e-6}
"""Factors on the whiteners."""


def check_block(
    block: Block,
    measurement: Measurement,
    band: tuple[float, float],
    *,
    orbits: Orbits | None = None,
    seed: int = 0,
    trials: int = 4000,
) -> float:
    """Raise `InputError` unless the step of a block of your own is pure, can be resumed, and leaves its posterior invariant.

    For the invariance it draws states from `draw_prior`, makes data of each with fresh noise, and takes a few steps. That
    must change neither the states' distribution nor that of their likelihood. The result is the largest change, in σ.

    Args:
        block: The block.
        measurement: A record, whose gaps and noise the check uses. The block's search runs on it.
        band: The lowest and highest frequency, Hz.
        orbits: They give the delays a trend if pseudoranges do not, and tell the two directions of an arm apart.
        seed: Seed of every random draw.
        trials: How many states to draw. With more, a smaller fault shows.
    """
    if not (isinstance(block, Block) and isinstance(trials, int) and trials >= 100):
        raise InputError(
            f"{block!r} and {trials!r} trials were given, but a Block of your own and 100 or more are needed"
        )
    estimate = model_delays(measurement, Layout(narrow=band), False, orbits, Model())
    scene = Scene(estimate, measurement, source_orbits(measurement, orbits)[0], band, Model(), True)
    mover = OwnFinder(block).find(scene, None).fast
    whiteners, key = first_whiteners(scene.likelihood), jax.random.key(seed)
    faults = list(_impurities(mover.block, mover.initial(), mover.residual(scene.likelihood.data.rows, whiteners), key))
    shifts: dict[str, float] = {}
    for level, factor in () if faults else _LEVELS.items():
        before, after = jax.device_get(_trials(mover, factor * whiteners, jax.random.split(key, trials)))
        if factor == 1 and all(np.array_equal(before[name], after[name]) for name in before):
            faults.append(f"it never moves: {trials} chains all stayed where they were")
        shifts |= {f"{name} {level}": shift for name, shift in _shifts(before, after)}
    worst = max(shifts, key=shifts.__getitem__, default="")
    if shifts and not shifts[worst] < _LIMIT:
        faults.append(
            f"it is not invariant: {_STEPS} steps from the posterior change {worst} by {shifts[worst]:.1f}σ. Check the "
            "acceptance ratio, the likelihood's factor, and that draw_prior draws from the prior that the step assumes"
        )
    if faults:
        raise InputError(f"the step of the block {block.name!r} has a fault: {'; '.join(faults)}")
    return shifts[worst]


def _impurities(block: Block, state: State, residual: Residual, key: Array) -> Iterator[str]:
    keys = jax.random.split(key, 16)

    def stepped(key: Array, state: State, residual: Residual) -> State:
        return checked_state(block, block.step(key, dict(state), residual), state)

    def run(state: Any, keys: Array) -> State:
        """Traced anew in each call, as in each process that resumes a fit."""
        return jax.jit(lambda: jax.lax.scan(lambda last, key: (stepped(key, last, residual), None), state, keys)[0])()

    try:
        jax.export.export(jax.jit(stepped), platforms=["cuda"])(key, state, residual)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, NotImplementedError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        yield f"it is not pure JAX, and cannot run on a device alone ({str(error).splitlines()[0]})"
        return
    whole, halves = run(state, keys), run(jax.device_get(run(state, keys[:8])), keys[8:])
    if not all(np.isfinite(value).all() for value in whole.values()):
        yield "it gives a state that is not finite"
    elif not all(np.allclose(whole[name], halves[name], 1e-6, 0) for name in whole):
        yield (
            "it cannot be resumed: the same keys and state give another result. Keep all that changes in the state, and "
            "take all random numbers from the key"
        )


@jax.jit
def _trials(mover: OwnMover, whiteners: Array, keys: Array) -> tuple[State, State]:
    """A state from the prior is a draw of the posterior of the data that it makes. So it must be after some steps."""
    block, blank = mover.block, mover.residual(0 * mover.reference, whiteners)

    def trial(key: Array) -> tuple[State, State]:
        keys = jax.random.split(key, 2 + _STEPS)
        truth = checked_state(block, block.draw_prior(keys[0]), mover.initial())
        noise = jax.random.normal(keys[1], blank.data.shape, complex)
        residual = replace(blank, data=blank.whitened(block.links(truth, blank.frequencies)) + noise)
        moved = jax.lax.scan(lambda last, key: (block.step(key, last, residual), None), truth, keys[2:])[0]
        before, after = (
            each | {"the log-likelihood": residual.log_likelihood(block.links(each, blank.frequencies))}
            for each in (truth, moved)
        )
        return before, after

    return jax.lax.map(trial, keys, batch_size=_BATCH)


def _shifts(before: Draws, after: Draws) -> Iterator[tuple[str, float]]:
    """Paired tests: of the log-likelihood, and of each entry's place and spread."""
    for name in before:
        pair = np.stack([before[name], after[name]]).reshape(2, len(before[name]), -1)
        ranks = scipy.stats.rankdata(pair.reshape(-1, pair.shape[2]), axis=0).reshape(pair.shape) - pair.shape[1] - 0.5
        tested = (
            {name: pair}
            if name == "the log-likelihood"
            else {f"the mean of {name}": ranks, f"the spread of {name}": ranks**2}
        )
        for label, (first, second) in tested.items():
            change = second - first
            shifts = np.abs(change.sum(0)) / np.sqrt(np.sum(change**2, 0) + 1e-300)
            yield label, float(np.nan_to_num(shifts, nan=np.inf).max())
