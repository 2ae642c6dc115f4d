"""Run any kernel in short compiled stretches, so that it shows progress, and can stop and resume."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
from tqdm import tqdm

from pci_jax.errors import InputError
from pci_jax.samplers.chains import _SAVE_INTERVAL, STRETCH, Checkpoint, Draws, Sampler, _gather
from pci_jax.samplers.progress import joined


def run_stretches(
    advance: Callable[[Any], tuple[Any, Any]],
    states: Any,
    sampler: Sampler,
    checkpoint: Checkpoint | None,
    frame: Draws,
    near: Callable[[Draws, Draws], bool],
) -> Draws:
    """The draws after the warm-up, from a function that takes all chains' states through `STRETCH` sweeps.

    `frame` is saved with them. A checkpoint is resumed only if its own is `near` that.
    """
    names = [f"state/{jax.tree_util.keystr(path)}" for path, _ in jax.tree.flatten_with_path(states)[0]]
    stretches: list[Draws] = []
    done, total = 0, STRETCH * math.ceil((sampler.warmup + sampler.draws) / STRETCH)

    saved = None if checkpoint is None else checkpoint.load()
    if saved is not None:
        shapes = {name: leaf.shape for name, leaf in zip(names, jax.tree.leaves(states), strict=True)}
        shapes |= {name: value.shape for name, value in frame.items()}
        complete = all(name in saved and saved[name].shape == shape for name, shape in shapes.items())
        if not (complete and near(saved, frame)):
            raise InputError(
                "the checkpoint comes from other data, or from versions of pci-jax or NumPyro whose set-up of this fit "
                "differs; resume it with those, or start afresh with --overwrite"
            )
        states = jax.tree.unflatten(jax.tree.structure(states), [saved[name] for name in names])
        stretches = [{name[6:]: value for name, value in saved.items() if name.startswith("draws/")}]
        done = stretches[0]["position"].shape[1]

    def save(states: Any, stretches: list[Draws]) -> None:
        if checkpoint is not None and stretches:
            draws = {f"draws/{name}": value for name, value in joined(stretches).items()}
            checkpoint.save(frame | draws | dict(zip(names, jax.tree.leaves(_gather(states)), strict=True)))

    # One tuple, replaced at once, so that an interrupt never finds the state and the draws out of step.
    progress, last_save = (states, stretches), -math.inf
    with tqdm(total=total, initial=done, desc="sampling", unit="step", disable=not sampler.progress) as bar:
        try:
            for _ in range(done, total, STRETCH):
                states, draws = advance(progress[0])
                progress = states, [*progress[1], _gather(draws)]
                bar.update(STRETCH)
                if jax.process_count() == 1 and time.monotonic() - last_save > _SAVE_INTERVAL:
                    save(*progress)
                    last_save = time.monotonic()
        except KeyboardInterrupt:
            save(*progress)
            raise
    save(*progress)
    return {name: value[:, sampler.warmup :][:, : sampler.draws] for name, value in joined(progress[1]).items()}
