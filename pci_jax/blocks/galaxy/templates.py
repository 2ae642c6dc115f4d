"""A binary in a window of a few dozen bins, as a short series in time.

These templates are good to a part in a thousand, but for the tails that leave the window. That is enough, since they only
make a binary's departures from a reference, which is subtracted exactly. They are computed in float32, with time on the
last axis, so that a CPU's vector units are full.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from pci_jax.blocks.galaxy.population import CHIRP, FREQUENCY, SKY, Population
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits, interpolate
from pci_jax.linalg.fused import cis_pi, materialise
from pci_jax.linalg.planar import Planar, split, total
from pci_jax.linalg.pytree import pytree
from pci_jax.sources.binary import Binary, circular_amplitudes, physical_amplitudes
from pci_jax.sources.sky import direction, sky_angles

UNIT = 1e-22
"""The strain in which amplitudes count."""
LINK_ORDER = np.array([[0, 1, 2], [5, 4, 3]])
"""The links that each spacecraft receives from the next one, and their opposites."""


class Cell(NamedTuple):
    """A stretch of frequency, and the window in which its binaries are computed. Frequencies count in bins."""

    first: Int[Any, "*batch"]
    """The window's first bin. It is even, so that a binary's amplitudes are the same in any window."""
    bounds: Float[Any, "*batch 2"]
    projection: Float[Any, "*batch 2 3 2 3 times"]
    """From links to streams, with the axes (real or imaginary, stream, direction, arm)."""
    floor: Float[Any, "*batch"]
    """The loudness of the faintest binaries."""
    log_rate: Float[Any, "*batch"]
    """Of their expected number in a bin."""

    def whitened(self, whitener: Any) -> "Cell":
        """For streams that are multiplied by a (3, 3) matrix."""
        a, b = (part.astype(np.float32)[..., None, None, None] for part in (whitener.real, whitener.imag))
        re, im = self.projection[0][None], self.projection[1][None]
        return self._replace(projection=jnp.stack([jnp.sum(a * re - b * im, 1), jnp.sum(a * im + b * re, 1)]))


class Sources(NamedTuple):
    """Binaries, or slots for them. An empty slot has no amplitude."""

    points: Float[Any, "*batch 7"]
    amplitudes: Complex[Any, "*batch 2"]

    @property
    def present(self) -> Any:
        return (self.amplitudes != 0).any(-1)


@pytree
class Track:
    """The constellation at a window's times, in light seconds, and the population that it listens to."""

    population: Population
    duration: float | Array
    middle: float | Array
    """Seconds from the binaries' epoch to the middle of the record."""
    times: Float[Any, " times"]
    """From −1/2 to 1/2."""
    line: Float[Any, "2 3"]
    """The straight line that is nearest to the centre's path: its middle, and its length."""
    bend: Float[Any, "3 times"]
    """The centre's departure from that line."""
    corners: Float[Any, "3 3 times"]
    """By axis and spacecraft, from the centre."""
    arms: Float[Any, "3 3 times"]
    """Unit vectors, by axis and arm."""
    light_times: Float[Any, "2 3 times"]

    @classmethod
    def of(cls, population: Population, record: Measurement, orbits: Orbits, count: int) -> "Track":
        """For windows of `count` bins."""
        duration, x = len(record.links) * record.dt, (np.arange(count) + 0.5) / count - 0.5
        middle = duration / 2 - record.time_lag
        times = record.t0 + middle + duration * x
        places = interpolate(orbits, orbits.positions, times, np) / SPEED_OF_LIGHT
        centre, beams = places.mean(1), places - np.roll(places, -1, 1)
        line = np.polynomial.polynomial.polyfit(x, centre, 1)
        tables = (
            (centre - line[0] - x[:, None] * line[1]).T,
            (places - centre[:, None]).T,
            (beams / np.linalg.norm(beams, axis=2, keepdims=True)).T,
            interpolate(orbits, orbits.light_times, times, np).T[LINK_ORDER],
        )
        return cls(population, duration, middle, x.astype(np.float32), line, *(t.astype(np.float32) for t in tables))

    def templates(self, cell: Cell, point: Float[Array, " some"]) -> Float[Array, "2 2 3 times"]:
        """The streams for a unit of each circular amplitude, with the axes (hand, real or imaginary, stream)."""
        toward, fdot, frequency = self._place(point)
        x, chirp = self.times, (fdot * self.duration**2).astype(np.float32)
        turns = (point[FREQUENCY] - cell.first).astype(np.float32) * x + chirp * (x * x - np.float32(1 / 12)) / 2
        carrier = cis_pi(2 * (turns + _along(self.bend, frequency * toward)))
        return self._antenna(cell, toward, _kept(carrier))

    def signal(self, cell: Cell, source: Sources) -> Complex[Array, "3 times"]:
        """One binary's streams."""
        return combined(self.templates(cell, source.points), source.amplitudes)

    def binary(self, source: Sources) -> Binary:
        """One binary's physical parameters."""
        toward, fdot, frequency = self._place(source.points)
        amplitudes = source.amplitudes * UNIT * cis_pi(-2 * self._turns(source.points)).join()
        return Binary(frequency - fdot * self.middle, fdot, *sky_angles(toward), *physical_amplitudes(amplitudes))

    def source(self, binary: Binary) -> Sources:
        """The inverse of `binary`. The loudness and the tilt are those that suit the amplitudes."""
        toward = direction(binary.ecliptic_latitude, binary.ecliptic_longitude)
        cycles = (binary.f0 + binary.fdot * self.middle) * (self.duration + toward @ self.line[1])
        cycles += binary.fdot * self.duration * (toward @ self.line[0])
        centre, width = self.population.chirp_scale(cycles / self.duration)
        powers = jnp.abs(amplitudes := circular_amplitudes(binary) / UNIT) ** 2
        hands = jnp.log(powers.sum()) / 2, jnp.log(powers[0] / powers[1]) / 8
        point = jnp.array([cycles, jnp.arcsinh((binary.fdot - centre) / width), *toward, *hands])
        return Sources(point, amplitudes * cis_pi(2 * self._turns(point)).join())

    def _turns(self, point: Array) -> Array:
        """From the binaries' epoch to the windows' origin of phase."""
        toward, fdot, frequency = self._place(point)
        turns = (frequency - fdot * self.middle / 2) * self.middle + frequency * toward @ self.line[0]
        return turns + fdot * self.duration**2 / 24

    def _place(self, point: Array) -> tuple[Array, Array, Array]:
        """The direction, fdot, and the frequency at the barycentre at mid-record."""
        toward = point[SKY] / jnp.linalg.norm(point[SKY])
        fdot = self.population.fdot(point[FREQUENCY] / self.duration, point[CHIRP])
        cycles = point[FREQUENCY] - fdot * self.duration * jnp.sum(toward * self.line[0])
        return toward, fdot, cycles / (self.duration + jnp.sum(toward * self.line[1]))

    def _antenna(self, cell: Cell, toward: Array, carrier: Planar) -> Array:
        """A link measures the difference of the wave's phasors at its two ends, times a pattern that is its arm's."""
        frequency = (cell.first + len(self.times) / 2) / self.duration
        east = jnp.stack([toward[1], -toward[0], 0 * toward[0]]) / jnp.hypot(toward[0], toward[1])
        axes = materialise(jnp.stack([toward, east, jnp.cross(east, toward)]))
        cosine, across = -_along(self.arms, axes[0]), Planar(_along(self.arms, axes[1]), _along(self.arms, axes[2]))
        pattern = across * across * (1 / (across.power() + 1e-12))
        here = _kept(cis_pi(2 * _along(self.corners, frequency * axes[0])))
        following = _kept(Planar(*(part[np.array([1, 2, 0])] for part in here)))
        delays = _kept(cis_pi(-2 * frequency.astype(np.float32) * self.light_times))
        forth = _kept((here - _at(delays, 0) * following) * (1 + cosine))
        back = _kept((following - _at(delays, 1) * here) * (1 - cosine))
        projection = Planar(*cell.projection)
        arms = _kept(_at(projection, np.s_[:, 0]) * _at(forth, None) + _at(projection, np.s_[:, 1]) * _at(back, None))
        pattern, signs = _kept(pattern), np.array([-1, 1], np.float32)[:, None, None]
        patterns = Planar(pattern.re[None], signs * pattern.im[None])  # type: ignore[arg-type]
        hands = _kept(total(_at(arms, np.s_[None, :, k]) * _at(patterns, np.s_[:, None, k]) for k in range(3)))
        # XLA would not vectorise a stack of the real and the imaginary part. The latter is the real part of −i times it.
        real, carrier = (np.arange(2) == 0)[None, :, None, None], _at(carrier, np.s_[None, None, None])
        turned = Planar(jnp.where(real, carrier.re, carrier.im), jnp.where(real, carrier.im, -carrier.re))
        return materialise((_at(hands, np.s_[:, None]) * turned).re)


