"""A known binary's eight priors as tables, so that binaries with any mix of priors share one compiled step.

A *point* has the fields of `Binary`, but for some changes that straighten the posterior. The chirp is stretched by asinh,
which tames its prior's long tails. Where the defaults apply, the amplitude is scaled by the inclination's share of the SNR,
and the polarisation and the phase give way to the mean phases of the two circular polarisations over the record.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from pci_jax.errors import InputError
from pci_jax.sources.binary import Binary, chirp_rate
from pci_jax.sources.priors import HEAVY_MASS, USUAL_MASS, extent, support_range

REQUIRED = ("f0", "ecliptic_latitude", "ecliptic_longitude")
_RANGES = {"ecliptic_latitude": (-np.pi / 2, np.pi / 2), "amplitude": (0.0, math.inf), "inclination": (0.0, np.pi)}
_PERIODS = {"ecliptic_longitude": 2 * np.pi, "polarisation": np.pi, "phase": 2 * np.pi}
_KNOTS, _REACH = 257, 12.0
"""A table ends so many half-widths from its prior's centre, which is 8σ of a Gaussian."""
_QUARTILE, _DOPPLER = 0.6745, 1e-4
_LINEAR = 1e3
"""A width for which a table's steps are even in the parameter itself."""
_MOST_DRIFT = 6.0
_HEAVIEST = 1.4
"""The chirp mass at which the default prior on fdot ends, in solar masses."""
_CIRCULAR = np.array([[0.25, 0.25], [-0.5, 0.5]])


class Table(NamedTuple):
    """Log-densities at even steps of asinh((x − centre) / width). Every field has a first axis of eight."""

    centre: Any
    width: Any
    low: Any
    high: Any
    """Equal to `low` for a parameter that is fixed."""
    period: Any
    """Of an angle that is uniform, and else 0."""
    logs: Any


class KnownPrior(NamedTuple):
    """A pytree."""

    table: Table
    scaled: Any
    """1 if the point's amplitude is scaled, and else 0."""
    angles: Float[Any, "2 2"]
    """From the point's last two entries to the polarisation and the phase."""
    origin: Float[Any, " 3"]
    """The centres of the priors on f0 and fdot, and the latter's half-width."""
    lag: Float[Any, " 2"]
    """What departures from those two add to the mean phase, if the point's angles are mean phases."""

    @classmethod
    def of(cls, given: Mapping[str, Any], duration: float, loudest: float) -> "KnownPrior":
        """For a record of `duration` seconds. The default prior on the amplitude ends at `loudest`."""
        f0, circular = centre_of(given["f0"]), not {"polarisation", "phase"} & given.keys()
        usual, spread, fastest = chirp_rate(f0, USUAL_MASS), chirp_rate(f0, HEAVY_MASS), fastest_chirp(f0, duration)
        turn = _row(np.pi, np.pi, 0, 2 * np.pi, np.zeros_like, 2 * np.pi)
        defaults = {
            "fdot": _row(usual, spread, -fastest, fastest, lambda x: -np.log1p(((x - usual) / spread) ** 2)),
            "amplitude": _row(0, loudest, 0, loudest, np.zeros_like),
            "inclination": _row(np.pi / 2, np.pi, 0, np.pi, lambda x: np.log(np.sin(x) + 1e-3)),
            "polarisation": turn if circular else _row(np.pi / 2, np.pi, 0, np.pi, np.zeros_like, np.pi),
            "phase": turn,
        }
        rows = [_given_row(name, given[name]) if name in given else defaults[name] for name in Binary._fields]
        centre, width, *ends, _, logs = rows[1]
        first, last = np.arcsinh((np.array(ends) - centre) / width)
        rows[1] = _row(0, _LINEAR, first, last, lambda stretched: logs + np.log(np.cosh(stretched)))
        table, scaled = Table(*map(np.array, zip(*rows, strict=True))), np.array(float("amplitude" not in given))
        lag = np.pi * np.array([duration, duration**2 / 3]) * ("phase" not in given)
        return cls(table, scaled, _CIRCULAR if circular else np.eye(2), np.array([f0, centre, width]), lag)

    @property
    def centre(self) -> Float[np.ndarray, " 4"]:
        """Of the priors on f0, fdot and the sky."""
        return np.concatenate([self.origin[:2], self.table.centre[2:4]])

    @property
    def free(self) -> np.ndarray:
        """Which of a point's entries move."""
        return np.asarray(self.table.high > self.table.low)

    def binary(self, point: Float[Array, " 8"]) -> Binary:
        """In physical terms."""
        change, (polarisation, phase) = self.origin[2] * jnp.sinh(point[1]), self.angles @ point[6:]
        phase += self.lag[0] * (point[0] - self.origin[0]) + self.lag[1] * change
        amplitude = point[4] / self._share(point)
        return Binary(point[0], self.origin[1] + change, point[2], point[3], amplitude, point[5], polarisation, phase)

    def wrapped(self, point: Float[Array, " 8"]) -> Float[Array, " 8"]:
        """With its uniform angles inside their ranges."""
        period = self.table.period
        return jnp.where(period > 0, point % jnp.where(period > 0, period, 1), point)

    def log_density(self, point: Float[Array, " 8"]) -> Float[Array, ""]:
        """Of a `wrapped` point, up to a constant."""
        centre, width, low, high, _, logs = self.table
        place, first, last = jnp.arcsinh((jnp.stack([point, low, high]) - centre[None]) / width[None])
        place = jnp.clip((place - first) / jnp.where(high > low, last - first, 1), 0, 1) * (_KNOTS - 1)
        knot = jnp.minimum(place.astype(int), _KNOTS - 2)
        below, above = logs[np.arange(8), knot], logs[np.arange(8), knot + 1]
        total = jnp.sum(below + (place - knot) * (above - below)) - jnp.log(self._share(point))
        return jnp.where(jnp.all((point >= low) & (point <= high)), total, -jnp.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count 8"]:
        """Points from the tables alone."""
        columns = []
        for centre, width, low, high, _, logs in zip(*self.table, strict=True):
            x, density = _knots(centre, width, low, high), np.exp(logs)
            mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(x)))
            columns.append(np.interp(rng.random(count) * mass[-1], mass, x))
        return np.column_stack(columns)

    def _share(self, point: Array) -> Array:
        cos = jnp.cos(point[5])
        return jnp.sqrt(1 + self.scaled * (6 * cos**2 + cos**4))


