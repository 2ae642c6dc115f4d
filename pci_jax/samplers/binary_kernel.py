"""A step for one binary of a catalogue, which jumps between its modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from pci_jax.linalg.small import matvec
from pci_jax.search.binaries.conditional import BinaryConditional
from pci_jax.search.binaries.proposal import Proposal
from pci_jax.sources.amplitudes import draw_amplitudes, draw_log_variances, typical_log_variances

_FAR, _NEAR = 8, 4
"""Proposals from the mixture, and around the present place."""


class BinaryState(NamedTuple):
    """Where one binary is."""

    offsets: Float[Array, " 4"]
    latent: Float[Array, " 2"]
    """As for `BinaryConditional.log_density`."""
    amplitudes: Complex[Array, " 2"]
    rows: Complex[Array, "rows 3"]
    """Its signal along its window's span."""


def binary_step(key: Array, state: BinaryState, target: BinaryConditional, proposal: Proposal) -> BinaryState:
    """Resample its place among itself and new proposals, twice, then draw its amplitudes.

    The first proposals are independent of the place, and weighted by the target over their density. The second lie
    around a point that lies around the place, which makes all of them exchangeable with it.
    """
    keys = jax.random.split(key, 7)

    def resampled(key: Array, present: Array, proposals: Array, corrected: bool) -> Array:
        places = jnp.vstack([present, proposals])
        weights = jax.vmap(lambda x: target.log_density(x, target.fit(x), state.latent))(places)
        weights -= jax.vmap(proposal.log_density)(places) if corrected else 0
        return places[jax.random.categorical(key, weights)]

    offsets = resampled(keys[0], state.offsets, proposal.draw(keys[1], _FAR), True)
    root = proposal.roots[jax.random.choice(keys[2], len(proposal.roots), p=jnp.exp(proposal.log_weights))]
    steps = matvec(root[None], jax.random.normal(keys[3], (_NEAR + 1, 4))) / 2**0.5
    offsets = resampled(keys[4], offsets, (offsets + steps[0])[None] + steps[1:], False)

    fit, latent = target.fit(offsets), state.latent
    if (variances := target.log_variances(fit, latent)) is not None:
        variances = draw_log_variances(keys[5], fit, variances, (0, 1))
        latent = variances - typical_log_variances(fit)
    amplitudes = draw_amplitudes(keys[6], fit, variances)
    return BinaryState(offsets, latent, amplitudes, matvec(target.signal.templates(offsets), amplitudes[None]))
