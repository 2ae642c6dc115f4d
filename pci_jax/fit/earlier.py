"""Checkpoints from releases whose search did not cover the sky, and whose default prior on fdot was uniform.

Their draws count from that search's best fit. If today's is the same, the chains go on under the prior that they began
with. Otherwise those draws describe the wrong mode, or cannot be placed, and the sampling starts anew beside them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Uniform

from pci_jax.blocks.binaries.detection import BinaryFitter
from pci_jax.blocks.binaries.entries import Entry
from pci_jax.blocks.binaries.mover import run_catalogue
from pci_jax.blocks.binaries.peaks import PeakFinder
from pci_jax.fit.problem import Problem
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler, Stage, run_chains
from pci_jax.samplers.progress import OtherSource
from pci_jax.sources.galactic import places_at

_STAGE = "sky/"
"""Today's runs keep their arrays under this prefix, and the earlier ones had none."""
_CONTINUED, _RESTARTED = "checkpoint/continued", "checkpoint/restarted"
_CAVEATS = {
    _CONTINUED: "so the chains went on as they began, with a uniform default prior on fdot, and may miss modes on the sky. "
    "Unless the record lasts about a year, fit it anew.",
    _RESTARTED: "and its chains cannot be continued from today's best fit, so the sampling started anew.",
}


def either_release(
    checkpoint: Checkpoint | None, run: Callable[[Checkpoint | None], Draws], run_earlier: Callable[[Checkpoint], Draws]
) -> Draws:
    """The chains, marked for `resuming_caveats` if the checkpoint is an earlier release's."""
    if checkpoint is None:
        return run(None)
    names = list(checkpoint.load() or ())
    if not names or any(name.startswith(_STAGE) for name in names):
        return run(Stage(checkpoint, _STAGE))
    # The chains of a binary with two modes were stored without the frame of their positions.
    if "frame/mode" in names:
        with suppress(OtherSource):
            return run_earlier(checkpoint) | {_CONTINUED: np.ones(())}
    return run(Stage(checkpoint, _STAGE)) | {_RESTARTED: np.ones(())}


def resuming_caveats(chains: Draws) -> list[str]:
    """What the marks among some chains mean."""
    return [
        f"The checkpoint predates the search of the whole sky, {_CAVEATS[mark]}" for mark in _CAVEATS if mark in chains
    ]


def earlier_binary_chains(
    problem: Problem, fitter: BinaryFitter, seed: int, sampler: Sampler, checkpoint: Checkpoint
) -> Draws:
    """The chains of an earlier checkpoint, finished, and in the problem's own positions."""
    assert problem.detection is not None and problem.detection.modes is not None
    now, place = problem.posterior, problem.detection.modes.places[problem.detection.modes.gains.argmax()]
    for _ in range(3):
        peak, exact, _ = fitter.posterior(place, len(now.residual.blocks) == len(fitter.point.streams))
        place = places_at(peak.posterior.coordinates, np.asarray(peak.posterior.mode)[None, -4:])[0]  # type: ignore[arg-type]
    width = 2 * np.ptp(fitter.fdots)
    priors = now.priors | {"fdot": Uniform(place[1] - width, place[1] + width)} | fitter.priors.given
    residual = exact if now.residual.exact else peak.posterior.residual
    then = replace(peak.posterior, priors=priors, noise=now.noise, residual=residual)
    chains = run_chains(then, seed, sampler, checkpoint)
    return chains | {"position": np.asarray(_positions(now, then, chains["position"].astype(float)))}


def earlier_catalogue_chains(
    posterior: Posterior,
    entries: Sequence[Entry],
    finder: PeakFinder,
    seed: int,
    sampler: Sampler,
    checkpoint: Checkpoint,
) -> Draws:
    """The same for a catalogue."""
    (low, high), margin = finder.fit.fdots, np.ptp(finder.fit.fdots) / 4

    def earlier(entry: Entry) -> Entry:
        fdot = entry.member.parameters[1]
        return entry._replace(
            priors={"fdot": Uniform(min(low, fdot - margin), max(high, fdot + margin))} | finder.priors.given
        )

    return run_catalogue(posterior, list(map(earlier, entries)), seed, sampler, checkpoint)


@jax.jit
def _positions(posterior: Posterior, other: Posterior, positions: Array) -> Array:
    return jax.vmap(jax.vmap(lambda position: posterior.position(other.parameters(position))))(positions)
