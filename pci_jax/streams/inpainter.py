"""The least-squares fit of the holes and trends, by conjugate gradients."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.linalg.fused import materialise_linear
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.short_dft import ShortDFT
from pci_jax.streams.holes import Holes
from pci_jax.streams.preconditioner import Preconditioner
from pci_jax.streams.stretch_trends import StretchTrends
from pci_jax.streams.trends import Trends

Amounts = list[Array]
"""An inpainting, as coefficients of the modes of each width of hole, then of the trends."""
Weights = list[list[Complex[Array, " bins"]]]
"""A 3×6 matrix in every bin. XLA would copy the entries out of one array before it loops over them."""
_ROUGH = 1e-3
"""Relative tolerance near a converged state."""
_SETTLED = 3e-3
"""Absolute tolerance in an iteration, in units of the noise."""
_MOST_STEPS = 300


class _Descent(NamedTuple):
    step: Amounts
    residual: Array
    gradient: Amounts
    direction: Amounts
    slope: Array
    steps: Array | int


class Coupling(NamedTuple):
    """What holes and trends share, which makes the holes' preconditioner one of both."""

    responses: tuple[Array | np.ndarray, ...]
    """(trend modes, holes, modes) for each width of hole: how much of each trend's mode the holes take up."""
    inverse: Array | np.ndarray
    """Of the curvature that the trends have left."""


