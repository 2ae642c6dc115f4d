"""The `NoiseModel` protocol."""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from pci_jax.errors import InputError
from pci_jax.linalg.small import matvec, whitener3

State = dict[str, Array]
"""Real arrays, since NumPyro and netCDF have no complex sites."""


class NoiseModel(ABC):
    """The covariance of the three streams, relative to the nominal noise, and the Gibbs step that draws it.

    Subclass it, define `initial`, `spectrum` and `draw` in JAX, and give `Model(covariance=...)` a function that makes
    an instance from `(frequencies, residual, shares)`: the streams' bins in Hz, their (bins, 3) residual at a first
    fit, and the share of an independent bin that gaps and edges leave to each. The log-likelihood is then
    −Σ [e† C⁻¹ e + share × log det C]. A *state* is a dictionary of real arrays.
    """

    repeats = 1
    """Calls of `draw` in each sweep."""

    @abstractmethod
    def initial(self) -> State:
        """A state typical of the posterior."""

    @abstractmethod
    def spectrum(self, state: State, blocks: Int[Array, " rows"]) -> Complex[Array, "... 3 3"]:
        """C of each row, or (1, 3, 3) for all. `blocks` gives each row's subband: 0 is the source's band, if any."""

    @abstractmethod
    def draw(self, key: Array, state: State, rows: Complex[Array, "rows 3"], blocks: Array, remainder: Array) -> State:
        """A step that leaves the state's conditional invariant, given the residual `rows`.

        A model of your own has a row for each bin, and so no use for `remainder`, the scatter that compression leaves.
        """

    def log_marginal(self, rows: Complex[Array, "rows 3"], blocks: Array, remainder: Array) -> Float[Array, ""]:
        """The log-likelihood with the state integrated out, up to a constant. Only `marginalise` needs it."""
        raise InputError(
            "the covariance regression has no closed-form integral, nor has a noise model without log_marginal; use "
            'Model(covariance="full") or "diagonal", or sample with nuts_within_gibbs'
        )

    def whiten(self, state: State, blocks: Int[Array, " rows"]) -> tuple[Complex[Array, "... 3 3"], Array | None]:
        """The whitener of each row, or one for all, and what to add to the rows first."""
        return whitener3(jnp.asarray(self.spectrum(state, blocks), complex)), None

    def remainder_misfit(self, state: State, remainder: Complex[Array, "blocks 3 3"]) -> Float[Array, ""]:
        """Σ e† C⁻¹ e of what the rows leave out."""
        return jnp.zeros(())

    def log_likelihoods(
        self,
        state: State,
        rows: Complex[Array, "rows 3"],
        blocks: Array,
        remainder: Array,
        counts: Float[Array, " blocks"],
    ) -> Float[Array, " blocks"]:
        """That of each subband, which has `counts` independent bins."""
        whiteners, shift = self.whiten(state, blocks)
        white = matvec(whiteners, rows if shift is None else rows + shift)
        volumes = jnp.broadcast_to(2 * jnp.log(jnp.einsum("fss->fs", whiteners).real).sum(1), len(rows))
        misfit, volume, bins = (
            jax.ops.segment_sum(each, blocks, len(counts))
            for each in (jnp.sum(jnp.abs(white) ** 2, 1), volumes, jnp.ones(len(rows)))
        )
        return counts * (volume / bins - 3 * np.log(np.pi)) - misfit

    def stored_bins(self, blocks: np.ndarray) -> np.ndarray:
        """The bins whose C is stored with each draw, given each bin's subband: five, from the first to the last."""
        return np.arange(5) * (len(blocks) - 1) // 4

    def stored(self, state: State, blocks: Int[Array, " rows"]) -> Complex[Array, "stored 3 3"]:
        """C at the `stored_bins`."""
        spectrum = jnp.broadcast_to(jnp.asarray(self.spectrum(state, blocks), complex), (len(blocks), 3, 3))
        return spectrum[self.stored_bins(np.zeros(len(blocks), int))]

    def reported(self, state: State) -> State:
        """What a fit's draws hold of the state, beside the `stored` C."""
        return {}
