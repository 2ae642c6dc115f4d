"""Nominal noise curves, as one-sided PSDs of fractional frequency."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.instrument.beatnotes import reduce_beatnotes
from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.links import ADJACENT, EMITTER, RECEIVER, SPEED_OF_LIGHT
from pci_jax.linalg.fused import columns, pack, sinc
from pci_jax.linalg.planar import Planar
from pci_jax.linalg.precision import refuse_rounding

LASER_FREQUENCY = 281_759e9
LASER_ASD = 28.2


class NoiseLevels(NamedTuple):
    """Amplitude spectral densities of the secondary noise. The defaults are the paper's.

    The paper gives every link a noise of its own: `factors` (α, in link order) × (`readout` + `acceleration`).
    The other fields belong to the split interferometers of a real bench, and correlate the links.
    """

    readout: float = 15e-12
    """Science interferometer, m/√Hz."""
    acceleration: float = 3e-15
    """Acceleration noise of one link alone, m/s²/√Hz."""
    factors: tuple[float, ...] = (1.0,) * 6
    """α, which multiplies each link's own PSD."""
    test_mass: float = 0.0
    """Acceleration noise of one test mass, which both links of its arm see, m/s²/√Hz."""
    test_mass_readout: float = 0.0
    """Test-mass interferometer, m/√Hz."""
    reference_readout: float = 0.0
    """Reference interferometer, m/√Hz."""
    backlink: float = 0.0
    """The fibre between a spacecraft's two benches, m/√Hz."""
    angle: float = 0.0
    """Readout noise of each of a bench's two angles, rad/√Hz."""
    step: float = 0.0
    """If not 0, displacements became frequencies by a central difference over ± so many seconds, as in lisainstrument."""
    modulation: float = 0.0
    """Noise of the clock's tone on each first bench, in 1/√Hz at 1 Hz. Removing the clock noise leaves it in its place."""
    beatnote_products: tuple[float, ...] = ()
    """The mean 12 × 12 products of `Measurement.beatnotes`, which scale that. `remove_clock_noise` sets them."""


def laser_psd(frequencies: ArrayLike) -> Float[Array, "..."]:
    """The paper's white laser noise: a one-sided PSD of fractional frequency, 1/Hz.

    Args:
        frequencies: Hz, of any shape.
    """
    refuse_rounding(frequencies)
    return jnp.full(jnp.shape(frequencies), (LASER_ASD / LASER_FREQUENCY) ** 2)


def acceleration_psd(frequencies: ArrayLike, asd: ArrayLike, step: ArrayLike = 0.0) -> Float[Array, "..."]:
    """Test-mass noise of level `asd` in m/s²/√Hz, with knees at 0.4 mHz and 8 mHz."""
    f = jnp.asarray(frequencies)
    rising = (f / 8e-3) ** 4 * _difference_gain(f, step)
    return (jnp.asarray(asd) / (2 * jnp.pi * f * SPEED_OF_LIGHT)) ** 2 * (1 + (4e-4 / f) ** 2) * (1 + rising)


def readout_psd(frequencies: ArrayLike, asd: ArrayLike, step: ArrayLike = 0.0) -> Float[Array, "..."]:
    """Optical metrology noise of level `asd` in m/√Hz, with a knee at 2 mHz."""
    f = jnp.asarray(frequencies)
    return (jnp.asarray(asd) * 2 * jnp.pi * f / SPEED_OF_LIGHT) ** 2 * (_difference_gain(f, step) + (2e-3 / f) ** 4)


def _difference_gain(frequencies: Array, step: ArrayLike) -> Array:
    """The power of a central difference over that of the derivative."""
    return sinc(2 * frequencies * step) ** 2


def independent_psd(frequencies: ArrayLike, levels: NoiseLevels) -> Float[Array, "bins 6"]:
    """The noise that each link has to itself: all of it, in the paper's model."""
    total = readout_psd(frequencies, levels.readout, levels.step) + acceleration_psd(
        frequencies, levels.acceleration, levels.step
    )
    return total[:, None] * jnp.asarray(levels.factors)[None]


def link_psd(frequencies: ArrayLike, delays: ArrayLike, levels: NoiseLevels) -> Complex[Array, "bins 6 6"]:
    """S, the one-sided spectral matrix of the six links' secondary noise in fractional frequency, 1/Hz.

    Args:
        frequencies: (bins,) Hz.
        delays: (6,) seconds, in link order.
        levels: The noises' amplitudes.
    """
    entries = link_psd_entries(frequencies, columns(delay_phasors(frequencies, delays)), levels)
    return pack([entry.join() for entry in entries]).reshape(-1, 6, 6)


def link_psd_entries(frequencies: ArrayLike, phasors: list[Planar], levels: NoiseLevels) -> list[Planar]:
    """The 36 entries of `link_psd`, row by row, from the six links' `delay_phasors`."""
    none, each = np.zeros((6, 6)), np.eye(6)
    # Each source, as it appears in the test-mass and in the reference interferometer of every bench.
    sources = (
        (acceleration_psd(frequencies, levels.test_mass, levels.step), -2 * each, none),
        (readout_psd(frequencies, levels.test_mass_readout, levels.step), each, none),
        (readout_psd(frequencies, levels.reference_readout, levels.step), none, each),
        (readout_psd(frequencies, levels.backlink, levels.step), each[:, ADJACENT], each[:, ADJACENT]),
    )
    own = independent_psd(frequencies, levels)
    zero = jnp.zeros(len(own))
    entries = [Planar(own[:, i] if i == j else zero, zero) for i, j in np.ndindex(6, 6)]
    turns = [[Planar(zero + 1, zero)] * 6, phasors]
    for psd, test_mass, reference in sources:
        parts = np.array(reduce_beatnotes(none, test_mass, reference))
        overlaps = np.einsum("psi,qsj->pqij", parts, parts)
        for p, q, i, j in np.argwhere(overlaps):
            entries[6 * i + j] += turns[p][i] * turns[q][j].conj() * (psd * float(overlaps[p, q, i, j]))
    if len(levels.beatnote_products):
        psd, clocks = levels.modulation**2 * jnp.cbrt(jnp.asarray(frequencies)) ** 2, np.array(RECEIVER + EMITTER)
        for a, b in np.argwhere(np.equal.outer(clocks, clocks)):
            (p, i), (q, j) = divmod(a, 6), divmod(b, 6)
            entries[6 * i + j] += turns[p][i] * turns[q][j].conj() * (psd * levels.beatnote_products[12 * a + b])
    return entries