@pytree
class Inpainter:
    """Finds the inpainting that leaves the least whitened power in the links."""

    weights: Weights
    """Three whitened rows that cancel the lasers."""
    holes: tuple[Holes, ...]
    preconditioner: Preconditioner | None
    trends: Trends | StretchTrends | None
    integrator: Complex[Array | np.ndarray, " bins"]
    """From the DFT of a series' increments to its Fourier data. Inpaintings are increments, so they can end in a jump."""
    shortcut: ShortDFT | None
    """Stands in for the FFT if all holes lie where the record's ends meet. Their samples then count from its first."""
    samples: int = static()
    coupling: Coupling | None = None

    def coupled(self) -> "Inpainter":
        """With the `coupling` measured, which takes one step's time for each of the trends' modes."""
        *responses, curvature = jax.device_get(_trend_responses(self))
        values, axes = np.linalg.eigh(curvature)
        # The holes' preconditioner is good to about a per cent, and so is what they leave.
        inverse = (axes / np.maximum(values, 0.01)) @ axes.T
        return replace(self, coupling=jax.device_put(Coupling(tuple(responses), inverse)))

    def empty(self) -> Amounts:
        """No inpainting."""
        amounts = [jnp.zeros((len(holes.samples), len(holes.modes.stiffness))) for holes in self.holes]
        return amounts + ([] if self.trends is None else [jnp.zeros_like(self.trends.stiffness)])

    def spread(self, amounts: Amounts) -> Complex[Array, "6 bins"]:
        """Fourier data of an inpainting."""
        size = self.samples if self.shortcut is None else len(self.shortcut.taylor)
        increments, polynomials = jnp.zeros((6, size)), jnp.zeros(())
        if self.trends is not None:
            increments, polynomials = self.trends.spread(amounts[-1], size)
        for holes, amount in zip(self.holes, amounts, strict=False):
            increments = increments.at[:, holes.samples].add(jnp.einsum("wlm,hm->lhw", holes.modes.shapes, amount))
        bins = len(self.integrator)
        spectra = (
            jnp.fft.rfft(increments)[:, :bins] if self.shortcut is None else self.shortcut.forward(increments, bins)
        )
        return (spectra + polynomials) * self.integrator[None]

    def excess(self, links: Complex[Array, "6 bins"], amounts: Amounts) -> Amounts:
        """What to take from links that hold `amounts`."""
        residual = self.whiten(links)
        gradient = self._gradient(residual, amounts)
        return self._descend(residual, amounts, self.empty(), gradient, _SETTLED)

    def small_excess(self, links: Complex[Array, "6 bins"], amounts: Amounts) -> Amounts:
        """`excess` to three digits, with derivatives."""
        gradient = self._gradient(self.whiten(links), amounts)
        if self.preconditioner is None and self.trends is None:
            # The modes of a lone hole have unit curvature to 0.5%, so one step is enough.
            return gradient
        nothing = jnp.zeros((3, links.shape[1]), complex)
        return jax.lax.custom_linear_solve(
            lambda step: self._gradient(self.whiten(self.spread(step)), step),
            gradient,
            lambda _, target: self._descend(nothing, self.empty(), target, target, None),
            symmetric=True,
        )

    def whiten(self, links: Complex[Array, "6 bins"]) -> Complex[Array, "3 bins"]:
        """The whitened eigenstreams."""
        return materialise_linear(
            jnp.stack([sum(row[link] * links[link] for link in range(6)) for row in self.weights])
        )

    def _stiffness(self) -> list[Array]:
        stiffness = [jnp.asarray(holes.modes.stiffness)[None] for holes in self.holes]
        return stiffness + ([] if self.trends is None else [jnp.asarray(self.trends.stiffness)])

    def _gradient(self, residual: Array, amounts: Amounts) -> Amounts:
        """Of half the misfit. The transpose of `spread` is written out because JAX's goes through a complex FFT."""
        # Conjugating the weights instead would make XLA keep a copy of them.
        pulled = [stream.conj() * self.integrator for stream in residual]
        spectra = jnp.stack([sum(self.weights[k][link] * pulled[k] for k in range(3)) for link in range(6)]).conj()
        if self.shortcut is None:
            series = jnp.fft.irfft(spectra * (self.samples / 2), self.samples)
        else:
            series = self.shortcut.transpose(spectra)
        pulls = [jnp.einsum("wlm,lhw->hm", holes.modes.shapes, series[:, holes.samples]) for holes in self.holes]
        pulls += [] if self.trends is None else [self.trends.pull(spectra, series)]
        return [pull + stiff * now for pull, stiff, now in zip(pulls, self._stiffness(), amounts, strict=True)]

    def _precondition(self, gradient: Amounts) -> Amounts:
        step = gradient if self.preconditioner is None else self.preconditioner.precondition(gradient)
        if self.coupling is None:
            return step
        responses, inverse = self.coupling
        taken = sum(jnp.tensordot(response, part, 2) for response, part in zip(responses, gradient, strict=False))
        trends = inverse @ (gradient[-1].ravel() - taken)
        holes = [part - jnp.tensordot(trends, response, 1) for response, part in zip(responses, step, strict=False)]
        return [*holes, trends.reshape(gradient[-1].shape)]

    def _descend(
        self, residual: Array, amounts: Amounts, offset: Amounts, gradient: Amounts, tolerance: float | None
    ) -> Amounts:
        """The step that brings `_gradient` + `offset` from `gradient` to `tolerance`, or down by `_ROUGH`.

        Each gradient comes from the residual, not from the last gradient, so that its rounding error falls with it.
        """
        first = self._precondition(gradient)
        slope = _dot(gradient, first)
        goal = _ROUGH**2 * slope if tolerance is None else tolerance**2

        def improve(last: _Descent) -> _Descent:
            change = self.whiten(self.spread(last.direction))
            prior = _dot(last.direction, jax.tree.map(jnp.multiply, self._stiffness(), last.direction))
            length = _dot(last.gradient, last.direction) / (jnp.vdot(change, change).real + prior)
            step, residual = _add(last.step, length, last.direction), last.residual - length * change
            gradient = _add(offset, 1.0, self._gradient(residual, _add(amounts, -1.0, step)))
            newton = self._precondition(gradient)
            slope = _dot(gradient, newton)
            direction = _add(newton, slope / last.slope, last.direction)
            return _Descent(step, residual, gradient, direction, slope, last.steps + 1)

        def unfinished(now: _Descent) -> Array:
            # A gradient is orthogonal to the last direction until it has sunk into its rounding error.
            sound = jnp.abs(_dot(now.gradient, now.direction) - now.slope) < 0.1 * now.slope
            return (now.slope > goal) & sound & (now.steps < _MOST_STEPS)

        return jax.lax.while_loop(unfinished, improve, _Descent(self.empty(), residual, gradient, first, slope, 0)).step


@setup_jit
def _trend_responses(inpainter: Inpainter) -> list[Array]:
    """`Coupling.responses`, and then the curvature that the trends have left."""
    *holes, trends = inpainter.empty()

    def column(mode: Array) -> tuple[Amounts, Amounts]:
        amounts = [*holes, mode.reshape(trends.shape)]
        gradient = inpainter._gradient(inpainter.whiten(inpainter.spread(amounts)), amounts)
        return gradient, inpainter._precondition(gradient)[:-1]

    (*pulls, curvature), responses = jax.lax.map(column, jnp.eye(trends.size))
    taken = sum(jnp.einsum("ahm,bhm->ab", pull, response) for pull, response in zip(pulls, responses, strict=True))
    return [*responses, curvature.reshape(trends.size, -1) - taken]


def _dot(left: Amounts, right: Amounts) -> Array:
    return jnp.asarray(sum(jnp.vdot(a, b) for a, b in zip(left, right, strict=True)))


def _add(left: Amounts, factor: ArrayLike, right: Amounts) -> Amounts:
    return [a + factor * b for a, b in zip(left, right, strict=True)]
