"""Checkpoints of format 1, from when one binary, a catalogue and a merger each had a sampler of their own.

Their draws count from that release's best fit. If today's is the same, the chains go on from them. The binaries' search
did not cover the sky then, and the default prior on fdot was uniform, so one binary's chains keep that prior. If the best fit
differs, the draws describe the wrong mode or cannot be placed, and the sampling starts anew beside them.
"""

from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
import scipy
from jaxtyping import Array
from numpyro.distributions import Uniform

from pci_jax.blocks.binaries.loudest import Roaming, Sharp
from pci_jax.blocks.galaxy.atlas import slotted, some
from pci_jax.blocks.galaxy.block import Catalogue
from pci_jax.blocks.galaxy.mover import state_of
from pci_jax.blocks.galaxy.survey import joined
from pci_jax.blocks.galaxy.templates import Sources, Track
from pci_jax.blocks.one_merger.block import Found
from pci_jax.blocks.one_merger.mover import state_at
from pci_jax.compilation.batches import over_batches
from pci_jax.compilation.quick_jit import quick_jit, setup_jit
from pci_jax.errors import InputError
from pci_jax.fit.problem import Problem
from pci_jax.noise.model import State
from pci_jax.posterior.movers import named_state
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.chains import Checkpoint, Sampler, Stage, run_chains
from pci_jax.samplers.progress import SAME_DATA, Draws, OtherSource
from pci_jax.samplers.sweep import STATISTICS
from pci_jax.sources.binary import Binary
from pci_jax.sources.envelope import sky_axes
from pci_jax.sources.galactic import BinaryCoordinates, places_at
from pci_jax.sources.mergers.coordinates import NAMES

_TODAY, _CONTINUED = "blocks/", "continued/"
"""The prefixes of the arrays of a new run of such a fit, and of an earlier one that goes on. Format 1 has none."""
_LEVELLED = "levelled/"
"""That of any fit that follows noise that changes in time."""
_OLD_PRIOR = (
    "The checkpoint predates the search of the whole sky, so the chains went on as they began, with a uniform default prior "
    "on fdot, and may miss modes on the sky. Unless the record lasts about a year, fit it anew."
)
_OLD_CATALOGUE = (
    "The checkpoint is an earlier release's. Its draws have a fixed number of binaries, a uniform prior on fdot and an "
    "isotropic sky, and the later ones have today's priors. Fit the record anew for one posterior."
)
_KEPT = 0.99
"""The share of a stored catalogue's draws that must find a place."""
_MOST_MOVED = 30.0
"""Half the SNR² by which two draws of a binary may differ. It is 8 on average."""
_RESTARTED = (
    "The checkpoint is an earlier release's, and its chains cannot be continued from today's best fit, so the sampling "
    "started anew."
)
_PLACED, _MOST_MISMATCH = 576, 0.5
"""So many of a merger's draws are compared with their stored log-densities, and must agree to so many nats, rms."""


def resumed_chains(
    problem: Problem, seed: int, sampler: Sampler, checkpoint: Checkpoint | None
) -> tuple[Problem, Draws]:
    """The problem that is sampled, which an earlier checkpoint may change, and its chains."""
    sampled = problem.sampled
    part = problem.parts[0] if len(problem.parts) == 1 else None
    if checkpoint is not None and problem.estimate.point.course is not None:
        # Earlier releases took the noise to be steady, so their draws are those of another posterior.
        if any(not name.startswith((_LEVELLED, "exact/", "noise/")) for name in checkpoint.load() or ()):
            sampled = replace(sampled, caveats=(*sampled.caveats, _RESTARTED))
        return sampled, run_chains(sampled.posterior, seed, sampler, Stage(checkpoint, _LEVELLED))
    if checkpoint is None or not isinstance(part, Sharp | Roaming | Catalogue | Found):
        return sampled, run_chains(sampled.posterior, seed, sampler, checkpoint)
    saved = checkpoint.load() or {}
    if saved and not any(name.startswith(_TODAY) for name in saved):
        with suppress(OtherSource):
            if isinstance(part, Sharp | Roaming):
                return _binary(problem, part, seed, sampler, checkpoint)
            earlier, begun = (
                _catalogue(problem, part, saved) if isinstance(part, Catalogue) else _merger(problem, saved)
            )
            if len(begun["position"]) != sampler.chains:
                raise InputError("the checkpoint comes from another fit; start afresh with --overwrite")
            return earlier, run_chains(earlier.posterior, seed, sampler, Stage(checkpoint, _CONTINUED), begun)
        sampled = replace(sampled, caveats=(*sampled.caveats, _RESTARTED))
    return sampled, run_chains(sampled.posterior, seed, sampler, Stage(checkpoint, _TODAY))


