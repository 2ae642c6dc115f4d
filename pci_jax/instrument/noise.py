"""Nominal noise curves, as one-sided PSDs of fractional frequency."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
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
_READOUT_KNEE, _ACCELERATION_KNEES = 2e-3, (4e-4, 8e-3, 0.0)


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
    readout_knee: float = _READOUT_KNEE
    """Hz. Below it, the displacement noise of the three interferometers rises as 1/f² in amplitude."""
    backlink_knee: float = _READOUT_KNEE
    """The same for the backlink."""
    acceleration_knees: tuple[float, float, float] = _ACCELERATION_KNEES
    """Hz: a, b and c in the shape (1 + a²/f²) (1 + f⁴/b⁴) (1 + c⁴/f⁴) of both acceleration noises' power."""
    gains: np.ndarray | tuple[()] = ()
    """(points, 10), for shapes that the knees cannot give: increasing frequencies in Hz, and factors on the power of
    each link's own noise, of the test masses and their readout, of the reference readout and of the backlink."""


def laser_psd(frequencies: ArrayLike) -> Float[Array, "..."]:
    """The paper's white laser noise: a one-sided PSD of fractional frequency, 1/Hz.

    Args:
        frequencies: Hz, of any shape.
    """
    refuse_rounding(frequencies)
    return jnp.full(jnp.shape(frequencies), (LASER_ASD / LASER_FREQUENCY) ** 2)


def acceleration_psd(
    frequencies: ArrayLike, asd: ArrayLike, step: ArrayLike = 0.0, knees: Sequence[ArrayLike] = _ACCELERATION_KNEES
) -> Float[Array, "..."]:
    """Test-mass noise of level `asd` in m/s²/√Hz, with `NoiseLevels.acceleration_knees`."""
    f, (low, high, relaxation) = jnp.asarray(frequencies), knees
    shape = (1 + (low / f) ** 2) * (1 + (f / high) ** 4 * _difference_gain(f, step)) * (1 + (relaxation / f) ** 4)
    return (jnp.asarray(asd) / (2 * jnp.pi * f * SPEED_OF_LIGHT)) ** 2 * shape


def readout_psd(
    frequencies: ArrayLike, asd: ArrayLike, step: ArrayLike = 0.0, knee: ArrayLike = _READOUT_KNEE
) -> Float[Array, "..."]:
    """Optical metrology noise of level `asd` in m/√Hz, with a knee in Hz."""
    f = jnp.asarray(frequencies)
    return (jnp.asarray(asd) * 2 * jnp.pi * f / SPEED_OF_LIGHT) ** 2 * (_difference_gain(f, step) + (knee / f) ** 4)


def _difference_gain(frequencies: Array, step: ArrayLike) -> Array:
    """The power of a central difference over that of the derivative."""
    return sinc(2 * frequencies * step) ** 2


def _gains(frequencies: ArrayLike, table: Any) -> Array:
    """(bins, 9): `NoiseLevels.gains` between its points, and its first and last rows beyond them."""
    table, position = jnp.asarray(table), jnp.log(jnp.asarray(frequencies))
    return jax.vmap(jnp.interp, (None, None, 1), 1)(position, jnp.log(table[:, 0]), table[:, 1:])


def independent_psd(frequencies: ArrayLike, levels: NoiseLevels) -> Float[Array, "bins 6"]:
    """The noise that each link has to itself: all of it, in the paper's model."""
    total = readout_psd(frequencies, levels.readout, levels.step, levels.readout_knee)
    total += acceleration_psd(frequencies, levels.acceleration, levels.step, levels.acceleration_knees)
    own = total[:, None] * jnp.asarray(levels.factors)[None]
    return own * _gains(frequencies, levels.gains)[:, :6] if len(levels.gains) else own


def bench_psds(frequencies: ArrayLike, levels: NoiseLevels) -> list[Float[Array, " bins"]]:
    """The noises that every bench has: test mass, test-mass readout, reference readout and backlink."""
    psds = [
        acceleration_psd(frequencies, levels.test_mass, levels.step, levels.acceleration_knees),
        readout_psd(frequencies, levels.test_mass_readout, levels.step, levels.readout_knee),
        readout_psd(frequencies, levels.reference_readout, levels.step, levels.readout_knee),
        readout_psd(frequencies, levels.backlink, levels.step, levels.backlink_knee),
    ]
    if not len(levels.gains):
        return psds
    gains = _gains(frequencies, levels.gains)
    return [psd * gains[:, column] for psd, column in zip(psds, (6, 6, 7, 8), strict=True)]


def bench_paths() -> np.ndarray:
    """(4, 2, 6, 6): how each of the `bench_psds` enters, by part (`links` or `delayed`), bench and link."""
    none, each = np.zeros((6, 6)), np.eye(6)
    # As it appears in the test-mass and in the reference interferometer of every bench.
    seen = ((-2 * each, none), (each, none), (none, each), (each[:, ADJACENT], each[:, ADJACENT]))
    return np.array([reduce_beatnotes(none, test_mass, reference) for test_mass, reference in seen])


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
    own = independent_psd(frequencies, levels)
    zero = jnp.zeros(len(own))
    entries = [Planar(own[:, i] if i == j else zero, zero) for i, j in np.ndindex(6, 6)]
    turns = [[Planar(zero + 1, zero)] * 6, phasors]
    for psd, parts in zip(bench_psds(frequencies, levels), bench_paths(), strict=True):
        overlaps = np.einsum("psi,qsj->pqij", parts, parts)
        for p, q, i, j in np.argwhere(overlaps):
            entries[6 * i + j] += turns[p][i] * turns[q][j].conj() * (psd * float(overlaps[p, q, i, j]))
    if len(levels.beatnote_products):
        psd, clocks = levels.modulation**2 * jnp.cbrt(jnp.asarray(frequencies)) ** 2, np.array(RECEIVER + EMITTER)
        for a, b in np.argwhere(np.equal.outer(clocks, clocks)):
            (p, i), (q, j) = divmod(a, 6), divmod(b, 6)
            entries[6 * i + j] += turns[p][i] * turns[q][j].conj() * (psd * levels.beatnote_products[12 * a + b])
    return entries
