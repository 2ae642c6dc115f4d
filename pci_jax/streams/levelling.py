"""Make noise that changes in time steady, by turning the streams down while it is loud.

The streams of the data and of every signal pass through one 3×3 matrix W(t, f). It is a sum of a few shapes in time,
each with a matrix that is smooth in frequency. All later steps then meet steady noise, and a signal that is weaker
where the noise was loud, much as it is absent in a gap.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Complex, Float, Int

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec

_CELLS = 8192
_MOST_SHAPES = 4
_NEGLIGIBLE = 0.03
"""The relative error of W at which further shapes are left out."""


@pytree
class Levelling:
    """W on some of a record's bins."""

    places: Int[Array, " bins"]
    """Each bin's, counted from the lowest."""
    shapes: Float[Array, "shapes times"]
    matrices: Complex[Array, "shapes bins 3 3"]

    def __call__(self, streams: Complex[Array, "bins 3"]) -> Complex[Array, "bins 3"]:
        series = jnp.fft.ifft(jnp.zeros((3, self.shapes.shape[1]), complex).at[:, self.places].set(streams.T))
        parts = jnp.fft.fft(self.shapes[:, None] * series[None])[..., self.places]
        return streams + matvec(self.matrices, parts.swapaxes(1, 2)).sum(0)


def unlevelled(levelling: Levelling, streams: Complex[np.ndarray, "bins 3"]) -> Complex[np.ndarray, "bins 3"]:
    """The streams of which these are the levelled ones."""

    def level(flat: np.ndarray) -> np.ndarray:
        return np.array(setup_jit(Levelling.__call__)(levelling, flat.reshape(-1, 3))).ravel()

    operator = scipy.sparse.linalg.LinearOperator((streams.size, streams.size), level, dtype=complex)
    return np.asarray(scipy.sparse.linalg.gmres(operator, streams.ravel(), rtol=1e-4, maxiter=20)[0]).reshape(-1, 3)