def _binary(
    problem: Problem, part: Sharp | Roaming, seed: int, sampler: Sampler, checkpoint: Checkpoint
) -> tuple[Problem, Draws]:
    """NUTS moved it then. The chains of a binary with two modes were stored without the frame of their positions."""
    if "frame/mode" not in (checkpoint.load() or ()):
        raise OtherSource
    fitter, now, place = part.fitter, problem.posterior, part.modes.places[part.modes.gains.argmax()]
    for _ in range(3):
        peak, exact = fitter.posterior(place, part.scene.model.has_bin_noise)
        place = places_at(peak.posterior.coordinates, np.asarray(peak.posterior.mode)[None, -4:])[0]  # type: ignore[arg-type]
    width = 2 * np.ptp(fitter.fdots)
    priors = now.priors | {"fdot": Uniform(place[1] - width, place[1] + width)} | fitter.priors.given
    then = replace(
        peak.posterior,
        priors=priors,
        noise=now.noise,
        residual=exact if now.residual.exact else peak.posterior.residual,
    )
    sharp = Sharp(scene=part.scene, known=part.known, posterior=then, exact=exact, fitter=fitter, modes=part.modes)
    earlier = Problem(then, problem.estimate, problem.measurement, exact, (sharp,), (*problem.caveats, _OLD_PRIOR))
    return earlier, run_chains(then, seed, sampler, checkpoint)


def _catalogue(problem: Problem, part: Catalogue, saved: Draws) -> tuple[Problem, Draws]:
    """Each binary had a slot of its own, and offsets from its best fit. The slots beyond the last binary never moved."""
    posterior, draws, best = problem.posterior, _draws(saved), saved.get("frame/binaries", np.zeros((0, 5)))
    delays, mover = np.asarray(posterior.mode + posterior.delays.ravel()), posterior.movers[part.name]
    if np.shape(saved.get("frame/mode", ())) != delays.shape or "binaries/offsets" not in draws:
        raise OtherSource
    if not np.abs(np.linalg.solve(posterior.scale, saved["frame/mode"] - delays)).max() < SAME_DATA:
        raise InputError("the checkpoint comes from other data; resume it with those, or start afresh with --overwrite")
    offsets, amplitudes = draws.pop("binaries/offsets"), draws.pop("binaries/amplitudes")
    used = np.ptp(offsets[..., 0], axis=1).max(0) > 0
    if used.sum() != len(best) or np.any(best[:, 0] != best[:, 1]):
        raise OtherSource
    cells, shape = jax.device_get(mover.cells), offsets.shape[:2]  # type: ignore[attr-defined]
    each = (own[:, :, used].reshape(-1, len(best), own.shape[-1]) for own in (offsets, amplitudes))
    sources = over_batches(_stored_sources, (part.survey.atlas.track, best[:, 1:]), tuple(each), 50)
    slots = joined(*(some(slotted(cells.bounds, some(sources, k)), None) for k in range(np.prod(shape))))
    # A binary that today's search does not find has no cell.
    if slots.present.sum() < _KEPT * sources.present.sum():
        raise OtherSource
    state = {name: value.reshape(*shape, *value.shape[1:]) for name, value in state_of(cells, slots).items()}
    # The offsets of a binary with distant modes counted from other axes, which were not stored.
    rows = setup_jit(type(mover).rows)(mover, {name: value[0, -1] for name, value in state.items()})
    if np.linalg.norm(rows) ** 2 > _MOST_MOVED * (len(best) + 3):
        raise OtherSource
    moved = saved["frame/mode"] - delays + draws["position"] @ saved["frame/scale"].T
    draws["position"] = np.linalg.solve(posterior.scale, moved[..., None])[..., 0]
    return replace(problem, caveats=(*problem.caveats, _OLD_CATALOGUE)), draws | named_state(state, part.name)