def combined(templates: Float[Array, "2 2 3 times"], amplitudes: Complex[Array, " 2"]) -> Complex[Array, "3 times"]:
    """The streams of a binary with these templates."""
    return total(
        Planar(*hand) * Planar(size.real, size.imag) for hand, size in zip(templates, amplitudes, strict=True)
    ).join()


def inner_products(
    first: Float[Array, "some 2 3 times"], second: Float[Array, "others 2 3 times"]
) -> Complex[Array, "some others"]:
    """Of complex series, in float64, by one real product of matrices."""
    rows, columns = (planes.reshape(2 * len(planes), -1).astype(float) for planes in (first, second))
    real = (rows @ columns.T).reshape(len(first), 2, len(second), 2)
    return jax.lax.complex(real[:, 0, :, 0] + real[:, 1, :, 1], real[:, 0, :, 1] - real[:, 1, :, 0])


def own_products(templates: Float[Array, "2 2 3 times"], data: Complex[Array, "3 times"]) -> tuple[Array, Array, Array]:
    """In float64: both hands' powers, the left's product with the right, and each one's with the data."""
    hands = [Planar(*hand.astype(float)) for hand in templates]
    cross, pulls = hands[1].conj() * hands[0], [hand.conj() * split(data) for hand in hands]
    terms = (*(hand.power() for hand in hands), *cross, *pulls[0], *pulls[1])
    sums = jnp.stack([materialise(term[0] + term[1] + term[2]).sum() for term in terms])
    return sums[:2], jax.lax.complex(sums[2], sums[3]), jax.lax.complex(sums[4::2], sums[5::2])


def to_series(bins: Complex[Any, "*batch times 3"]) -> Complex[Any, "*batch 3 times"]:
    """A window's bins as a series at the `Track`'s times, in NumPy or JAX. The map is unitary."""
    xp = bins.__array_namespace__()
    return xp.fft.ifft(bins.mT * _half_step(bins.shape), norm="ortho")


def to_bins(series: Complex[Any, "*batch 3 times"]) -> Complex[Any, "*batch times 3"]:
    """The inverse of `to_series`."""
    xp = series.__array_namespace__()
    return (xp.fft.fft(series, norm="ortho") * _half_step(series.mT.shape).conj()).mT


def _half_step(shape: tuple[int, ...]) -> np.ndarray:
    return np.exp(1j * np.pi * np.arange(shape[-2]) / shape[-2]).reshape(*[1] * (len(shape) - 1), -1)


def _along(vectors: Array, axis: Array) -> Array:
    x, y, z = axis.astype(np.float32)
    return vectors[0] * x + vectors[1] * y + vectors[2] * z


def _kept(values: Planar) -> Planar:
    return Planar(*map(materialise, values))


def _at(values: Planar, index: Any) -> Planar:
    return Planar(values.re[index], values.im[index])
