"""The likelihood of any signal in a band, with the noise covariance and the linear terms integrated out."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.errors import FitWarning, InputError
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree
from pci_jax.noise.subbands import SubbandCovariance
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.operator import SignalOperator
from pci_jax.posterior.residual import ResidualRows
from pci_jax.streams.linearised import DelayFactor

TOLERANCE = 0.05
"""Nats."""
_TAIL_ERROR = 0.2
"""The share of the tails' `_overlap` that their model is taken to miss. That just covers a binary 200 bins from an edge."""
_REGION = 5.0
"""The error is stated for signals up to so many σ apart."""


@pytree
class Likelihood:
    """What `prepare_likelihood` returns. A pytree, whose methods but `check` work under jit, vmap, grad and hessian.

    A *signal* is a complex (F, 6) array: the wave in the six links at `frequencies`, scaled like `to_fourier`. It is
    that of a perfect, unbroken record on the barycentre's clock, as `binary_links` gives it.
    """

    frequencies: Float[Array, " bins"]
    """The record's Fourier bins on which a signal is wanted, Hz."""
    coefficients: Float[Array, "orders 6"]
    """The best `delays`, then the Legendre coefficients of any correction to their trend, s."""
    data: CompressedResidual
    noise: SubbandCovariance
    operator: SignalOperator
    finer: SignalOperator | None = None
    """A better and slower operator, for `check`. None if `operator` is exact."""
    reference: Complex[Array, "bins 6"] | None = None
    """A signal whose error under `operator` is already taken out of the data."""
    other_pieces: DelayFactor | None = None

    @property
    def delays(self) -> Float[Array, " 6"]:
        """The best delays at the middle of the record, s."""
        require_float64(**{"the likelihood": self.coefficients})
        return self.coefficients[0]

    @property
    def noise_level(self) -> Float[Array, ""]:
        """Roughly the band's noise power over the nominal, whatever signals it holds."""
        return jnp.trace(self.noise.covariances(self.noise.initial())[0]).real / 3

    def log_prob(self, signal: ArrayLike, delays: ArrayLike | None = None) -> Float[Array, ""]:
        """The log-likelihood of a signal, up to a constant, at the best delays or at others within kilometres of them.

        `delays` has the shape (6,), or that of `coefficients` to move the corrections too. The result is −∞ for NaN.
        """
        offsets = self._offsets(delays)
        rows = self.data.rows if offsets is None else self.data.at_delays(offsets)
        rows = ResidualRows(rows).less(self.operator(self.checked(signal))).rows
        total = self.noise.log_marginal(rows, self.data.subbands, self.data.remainder)
        if self.other_pieces is not None and offsets is not None:
            total += log_factor(self.other_pieces, offsets) - log_factor(self.other_pieces, 0 * offsets)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def inner(self, a: ArrayLike, b: ArrayLike) -> Float[Array, ""]:
        """The inner product of two signals under the nominal noise, gaps included. `inner(h, h)` is SNR²."""
        return 2 * jnp.vdot(self.operator(self.checked(a)), self.operator(self.checked(b))).real

    def subtract(self, signal: ArrayLike) -> "Likelihood":
        """The likelihood of the data less a signal, such as a global fit's other sources. Nothing compiles anew for it."""
        signal = self.checked(signal)
        data = replace(self.data, rows=ResidualRows(self.data.rows).less(self.operator(signal)).rows)
        return replace(self, data=data, reference=None if self.reference is None else self.reference - signal)

    def check(self, signal: ArrayLike) -> float:
        """By how many nats differences of `log_prob` may be off within 5σ of a signal. Above 0.05 it warns."""
        signal = self.checked(signal)
        if len(bad := self.frequencies[~jnp.isfinite(signal).all(1)]):
            raise InputError(
                f"the signal is not finite at {bad[0]:.6g} Hz, and in {len(bad) - 1} more bins; mend it there"
            )
        error = float(operator_error(self, signal) + spill_error(self, signal))
        if not error <= TOLERANCE:
            warnings.warn(too_loud("This signal", error), FitWarning, stacklevel=2)
        return error

    def checked(self, signal: ArrayLike) -> Complex[Array, "bins 6"]:
        """A signal as a complex array, or an error if its shape or precision is wrong."""
        require_float64(**{"the likelihood's data": self.data.rows, "the signal": signal})
        if jnp.shape(signal) != (len(self.frequencies), 6):
            raise InputError(
                f"the signal has shape {jnp.shape(signal)}, but ({len(self.frequencies)}, 6) is needed: a row for each of "
                "the likelihood's frequencies and a column for each link; use jax.vmap for more"
            )
        return jnp.asarray(signal, complex)

    def _offsets(self, delays: ArrayLike | None) -> Array | None:
        if delays is None:
            return None
        require_float64(delays=delays)
        delays = jnp.asarray(delays, float)
        if delays.shape not in ((6,), self.coefficients.shape):
            raise InputError(
                f"delays has shape {delays.shape}, but (6,) is needed, or {self.coefficients.shape} like coefficients"
            )
        if delays.ndim == 2:
            return delays - self.coefficients
        return jnp.zeros_like(self.coefficients).at[0].set(delays - self.delays)


