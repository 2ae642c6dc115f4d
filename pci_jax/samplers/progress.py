"""How far the chains have come, and that as the named arrays of a checkpoint."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_triangular

from pci_jax.errors import InputError
from pci_jax.samplers.sweep import Chain

Draws = dict[str, np.ndarray]
Shapes = dict[str, tuple[int, ...]]
"""Of the noise model's state. A target may append empty subbands to it, which are neither returned nor stored."""
_MOST_SHIFT, _MOST_STRETCHING = 0.25, 0.1
"""How far a checkpoint's whitened coordinates may be from this fit's: in σ of the delays, and as a share of the scale."""
SAME_DATA = 0.5
"""σ by which another fit of the source may move the delays. Other noise moves one of the six further."""
_LATENT, _NUTS = "state/.block_states[0].z", "state/.block_states[1]"
"""The checkpoint's format has the names of the state of NumPyro's `HMCGibbs`."""


class OtherSource(InputError):
    """A checkpoint has this fit's delays, and so its data, but counts from another best fit of the source."""


class Progress(NamedTuple):
    """The chains' state, and the draws of each stretch that led to it."""

    chains: Any
    stretches: tuple[Draws, ...]

    @property
    def sweeps(self) -> int:
        return sum(stretch["position"].shape[1] for stretch in self.stretches)

    @property
    def draws(self) -> Draws:
        return joined(self.stretches)


def joined(stretches: Sequence[Draws]) -> Draws:
    """The draws of successive stretches as one."""
    return {name: np.concatenate([stretch[name] for stretch in stretches], axis=1) for name in stretches[0]}


def unpadded(sites: Mapping[str, Any], shapes: Shapes) -> dict[str, Any]:
    """Sites without the subbands that a target has appended."""
    return {name: value[..., *map(slice, shapes.get(name, ()))] for name, value in sites.items()}


def stored(progress: Progress, frame: Draws, shapes: Shapes) -> Draws:
    """The checkpoint's arrays. `frame` holds the posterior's `delays`, `mode` and `scale`, and its movers' frames."""
    return (
        {f"frame/{name}": value for name, value in frame.items()}
        | {f"draws/{name}": value for name, value in progress.draws.items()}
        | _named(progress.chains._replace(latent=unpadded(progress.chains.latent, shapes)))
    )


def resumed(saved: Draws, fresh: Chain, frame: Draws, shapes: Shapes) -> Progress:
    """The inverse of `stored`, for chains like the `fresh` ones."""
    needed = _named(fresh._replace(latent=unpadded(_blank(fresh.latent), shapes)))
    needed |= {f"frame/{name}": value for name, value in frame.items()}
    complete = all(name in saved and saved[name].shape == like.shape for name, like in needed.items())
    shift, stretching = frame_change(saved, frame) if complete else (np.inf, np.inf)
    near = (abs(saved[f"frame/{name}"][0] - own[0]) <= own[1] for name, own in frame.items() if name.endswith("/"))
    if not (shift < _MOST_SHIFT and stretching < _MOST_STRETCHING and all(map(np.all, near))):
        raise (OtherSource if shift < SAME_DATA else InputError)(
            "the checkpoint comes from other data, or from versions of pci-jax or NumPyro whose set-up of this fit "
            "differs; resume it with those, or start afresh with --overwrite"
        )
    # The Gibbs step draws the appended subbands without regard to their last values.
    leaves = [
        np.pad(saved[name], [(0, more) for more in np.subtract(like.shape, saved[name].shape)])
        for name, like in _named(fresh).items()
    ]
    draws = {name.removeprefix("draws/"): value for name, value in saved.items() if name.startswith("draws/")}
    return Progress(jax.tree.unflatten(jax.tree.structure(fresh), leaves), (draws,))


def _blank(sites: dict[str, jax.Array]) -> Draws:
    return {name: np.empty(value.shape) for name, value in sites.items()}


def _named(chains: Chain) -> Draws:
    return {
        prefix + jax.tree_util.keystr(path): leaf
        for prefix, part in zip((_LATENT, _NUTS), chains, strict=True)
        for path, leaf in jax.tree.flatten_with_path(part)[0]
    }


def frame_change(saved: Draws, frame: Draws) -> tuple[float, float]:
    """How far a checkpoint's frame is from this one: in σ of the delays, and as a share of the scale.

    Another machine or release finds the mode only to a small part of σ. Positions count from the mode, so they follow it.
    """
    scale, count = frame["scale"], frame["delays"].size
    # The scale is lower triangular, with the delays first. A source's offsets count from a reference that is not saved.
    moved = (saved["frame/delays"] - frame["delays"]).ravel() + (saved["frame/mode"] - frame["mode"])[:count]
    shift = solve_triangular(scale[:count, :count], moved, lower=True)
    stretching = solve_triangular(scale, saved["frame/scale"], lower=True) - np.eye(len(scale))
    return np.abs(shift).max(), np.abs(stretching).max()
