"""A move of one binary that passes between its modes, and a posterior whose Gibbs step makes it."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.binaries.proposal import Proposal
from pci_jax.linalg.fused import materialise
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matmul, matvec
from pci_jax.noise.model import State
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import SignalRows
from pci_jax.samplers.chains import Checkpoint, Draws, Sampler, run_chains
from pci_jax.sources.amplitudes import AmplitudeFit, fit_amplitudes, following_evidence, typical_log_variances
from pci_jax.sources.galactic import NONLINEAR, BinaryCoordinates

_NEAR, _FAR = 4, 9
"""Tries around the present place, and from the mixture."""


class Tries(NamedTuple):
    """A binary's present place, then new ones. Choosing among them leaves its posterior invariant.

    The first new tries lie around a point that lies around the place, which makes all of them exchangeable with it. The
    others come from the mixture, and are independent of the place.
    """

    offsets: Float[Array, "tries 4"]
    log_volumes: Float[Array, " tries"]
    log_proposals: Float[Array, " tries"]

    @classmethod
    def of(cls, key: Array, offsets: Float[Array, " 4"], coordinates: BinaryCoordinates, proposal: Proposal) -> "Tries":
        keys, chart, values = jax.random.split(key, 3), proposal.chart, coordinates.parameters(offsets)
        present = chart.points(jnp.stack([values[name] for name in NONLINEAR]))
        steps = (
            matvec(proposal.roots[proposal.component(keys[0])][None], jax.random.normal(keys[1], (_NEAR + 1, 4))) / 2
        )
        points = materialise(
            jnp.vstack([present, (present + steps[0])[None] + steps[1:], proposal.draw(keys[2], _FAR)])
        )
        places = materialise(jax.vmap(chart.places)(points))
        return cls(
            materialise(coordinates.locate(dict(zip(NONLINEAR, places.T, strict=True)))),
            jax.vmap(chart.log_jacobian)(points),
            jax.vmap(proposal.log_density)(points),
        )

    def choose(self, key: Array, log_densities: Float[Array, " tries"]) -> Array:
        """An index: among the near tries, and then among that one and the far. Densities are per Hz, Hz/s and steradian."""
        heights, index = log_densities + self.log_volumes, jnp.arange(len(log_densities))
        heights, luck = jnp.where(jnp.isnan(heights), -jnp.inf, heights), jax.random.gumbel(key, (2, len(index)))
        near = jnp.argmax(jnp.where(index <= _NEAR, heights + luck[0], -jnp.inf))
        return jnp.argmax(
            jnp.where((index == near) | (index > _NEAR), heights - self.log_proposals + luck[1], -jnp.inf)
        )


@pytree
class _StillSignal:
    """A binary that does not move."""

    templates: Complex[Array, "rows 3 2"]

    on_bins = False

    def rows(self, offsets: Array, amplitudes: Array | None) -> SignalRows:
        return SignalRows(None, self.templates)


@pytree
class JumpingPosterior(Posterior):
    """A binary's posterior whose position is the delays' alone. The binary is part of the state, and moves by `Tries`."""

    proposal: Proposal = None  # type: ignore[assignment]
    source: Float[Array, " 4"] = None  # type: ignore[assignment]
    """The binary's offsets."""

    def offsets(self, position: Array) -> tuple[Array, Array]:
        return Posterior.offsets(self, position)[0], self.source

    def initial_state(self) -> State:
        return Posterior.initial_state(self) | {"source": self.source}

    def at_state(self, state: State) -> Posterior:
        return self._holding(state["source"], self.residual(0 * self.delays, state["source"]).templates)

    def gibbs_step(self, key: Array, position: Array, state: State) -> State:
        assert isinstance(self.coordinates, BinaryCoordinates)
        keys, state, delays = jax.random.split(key, 3), dict(state), self.offsets(position)[0]
        tries = Tries.of(keys[0], state.pop("source"), self.coordinates, self.proposal)
        templates: Any = jax.vmap(lambda source: self.residual(delays, source).templates)(tries.offsets)

        whiteners, shift = self.noise.whiten(state, self.residual.blocks)
        data = self._holding(tries.offsets[0], templates[0]).residual(delays, tries.offsets[0]).at(jnp.zeros(2)).rows
        whiteners, data = (
            whiteners[: templates.shape[1]],
            (data if shift is None else data + shift)[: templates.shape[1]],
        )
        fits = jax.vmap(lambda each: fit_amplitudes(matvec(whiteners, data), matmul(whiteners, each), 0.0))(templates)
        typical = jax.vmap(typical_log_variances)(fits)
        latent = state["log_variances"] - typical[0] if "log_variances" in state else None

        def log_density(source: Array, fit: AmplitudeFit) -> Array:
            there = replace(self, source=source)
            return following_evidence(fit, latent) + there.log_prior(position) - there.log_jacobian(position, ())

        chosen = tries.choose(keys[1], jax.vmap(log_density)(tries.offsets, fits))
        if latent is not None:
            state["log_variances"] = latent + typical[chosen]
        moved = self._holding(tries.offsets[chosen], templates[chosen])
        return Posterior.gibbs_step(moved, keys[2], position, state) | {"source": moved.source}

    def _holding(self, source: Array, templates: Any) -> "JumpingPosterior":
        """With the binary at `source`. Compressed, its templates are the same for all delays."""
        if not isinstance(self.residual, CompressedResidual):
            return replace(self, source=source)
        return replace(self, source=source, residual=replace(self.residual, signal=_StillSignal(templates)))


def run_jumps(
    posterior: Posterior, proposal: Proposal, seed: int, sampler: Sampler, checkpoint: Checkpoint | None
) -> Draws:
    """`run_chains`, with NUTS for the delays alone. Always in float64, since the modes' signals differ by many digits."""
    count, mode, scale = posterior.delays.size, np.asarray(posterior.mode), np.asarray(posterior.scale)
    own = jax.device_put({"mode": mode[:count], "scale": scale[:count, :count], "source": mode[count:]})
    jumping = JumpingPosterior(
        **{f.name: getattr(posterior, f.name) for f in fields(posterior)} | own, proposal=proposal
    )
    chains = run_chains(jumping, seed, replace(sampler, single_precision=False), checkpoint)
    rest = chains.pop("source") - mode[count:] - chains["position"] @ scale[count:, :count].T
    units = np.linalg.norm(scale[count:, count:], axis=1)
    rest = np.linalg.solve(scale[count:, count:] / units[:, None], (rest / units)[..., None])[..., 0]
    return chains | {"position": np.concatenate([chains["position"], rest], -1)}
