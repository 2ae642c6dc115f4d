"""How three laser noises enter six links, and the combinations of links that they leave alone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.instrument.delays import checked_grid, delay_phasors
from pci_jax.instrument.links import ALL_LINKS, EMITTER, RECEIVER, LinkSet
from pci_jax.linalg.fused import columns, stored
from pci_jax.linalg.ldl import Factors, factorise
from pci_jax.linalg.planar import Planar, split, total
from pci_jax.linalg.small import dagger, matmul, whitener3


def mixing_matrix(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6 3"]:
    """M, which maps the three laser noises to the links: y_ij = D_ij p_j − p_i.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    lasers = np.eye(3)[None]
    return delay_phasors(frequencies, delays)[:, :, None] * lasers[:, EMITTER] - lasers[:, RECEIVER]


def laser_gram(phasors: Complex[Array, "6 bins"], ridge: Float[Array, " bins"], used: LinkSet = ALL_LINKS) -> Factors:
    """M† M + ridge over the links that are `used`, from the links' phasors D."""
    turns = columns(phasors.T)

    def entry(i: int, j: int) -> Planar:
        if i == j:
            return split(sum(i in (RECEIVER[k], EMITTER[k]) for k in used) + ridge)
        arm = [turns[k] if RECEIVER[k] == i else turns[k].conj() for k in used if {RECEIVER[k], EMITTER[k]} == {i, j}]
        return -total(arm) if arm else split(0 * ridge)

    return factorise(entry)


def fit_lasers(
    phasors: Complex[Array, "6 bins"],
    links: Complex[Array, "6 bins"],
    ridge: Float[Array, " bins"],
    used: LinkSet = ALL_LINKS,
) -> Complex[Array, "3 bins"]:
    """The least-squares lasers, (M† M + ridge)⁻¹ M† y over the links that are `used`, from the links' phasors D."""
    turns, y = columns(phasors.T), columns(links.T)

    def pull(laser: int) -> Planar:
        sent = [turns[k].conj() * y[k] for k in used if EMITTER[k] == laser]
        return total(sent + [-y[k] for k in used if RECEIVER[k] == laser])

    return stored(laser_gram(phasors, ridge, used).solve([pull(laser) for laser in range(3)])).T


def null_basis(frequencies: ArrayLike, delays: ArrayLike) -> Complex[Array, "bins 6 3"]:
    """V, with orthonormal columns and M† V = 0, smooth in frequency and in the delays.

    Links 21 and 31 eliminate lasers 2 and 3 from the other four, which leaves four loops that see laser 1 alone.
    Up to a known phase, loop k sees it with the real weight s_k = sin(π f × its path difference). Multiplying the
    unit vector s by the quaternions i, j and k gives three vectors orthogonal to it without any choice of pivot, so
    the basis has no holes and no jumps.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
    """
    frequencies, delays = checked_grid(frequencies, delays)
    t12, t23, t31, t13, t32, t21 = delays
    paths = jnp.stack([t12 + t21, t13 + t31, t23 + t31 - t21, t32 + t21 - t31])
    spans = jnp.stack([t12 + t21, t13 + t31, t23 + t31 + t21, t32 + t21 + t31])
    angle = jnp.pi * frequencies[:, None]
    weights = jnp.where(angle == 0, paths[None], jnp.sin(angle * paths[None]))
    a, b, c, d = (weights / jnp.linalg.norm(weights, axis=1, keepdims=True)).T
    frame = jnp.stack([jnp.stack(row, -1) for row in ([-b, a, -d, c], [-c, d, a, -b], [-d, -c, b, a])], -2)
    w12, w13, w23, w32 = jnp.moveaxis(frame * jnp.exp(1j * angle * spans[None])[:, None, :], -1, 0)
    d12, d23, _, d13, d32, _ = delay_phasors(frequencies, delays).T[:, :, None]
    rows = jnp.stack([w12, w23, w13 * d13 + w23 * d23 - w32, w13, w32, w12 * d12 + w32 * d32 - w23], -1)
    return dagger(matmul(whitener3(matmul(rows, dagger(rows))), rows))