def _stored_sources(track: Track, best: Array, offsets: Array, amplitudes: Array) -> Sources:
    def one(best: Array, offsets: Array, amplitudes: Array) -> Sources:
        coordinates = BinaryCoordinates(best[0], best[1], sky_axes(best[2], best[3]))
        sizes = coordinates.amplitude_parameters(amplitudes * coordinates.amplitude_units(offsets))
        return track.source(Binary(**coordinates.parameters(offsets), **sizes))

    return jax.vmap(jax.vmap(one), (None, 0, 0))(best, offsets, amplitudes)


def _merger(problem: Problem, saved: Draws) -> tuple[Problem, Draws]:
    """Its positions count in the scale of the exploration's particles, which was not stored and which any rounding reshuffles.

    So today's scale and origin are adjusted until the draws have the log-densities that were stored with them.
    """
    draws, count, size = _draws(saved), problem.posterior.delays.size, len(NAMES)
    if np.shape(draws.get("position", ()))[2:] != (count + size,) or "psi" not in draws:
        raise OtherSource
    posterior = problem.sampled.posterior
    ((name, mover),) = posterior.movers.items()
    root, lower = saved.get("frame/scale", np.asarray(problem.posterior.scale))[count:, count:], np.tril_indices(size)
    flat = {key: value.reshape(-1, *value.shape[2:]) for key, value in draws.items()}
    some = {key: value[:: 1 + len(value) // _PLACED] for key, value in flat.items()}

    def placed(change: np.ndarray, sites: Draws) -> tuple[Draws, np.ndarray]:
        """The mover's states, and their log-priors."""
        stretch = np.eye(size)
        stretch[lower] += change[size:]
        offsets = (sites["position"][:, count:] @ stretch.T + change[:size]) @ root.T
        found = mover.target.evaluated(offsets)  # type: ignore[attr-defined]
        return named_state(state_at(offsets, found), name), found.log_prior

    def mismatch(change: np.ndarray) -> np.ndarray:
        state, prior = placed(change, some)
        errors = (
            np.asarray(_log_densities(posterior, some["position"][:, :count], some | state)) + prior + some["energy"]
        )
        # A draw next to a prior's edge may fall beyond it until the scale is right.
        return np.where(np.isfinite(errors), errors - np.median(errors[np.isfinite(errors)]), 0)

    change = scipy.optimize.least_squares(
        lambda change: np.append(mismatch(change), change), np.zeros(size + len(lower[0])), loss="soft_l1", max_nfev=10
    ).x
    if not np.std(mismatch(change)) < _MOST_MISMATCH:
        raise OtherSource
    state = {
        key: value.reshape(*draws["energy"].shape, *value.shape[1:]) for key, value in placed(change, flat)[0].items()
    }
    return problem.sampled, draws | state | {"position": draws["position"][..., :count]}


@quick_jit
def _log_densities(posterior: Posterior, positions: Array, states: State) -> Array:
    return jax.vmap(posterior.log_density)(positions, states)


def _draws(saved: Draws) -> Draws:
    """With NaN for the statistics that a sampler did not have."""
    draws = {name.removeprefix("draws/"): value for name, value in saved.items() if name.startswith("draws/")}
    return dict.fromkeys(STATISTICS, np.full(np.shape(draws.get("position", ()))[:2], np.nan)) | draws