def log_factor(factor: DelayFactor, delay_offsets: Float[Array, "orders 6"]) -> Float[Array, ""]:
    """The log of what other data say of the delays."""
    return -jnp.sum((factor.root @ (delay_offsets.ravel() - factor.mean)) ** 2) / 2


@jax.jit
def operator_error(likelihood: Likelihood, signal: Complex[Array, "bins 6"]) -> Float[Array, ""]:
    """One part of `Likelihood.check`, from the difference between the two operators."""
    if likelihood.finer is None:
        return jnp.zeros(())
    operator, finer = likelihood.operator, likelihood.finer
    loudness, missed = _power(likelihood, finer(signal)), _power(likelihood, finer(signal) - operator(signal))
    # A step of 5σ has the signal's relative error, which meets the noise: three times its rms, and the step's own power.
    of_step = 4 * _REGION * jnp.sqrt(missed.sum() / (loudness.sum() + 1e-300))
    if likelihood.reference is not None:
        missed = _power(likelihood, finer(signal - likelihood.reference) - operator(signal - likelihood.reference))
    return of_step + _overlap(missed, loudness)


@jax.jit
def spill_error(likelihood: Likelihood, signal: Complex[Array, "bins 6"]) -> Float[Array, ""]:
    """The other part: the signal's tails beyond the band are only inferred."""
    if (finer := likelihood.finer) is None:
        return jnp.zeros(())
    streams = finer(signal)
    spilled = _power(likelihood, streams - replace(finer, tails=None)(signal))
    return _TAIL_ERROR * _overlap(spilled, _power(likelihood, streams))


def _power(likelihood: Likelihood, rows: Array) -> Array:
    """SNR² in each bin of the band."""
    return 2 * jnp.sum(jnp.abs(rows[: len(likelihood.frequencies)]) ** 2, 1) / likelihood.noise_level


def _overlap(missed: Array, loudness: Array) -> Array:
    """How much an error can have in common with a step, which lies in the bins where the signal does."""
    return _REGION * jnp.sqrt(jnp.sum(missed * jnp.minimum(100 * loudness / (loudness.max() + 1e-300), 1)))


def too_loud(subject: str, error: float) -> str:
    """The warning for an error above `TOLERANCE`."""
    return (
        f"{subject} is too loud or too wide for the fast likelihood, which may be off by {error:.2g} nat within "
        f"{_REGION:g}σ of it (limit {TOLERANCE}). If the signal's tails pass the band's edges, widen the band. If not, "
        "pass a signal near it as prepare_likelihood(..., reference=...)."
    )
