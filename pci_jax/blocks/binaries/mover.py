"""One binary's part of the Gibbs step: it chooses among `Tries` all over the sky, and draws its amplitudes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from pci_jax.blocks.binaries.conditional import BinaryConditional
from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.blocks.binaries.proposal import Proposal
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.noise.model import State
from pci_jax.posterior.movers import Mover, Projected, RowNoise, spanned
from pci_jax.posterior.residual import SourceSignal
from pci_jax.sources.amplitudes import draw_amplitudes, draw_log_variances, fit_amplitudes, typical_log_variances

_ROUNDING = np.array([1e-13, 1e-20, 1e-5, 1e-5, 1e-5])
"""By how much the reference's f0, fdot and direction may differ from a checkpoint's."""


@pytree
class BinaryMover(Mover):
    """Its state holds the offsets, the amplitudes and their prior's variances."""

    signal: NodeSignal
    span: Complex[Any, "some rows"] | None
    """From the signal's rows to the residual's first. None stands for the identity."""
    priors: dict[str, Any]
    proposal: Proposal
    best: Complex[Any, "rows 3"]
    """The rows of the best fit, which the data already lack."""
    states: State
    """That of the best fit, then one for each component of the proposal."""

    @property
    def frame(self) -> np.ndarray:
        origin = jax.device_get(self.signal.coordinates)
        return np.stack([np.hstack([origin.f0, origin.fdot, origin.reference_axes[0]]), _ROUNDING])

    def initial(self) -> State:
        return {name: value[0] for name, value in self.states.items()}

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        index = rng.integers(1, len(self.states["offsets"]), chains)
        return {name: value[index] for name, value in jax.device_get(self.states).items()}

    def rows(self, state: State) -> Array:
        amplitudes = _amplitudes(state)
        return spanned(self.span, matvec(self._templates(state["offsets"], amplitudes), amplitudes[None]) - self.best)

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        keys, amplitudes, coordinates = jax.random.split(key, 3), _amplitudes(state), self.signal.coordinates
        tries, offsets = self.proposal.tries(keys[0], state["offsets"], coordinates)
        templates = jax.vmap(self._templates, (0, None))(offsets, amplitudes)
        old = matvec(templates[0], amplitudes[None])
        bins = jnp.arange(len(old if self.span is None else self.span))
        target = BinaryConditional(self.signal, self.priors, Projected.of(residual, bins, self.span, old, noise))
        fits = jax.vmap(lambda each: fit_amplitudes(target.data.data, target.data.whitened(each), 0.0))(templates)
        typical = jax.vmap(typical_log_variances)(fits)
        latent = state["log_variances"] - typical[0]
        heights = jax.vmap(target.log_likelihood, (0, None))(fits, latent) + jax.vmap(target.log_prior)(offsets)
        chosen = tries.choose(heights + self.proposal.chart.log_jacobian(tries.points))
        fit, variances = jax.tree.map(lambda each: each[chosen], fits), typical[chosen] + latent
        if isotropic := coordinates.amplitude_prior == "isotropic":
            variances = draw_log_variances(keys[1], fit, variances, (0, 1))
        amplitudes = draw_amplitudes(keys[2], fit, variances if isotropic else None)
        change = spanned(self.span, matvec(templates[chosen], amplitudes[None]) - old)
        return binary_state(offsets[chosen], amplitudes, variances), residual.at[: len(bins)].add(-change)

    def parameters(self, state: State) -> dict[str, Array]:
        coordinates = self.signal.coordinates
        amplitudes = _amplitudes(state) * coordinates.amplitude_units(state["offsets"])
        return coordinates.parameters(state["offsets"]) | coordinates.amplitude_parameters(amplitudes)

    def _templates(self, offsets: Array, amplitudes: Array) -> Complex[Array, "rows 3 2"]:
        return self.signal.templates(offsets)


@pytree
class ExactBinary(BinaryMover):
    """On all bins, through the exact map from links to streams. The residual still holds the best fit."""

    whole: SourceSignal
    project: Callable[[Array], Array]

    on_bins = True

    def _templates(self, offsets: Array, amplitudes: Array) -> Any:
        return self.whole.rows(self.project, offsets, amplitudes).templates


def binary_state(offsets: Any, amplitudes: Any, log_variances: Any = None) -> dict[str, Any]:
    """From NumPy or JAX arrays. By default the variances are those that the amplitudes suggest."""
    xp = amplitudes.__array_namespace__()
    variances = xp.log(abs(amplitudes) ** 2) if log_variances is None else log_variances
    return {"offsets": offsets, "real": amplitudes.real, "imag": amplitudes.imag, "log_variances": variances}


def _amplitudes(state: State) -> Complex[Array, " 2"]:
    return jax.lax.complex(state["real"], state["imag"])
