"""The polynomials that a detrended record has lost, which the fit is free to add to every link."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Array, Complex, Float, Int

from pci_jax.instrument.course import record_position
from pci_jax.streams.holes import SMALL_JUMP, Modes, find_modes, hole_increments, hole_spectra


class Trends(NamedTuple):
    """Fitted together with the holes at the record's ends, which can nearly mimic them."""

    spectra: Float[Array | np.ndarray, "terms parts"]
    """The DFT of each polynomial's increments: all real parts, then all imaginary ones, which XLA multiplies faster."""
    ends: Int[Array | np.ndarray, " end_samples"]
    modes: Modes
    """Of the polynomials, then of the increments at `ends`."""

    @property
    def stiffness(self) -> Float[Array | np.ndarray, "1 modes"]:
        """That of the modes."""
        return self.modes.stiffness[None]

    def spread(self, amounts: Float[Array, "1 modes"], size: int) -> tuple[Float[Array, "6 samples"], Array]:
        """The links' increments in two parts: on `size` samples, and as a DFT."""
        coefficients, ends = jnp.split((self.modes.shapes @ amounts[0]).T, [len(self.spectra)], 1)
        return jnp.zeros((6, size)).at[:, self.ends].add(ends), jax.lax.complex(
            *jnp.split(coefficients @ self.spectra, 2, 1)
        )

    def pull(self, spectra: Complex[Array, "6 bins"], series: Float[Array, "6 samples"]) -> Float[Array, "1 modes"]:
        """The transpose of `spread`."""
        polynomials = self.spectra @ jnp.concatenate([spectra.real, spectra.imag], 1).T
        return jnp.einsum("klm,kl->m", self.modes.shapes, jnp.concatenate([polynomials, series[:, self.ends].T]))[None]


def trend_spectra(present: np.ndarray, degree: int, bins: int) -> np.ndarray:
    """The DFT of the increments of Legendre polynomials on the samples that are present."""
    x, spectra = record_position(np.arange(len(present)), len(present)), np.empty((degree + 2, bins), complex)
    previous, current = np.zeros(len(present)), present.astype(float)
    for k in range(degree + 2):
        spectra[k] = scipy.fft.rfft(current - np.roll(current, 1))[:bins]
        previous, current = current, ((2 * k + 1) * x * current - k * previous) / (k + 1)
    # The lasers' estimate takes up part of a trend, and flexing arms return a little of it one degree higher.
    spectra[-1] *= 1e-4
    return spectra


def find_trends(
    spectra: np.ndarray,
    ends: Sequence[np.ndarray],
    size: int,
    margin: int,
    bins: np.ndarray,
    rows: np.ndarray,
    amplitude: float,
) -> Trends:
    """The joint modes of the polynomials and of the holes on the samples `ends`, from `rows` on some `bins`."""
    cycles = bins / size
    parts = [spectra[:, bins].T / -np.expm1(-2j * np.pi * cycles)[:, None]]
    parts += [hole_spectra(cycles, int(hole[0]), len(hole), margin, SMALL_JUMP) for hole in ends]
    modes = find_modes(np.hstack(parts), rows, amplitude)
    increments = scipy.linalg.block_diag(
        np.eye(len(spectra)), *(hole_increments(len(hole), margin, SMALL_JUMP) for hole in ends)
    )
    return Trends(
        np.hstack([spectra.real, spectra.imag]),
        np.concatenate(ends),
        modes._replace(shapes=np.tensordot(increments, modes.shapes, 1)),
    )
