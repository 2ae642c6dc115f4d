"""A step for one binary of a catalogue."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.binaries.conditional import BinaryConditional
from pci_jax.blocks.binaries.proposal import Proposal
from pci_jax.linalg.small import matvec
from pci_jax.samplers.tries import Tries
from pci_jax.sources.amplitudes import draw_amplitudes, draw_log_variances, typical_log_variances


class BinaryState(NamedTuple):
    """Where one binary is."""

    offsets: Float[Array, " 4"]
    latent: Float[Array, " 2"]
    """As for `following_evidence`."""
    amplitudes: Complex[Array, " 2"]
    rows: Complex[Array, "rows 3"]
    """Its signal along its window's span."""


def binary_step(key: Array, state: BinaryState, target: BinaryConditional, proposal: Proposal) -> BinaryState:
    """Choose among `Tries`, then draw the amplitudes."""
    keys, coordinates = jax.random.split(key, 4), target.signal.coordinates
    tries = Tries.of(keys[0], state.offsets, coordinates, proposal)
    fits = jax.vmap(target.fit)(tries.offsets)
    heights = jax.vmap(target.log_likelihood, (0, None))(fits, state.latent) + jax.vmap(target.log_prior)(tries.offsets)
    chosen = tries.choose(keys[3], heights)
    offsets, fit = jax.tree.map(lambda each: each[chosen], (tries.offsets, fits))
    latent, variances = state.latent, None
    if coordinates.amplitude_prior == "isotropic":
        variances = draw_log_variances(keys[1], fit, typical_log_variances(fit) + latent, (0, 1))
        latent = variances - typical_log_variances(fit)
    amplitudes = draw_amplitudes(keys[2], fit, variances)
    return BinaryState(offsets, latent, amplitudes, matvec(target.signal.templates(offsets), amplitudes[None]))
