"""Sample one binary whose search has found several modes."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, ArrayLike

from pci_jax.fit.exploration import explore
from pci_jax.posterior.mode import find_mode
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler
from pci_jax.samplers.multiple_try import run_tries
from pci_jax.search.mixture import Points
from pci_jax.search.tempering import Density
from pci_jax.sources.galactic import BinaryCoordinates

CROSSED = "modes/crossed"
"""Among the chains' names if they could pass between the modes."""
_PARTICLES, _WIDER = 2048, 2.0


def can_cross(sampler: Sampler, checkpoint: Checkpoint | None) -> bool:
    """Not in float32 or on a mesh, nor from a checkpoint of NUTS."""
    saved = {} if checkpoint is None else checkpoint.load() or {}
    return not sampler.single_precision and sampler.mesh is None and "frame/mode" not in saved


def run_across(
    posterior: Posterior, rivals: list[dict[str, float]], seed: int, sampler: Sampler, checkpoint: Checkpoint | None
) -> Draws:
    """Like `run_chains`, by tries that come from the posterior's own mode and from those at the `rivals`' parameters."""
    assert isinstance(posterior.coordinates, BinaryCoordinates)
    modes: list[dict[str, Any]] = [posterior.source_parameters(posterior.initial_position), *rivals]
    coordinates, count = posterior.coordinates.suited_to(modes), posterior.delays.size
    residual: Any = posterior.residual
    residual = replace(residual, signal=replace(residual.signal, coordinates=coordinates))

    def centred(offsets: ArrayLike, widths: ArrayLike) -> Posterior:
        mode = np.append(posterior.mode[:count], offsets)
        scale = scipy.linalg.block_diag(posterior.scale[:count, :count], np.diag(widths))
        # The isotropic prior's variances suit one mode's amplitudes, and would hide the others from the exploration.
        flat = replace(coordinates, amplitude_prior="flat")
        return replace(posterior, residual=residual, coordinates=flat, mode=jnp.asarray(mode), scale=jnp.asarray(scale))

    widths = np.append(30 * np.linalg.norm(posterior.scale[count : count + 2], axis=1), [0.7, 0.7])
    peaks = [find_mode(centred(coordinates.locate(mode), widths)).posterior for mode in modes]
    rng = np.random.default_rng(0)
    explored, mixture = explore(
        rng, centred(np.zeros(4), np.ones(4)), *_around(rng, peaks), 1.0, (), lambda points: residual
    )
    explored = replace(explored, coordinates=coordinates)
    chains = run_tries(explored, mixture, seed, sampler, checkpoint)
    return chains | {"position": np.asarray(_positions(posterior, explored, chains["position"])), CROSSED: np.ones(())}


@jax.jit
def _positions(posterior: Posterior, other: Posterior, positions: Array) -> Array:
    return jax.vmap(jax.vmap(lambda position: posterior.position(other.parameters(position))))(positions)


def _around(rng: np.random.Generator, peaks: list[Posterior]) -> tuple[Density, Points]:
    """A density of the binary's offsets that is wider than each peak, and draws of it."""
    centres = np.array([peak.mode[-4:] for peak in peaks])
    roots = _WIDER * np.array([np.asarray(peak.scale)[-4:, -4:] for peak in peaks])
    inverses = np.array([scipy.linalg.solve_triangular(root, np.eye(4), lower=True) for root in roots])
    heights = np.log(np.diagonal(inverses, axis1=1, axis2=2)).sum(1)

    def density(points: Points) -> np.ndarray:
        steps = np.einsum("cij,pcj->pci", inverses, points[:, None] - centres)
        return np.asarray(scipy.special.logsumexp(heights - np.sum(steps**2, 2) / 2, 1))

    owners = np.arange(_PARTICLES) % len(peaks)
    return density, centres[owners] + np.einsum("pij,pj->pi", roots[owners], rng.normal(size=(_PARTICLES, 4)))
