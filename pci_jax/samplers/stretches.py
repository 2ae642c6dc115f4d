"""Run any kernel in short compiled stretches, so that it shows progress, and can stop and resume."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from pci_jax.samplers.batching import STRETCH
from pci_jax.samplers.progress import Draws, Progress

_SAVE_INTERVAL = 5.0
"""Seconds."""


def run_stretches(
    advance: Callable[[Any], tuple[Any, Draws]],
    progress: Progress,
    save: Callable[[Progress], None] | None,
    warmup: int,
    draws: int,
    show: bool,
) -> Draws:
    """The draws after the warm-up, from a function that takes all chains through `STRETCH` sweeps."""

    def keep(progress: Progress) -> None:
        if save is not None and progress.stretches:
            save(progress._replace(chains=gather(progress.chains)))

    total, last_save = STRETCH * math.ceil((warmup + draws) / STRETCH), -math.inf
    with tqdm(total=total, initial=progress.sweeps, desc="sampling", unit="step", disable=not show) as bar:
        try:
            while progress.sweeps < total:
                chains, stretch = advance(progress.chains)
                # Replaced at once, so that an interrupt never finds the state and the draws out of step.
                progress = Progress(chains, (*progress.stretches, stretch))
                bar.update(STRETCH)
                if jax.process_count() == 1 and time.monotonic() - last_save > _SAVE_INTERVAL:
                    keep(progress)
                    last_save = time.monotonic()
        except KeyboardInterrupt:
            keep(progress)
            raise
    keep(progress)
    return {name: value[:, warmup:][:, :draws] for name, value in progress.draws.items()}


def gather(tree: Any) -> Any:
    """The whole of each array, in NumPy, on every process."""

    def fetch(leaf: Any) -> np.ndarray:
        local = getattr(leaf, "is_fully_addressable", True)
        return np.asarray(leaf if local else multihost_utils.process_allgather(leaf, tiled=True))

    return jax.tree.map(fetch, tree)