@dataclass(frozen=True, eq=False)
class NoiseCourse:
    """How a record's noise changes: W(t, f) = 1 + Σ shape(t) matrix(f). Times are fractions of the record."""

    bounds: Float[np.ndarray, " stretches+1"]
    """Of the stretches in which the noise is steady."""
    widths: Float[np.ndarray, " stretches"]
    """How well the start of each is known."""
    frequencies: Float[np.ndarray, " knots"]
    powers: Float[np.ndarray, "stretches knots"]
    """The noise's power over that of the stretch to which it is levelled."""
    shapes: Float[np.ndarray, "shapes cells"]
    matrices: Complex[np.ndarray, "shapes knots 3 3"]
    flattening: Complex[np.ndarray, "knots 3 3"] | None = None
    """The factor of W that takes the colour out of the steady noise. The shapes and matrices already hold it."""

    @classmethod
    def steady(cls) -> "NoiseCourse":
        """W = 1."""
        return cls(
            np.arange(2.0), np.zeros(1), np.ones(1), np.ones((1, 1)), np.zeros((0, _CELLS)), np.zeros((0, 1, 3, 3))
        )

    @classmethod
    def of(
        cls, bounds: np.ndarray, widths: np.ndarray, frequencies: np.ndarray, powers: np.ndarray, table: np.ndarray
    ) -> "NoiseCourse":
        """From the `table` of each stretch's W, (stretches, knots, 3, 3).

        Each change is moved by its width into the quieter stretch, so that no loud noise gets a high weight. To the
        Fourier transform, the record's end meets its start in one more change.
        """
        gains = np.linalg.slogdet(table)[1].sum(1)
        starts = bounds[:-1] + widths * np.sign(gains - np.roll(gains, 1))
        offsets = (np.arange(_CELLS)[:, None] / _CELLS - starts + 0.5) % 1 - 0.5
        steps = scipy.special.ndtr(offsets / (0.3 * widths)) - 0.5 - offsets
        shares = steps - np.roll(steps, -1, 1) + np.diff(starts, append=starts[0] + 1)

        # The stretches' matrices differ in few ways. An error counts relative to the stretch's own W.
        changes = (table - np.eye(3)).reshape(len(table), -1).view(float)
        sizes = np.linalg.svd(table, compute_uv=False)[..., -1].reshape(len(table), -1).min(1, keepdims=True)
        axes = np.linalg.svd(changes / sizes, full_matrices=False)[2]
        for count in range(1, _MOST_SHAPES + 1):
            kept = axes[:count]
            if np.abs((changes - changes @ kept.T @ kept) / sizes).max() < _NEGLIGIBLE:
                break
        matrices = np.ascontiguousarray(kept).view(complex).reshape(len(kept), -1, 3, 3)
        return cls(bounds, widths, frequencies, powers, (shares @ changes @ kept.T).T, matrices)

    def flattened(self, frequencies: np.ndarray, whiteners: Complex[np.ndarray, "knots 3 3"]) -> "NoiseCourse":
        """This course, and then a matrix that is constant in time."""
        shapes = np.vstack([self.shapes, np.ones(_CELLS)])
        matrices = np.concatenate([whiteners @ self.matrices_at(frequencies), (whiteners - np.eye(3))[None]])
        powers = self.powers @ self._weights(frequencies).T
        return NoiseCourse(self.bounds, self.widths, frequencies, powers, shapes, matrices, whiteners)

    def coloured(self, frequencies: np.ndarray, streams: np.ndarray) -> Complex[np.ndarray, "bins 3"]:
        """Levelled streams, with the colour that the `flattening` has taken out."""
        if self.flattening is None:
            return streams
        return np.linalg.solve(np.tensordot(self._weights(frequencies), self.flattening, 1), streams[..., None])[..., 0]

    def amounts(self, fractions: np.ndarray) -> Float[np.ndarray, "shapes times"]:
        """The shapes at some times."""
        return np.array([np.interp(fractions, np.arange(_CELLS) / _CELLS, shape, period=1) for shape in self.shapes])

    def sampled(self, size: int, offset: float = 0.0) -> Float[np.ndarray, "shapes size"]:
        """The shapes at the times (k + `offset`) / `size`, without the harmonics that so few samples would alias."""
        harmonics = scipy.fft.rfft(self.shapes, norm="forward")[:, : min(size, _CELLS) // 2]
        turned = harmonics * np.exp(2j * np.pi * offset / size * np.arange(harmonics.shape[1]))
        return np.asarray(scipy.fft.irfft(turned, size, norm="forward"))

    def matrices_at(self, frequencies: np.ndarray) -> Complex[np.ndarray, "shapes bins 3 3"]:
        """Between the knots they are linear in log f."""
        return np.einsum("bk,jkst->jbst", self._weights(frequencies), self.matrices, optimize=True)

    def at(self, fractions: np.ndarray, frequencies: np.ndarray) -> Complex[np.ndarray, "times bins 3 3"]:
        """W."""
        return np.eye(3) + np.tensordot(self.amounts(fractions).T, self.matrices_at(frequencies), 1)

    def in_transit(self, fractions: np.ndarray, margin: float) -> np.ndarray:
        """Whether W passes from one stretch to the next within a margin of some times."""
        offsets = (fractions[:, None] - self.bounds[:-1] + 0.5) % 1 - 0.5
        return np.asarray((np.abs(offsets) < 1.6 * self.widths + margin).any(1))

    def excess(self, frequencies: np.ndarray) -> Float[np.ndarray, " bins"]:
        """The noise's mean power over that which is left of it."""
        colour = 1 if self.flattening is None else np.sum(np.abs(np.linalg.inv(self.flattening)) ** 2, (1, 2)) / 3
        return self._weights(frequencies) @ (colour * (np.diff(self.bounds) @ self.powers))

    def on(self, frequencies: np.ndarray, duration: float) -> Levelling:
        """For the streams at some of the Fourier frequencies of a record of `duration` seconds."""
        places = np.rint((frequencies - frequencies.min()) * duration).astype(int)
        span = int(places.max()) + 1
        shapes = self.sampled(scipy.fft.next_fast_len(span + min(span, _CELLS // 2)))
        return Levelling(*jax.device_put((places, shapes, self.matrices_at(frequencies))))

    def _weights(self, frequencies: np.ndarray) -> Float[np.ndarray, "bins knots"]:
        knots, places = np.log(self.frequencies), np.log(frequencies)
        return np.stack([np.interp(places, knots, unit) for unit in np.eye(len(knots))], 1)