def checked_binary(name: str, given: Any) -> dict[str, Any]:
    """A known binary's parameters as floats and scalar distributions, or an error that names the fault."""
    given = given._asdict() if isinstance(given, Binary) else given
    if not isinstance(given, Mapping) or not set(REQUIRED) <= given.keys() <= set(Binary._fields):
        raise InputError(
            f"the binary {name!r} has {', '.join(given) if isinstance(given, Mapping) else repr(given)}, but needs "
            f"{', '.join(REQUIRED)}, and may have the other fields of Binary"
        )
    checked = {}
    for key, value in given.items():
        number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu" and np.isfinite(value)
        if not (number or (isinstance(value, Distribution) and not value.shape())):
            raise InputError(
                f"the binary {name!r} has {key} = {value!r}, but a number or a scalar NumPyro distribution is needed"
            )
        checked[key] = float(value) if number else value
        low, high = _RANGES.get(key, (0.0, 1.0) if key == "f0" else (-4 * np.pi, 4 * np.pi))
        if not low - 1e-3 * (key == "ecliptic_latitude") <= (centre := centre_of(checked[key])) <= high + 1e-3:
            raise InputError(
                f"the binary {name!r} has {key} = {centre:g}, outside {low:.4g} to {high:.4g}; frequencies are in Hz and "
                "angles in radians, unless a table's header says otherwise, as in f0 [mHz] or inclination [deg]"
            )
    return checked


def fastest_chirp(f0: float, duration: float) -> float:
    """Where the default prior on fdot ends. That is at least as far as the record resolves, and needs no search."""
    return float(np.clip(chirp_rate(f0, _HEAVIEST), 1 / duration**2, _MOST_DRIFT / duration**2))


def departure(given: Mapping[str, Any], duration: float) -> float:
    """By how many bins the priors let a binary's frequency move, at 4σ."""
    f0, sky = centre_of(given["f0"]), _width_of(given["ecliptic_latitude"]) + _width_of(given["ecliptic_longitude"])
    chirp = 4 * _width_of(given["fdot"]) if "fdot" in given else fastest_chirp(f0, duration)
    return (4 * (_width_of(given["f0"]) + _DOPPLER * f0 * sky) + chirp * duration) * duration


def centre_of(prior: Any) -> float:
    """A number, or a distribution's median."""
    return _spread(prior)[0]


def _width_of(prior: Any) -> float:
    """0 for a number, and else the σ of a Gaussian with the same quartiles."""
    return 0.0 if isinstance(prior, float) else _spread(prior)[1] / _QUARTILE


def _spread(prior: Any) -> tuple[float, float, float, float]:
    """Its centre and half-width, and a range that holds it."""
    if isinstance(prior, float):
        return prior, 1.0, prior, prior
    if type(prior) is Normal:
        centre, width = float(prior.loc), _QUARTILE * float(prior.scale)
        return centre, width, centre - _REACH * width, centre + _REACH * width
    centre, width, low, high = extent(prior)
    bounds = support_range(prior)
    return (
        centre,
        width,
        max(min(low, centre - _REACH * width), bounds[0]),
        min(max(high, centre + _REACH * width), bounds[1]),
    )


def _given_row(name: str, prior: Any) -> tuple[Any, ...]:
    centre, width, low, high = _spread(prior)
    if isinstance(prior, float):
        return _row(centre, width, low, high, np.zeros_like)
    half = _PERIODS.get(name, math.inf) / 2
    least, most = _RANGES.get(name, (centre - half, centre + half))
    low, high = max(low, least), min(high, most)
    inside = low + 1e-9 * (high - low), high - 1e-9 * (high - low)
    return _row(centre, width, low, high, lambda x: np.asarray(prior.log_prob(x.clip(*inside))))


def _row(
    centre: float, width: float, low: float, high: float, log_density: Any, period: float = 0.0
) -> tuple[Any, ...]:
    logs = log_density(_knots(centre, width, low, high))
    return *map(float, (centre, width, low, high, period)), np.maximum(logs - logs.max(), -1e3)


def _knots(centre: float, width: float, low: float, high: float) -> np.ndarray:
    first, last = np.arcsinh((np.array([low, high]) - centre) / width)
    return np.clip(centre + width * np.sinh(np.linspace(first, last, _KNOTS)), low, high)
