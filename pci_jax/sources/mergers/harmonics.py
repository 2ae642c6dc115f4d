"""Any waveform as a sum of harmonics, each of which is a pattern of the orientation times a strain that the rest fixes.

The waveform runs on the host, in one program of one shape, since a real one takes minutes to compile.

A merger's *intrinsic* coordinates are half the log of the mass ratio, half the spins' difference, the spin on which the
inspiral's phase depends most, the log of the chirp mass, and then any further parameters of the waveform.
"""

import functools
import hashlib
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial import chebyshev

from pci_jax.compilation.batches import over_batches
from pci_jax.compilation.traces import stored_trace
from pci_jax.errors import InputError
from pci_jax.sources.mergers import phenomd, phenomxhm
from pci_jax.sources.mergers.coordinates import MOST_SPIN, spin_weight
from pci_jax.sources.mergers.merger import Waveform
from pci_jax.sources.priors import Extent, extent

LEAST_RATIO = 1 / 50
RATIO, SPIN_DIFFERENCE, SPIN, LOG_CHIRP_MASS = range(4)
_XHM_SEAM = 0.05
"""The symmetric mass ratio below which IMRPhenomXHM builds its higher harmonics in another way."""
_BATCH, _POINTS = 32, 128
_ANGLES = 24
"""Chebyshev terms of a pattern in the inclination."""
_VIEW = {"distance_mpc": 1.0, "inclination": 1.0, "phase": 0.0}
"""From where a harmonic's strain is read."""
_SILENT = 1e-11
"""A harmonic that is this much weaker than the loudest is rounding."""

_log = logging.getLogger(__name__)


class Table(NamedTuple):
    """Harmonics on increasing frequencies, in a form that can be interpolated."""

    frequencies: Float[np.ndarray, " points"]
    amplitudes: Float[np.ndarray, "... harmonics points"]
    phases: Float[np.ndarray, "... harmonics points"]
    leads: Float[np.ndarray, "... harmonics points"]
    """t(f), which counts from the merger."""


@dataclass(frozen=True, eq=False)
class Harmonics:
    """The first is the dominant one."""

    program: Callable[..., Any]
    extras: Mapping[str, Extent]
    """The further parameters, and where their priors lie."""
    rows: Int[np.ndarray, " harmonics"]
    """Their places in what the waveform returns."""
    orders: Int[np.ndarray, " harmonics"]
    """Each goes as exp(i order × phase)."""
    patterns: Complex[np.ndarray, "angles harmonics 2"]
    """Both circular amplitudes over the strain, as Chebyshev series in the inclination from 0 to π."""

    seam: float = np.inf
    """The first coordinate at which the waveform is known to jump."""

    @classmethod
    def of(cls, waveform: Waveform, extras: Mapping[str, Any]) -> "Harmonics":
        """`extras` are the priors of the further parameters. A waveform that is no such sum is refused."""
        extents = {name: extent(prior) for name, prior in extras.items()}
        if vague := [name for name, own in extents.items() if not np.isfinite(own.high - own.low)]:
            raise InputError(
                f"the prior on {', '.join(vague)} is improper, but the search needs one that it can draw from"
            )
        blank = cls(_program(waveform, tuple(extents)), extents, *[np.zeros(0)] * 3)  # type: ignore[arg-type]
        own = [centre + 0.37 * width for centre, width, _, _ in extents.values()]
        points, frequencies = (
            np.array([[0.5, 0.1, 0.2, 13.0, *own], [0.9, -0.2, -0.1, 12.7, *own]]),
            np.geomspace(4e-4, 4e-3, 8),
        )
        angles = np.pi / 2 * (1 + chebyshev.chebpts1(_ANGLES))
        views = np.array(
            [[1, 1.0, 0.0], [1, 1.0, 0.3], [1, 1.0, 0.0], [2, 2.1, 1.7], *([1, angle, 0] for angle in angles)]
        )
        points = points[[0, 0, 1, 1, *[0] * _ANGLES]]
        hands = blank._hands(points, np.tile(frequencies, (len(points), 1)), dict(zip(_VIEW, views.T, strict=True)))
        strains = hands[0, :, 0] / _FACE
        powers = np.sum(np.abs(strains) ** 2, 1)
        if not np.isfinite(hands).all() or not powers.all():
            raise InputError(
                f"the waveform is not finite, or one of its harmonics is zero, for {blank.values(points[0])}"
            )
        ratios = np.einsum("vhpf,hf->vhp", hands, strains.conj()) / powers[:, None]
        orders = np.rint(np.angle(ratios[1, :, 0]) / 0.3).astype(int)
        patterns = chebyshev.chebfit(2 * angles / np.pi - 1, ratios[4:].reshape(_ANGLES, -1), _ANGLES - 1).reshape(
            _ANGLES, -1, 2
        )
        expected = (pattern_at(patterns, 2.1) * np.exp(1.7j * orders)[:, None] / 2)[..., None] * hands[2, :, :1] / _FACE
        if np.abs(hands[3] - expected).max() > 1e-6 * np.abs(expected).max() or 2 not in orders:
            raise InputError(
                "the search needs a waveform whose rows each go as exp(i m phase) / distance_mpc for a whole m, one of them "
                "2, times a pattern that depends on the inclination alone; fit any other with prepare_signal and a Merger"
            )
        nudged = points[:1] + np.diag(blank.widths)[LOG_CHIRP_MASS + 1 :] / 10
        moved = blank._hands(nudged, np.tile(frequencies, (len(nudged), 1)), _VIEW) if extents else ()
        if idle := [name for name, own in zip(extents, moved, strict=True) if np.array_equal(own, hands[0])]:
            raise InputError(f"there is a prior for {', '.join(idle)}, but the waveform does not depend on that")
        rows = np.argsort(-powers * (1 + 1e6 * (orders == 2) * (powers == powers[orders == 2].max())), kind="stable")
        seam = np.arccosh(0.5 / _XHM_SEAM**0.5) if waveform is phenomxhm.imr_phenom_xhm else np.inf
        return replace(blank, seam=seam, rows=rows, orders=orders[rows], patterns=patterns[:, rows])

    @property
    def widths(self) -> np.ndarray:
        """Of the intrinsic coordinates' priors, roughly."""
        return np.array([0.4, 0.4, 0.4, 0.3, *(own.width for own in self.extras.values())])

    @property
    def middle(self) -> np.ndarray:
        """Of the further parameters' priors."""
        return np.array([own.centre for own in self.extras.values()])

    def values(self, points: Any) -> dict[str, Any]:
        return intrinsic_values(points, tuple(self.extras))

    def point(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `values`, for one merger."""
        ratio, mean, difference = (
            -np.log(values["mass_ratio"]) / 2,
            *((values["spin_1"] + sign * values["spin_2"]) / 2 for sign in (1, -1)),
        )
        spin = mean * spin_weight(np.tanh(ratio)) + np.tanh(ratio) * difference
        return np.array(
            [ratio, difference, spin, np.log(values["chirp_mass"]), *(values[name] for name in self.extras)]
        )

    def allowed(self, points: Float[np.ndarray, "points intrinsic"]) -> Float[np.ndarray, "points intrinsic"]:
        """The points, moved inside the prior."""
        points, most = points.copy(), 0.999 * MOST_SPIN
        points[:, RATIO] = np.clip(points[:, RATIO], 5e-3, -0.999 * np.log(LEAST_RATIO) / 2)
        points[:, LOG_CHIRP_MASS] = np.clip(points[:, LOG_CHIRP_MASS], np.log(1e3), np.log(1e8))
        asymmetry = np.tanh(points[:, RATIO])
        weight = spin_weight(asymmetry)
        spin = points[:, SPIN] = np.clip(points[:, SPIN], -most * weight, most * weight)
        # The data hold the spin far better than the difference, so the difference gives way.
        for sign in (1, -1):
            bounds = np.sort([(edge - spin / weight) / (sign - asymmetry / weight) for edge in (-most, most)], 0)
            points[:, SPIN_DIFFERENCE] = np.clip(points[:, SPIN_DIFFERENCE], *bounds)
        for k, own in enumerate(self.extras.values(), LOG_CHIRP_MASS + 1):
            points[:, k] = np.clip(points[:, k], own.low, own.high)
        return points

    def strains(
        self, points: np.ndarray, frequencies: np.ndarray
    ) -> Complex[np.ndarray, "points harmonics frequencies"]:
        """At 1 Mpc. That of a usual dominant harmonic is its h+ face on. The frequencies may differ from point to point."""
        frequencies = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1]))
        strains = self._hands(points, frequencies, _VIEW)[:, self.rows, 0] / _FACE
        return np.where(np.abs(strains) > _SILENT * np.abs(strains).max(1, keepdims=True), strains, 0)

    def table(self, points: np.ndarray, frequencies: np.ndarray) -> Table:
        """The phase may turn many times from one frequency to the next. Its slope says how often."""
        step = 1e-9
        strains, nudged = np.split(self.strains(points, np.append(frequencies, frequencies * (1 + step))), 2, -1)
        slopes, logs = np.angle(nudged * strains.conj()) / step, np.log(frequencies)
        rough = scipy.interpolate.CubicSpline(logs, slopes, axis=-1).antiderivative()(logs)
        phases = rough + np.unwrap(np.angle(strains * np.exp(-1j * rough)))
        return Table(frequencies, np.abs(strains), phases, -slopes / (2 * np.pi * frequencies))

    def _hands(self, points: np.ndarray, frequencies: np.ndarray, views: Mapping[str, Any]) -> np.ndarray:
        """(points, rows, 2, frequencies): h+ ± i h×."""
        count, parts = frequencies.shape[1], -(-frequencies.shape[1] // _POINTS)
        values = {
            name: np.broadcast_to(own, len(points)).repeat(parts)
            for name, own in {**self.values(points), **views}.items()
        }
        chunks = np.pad(frequencies, ((0, 0), (0, -count % _POINTS)), "edge").reshape(-1, _POINTS)
        hands = over_batches(self.program, (), (values, chunks), _BATCH)
        return np.moveaxis(
            hands.reshape(len(points), parts, *hands.shape[1:]), 1, 3
        ).reshape(  # type: ignore[no-any-return]
            len(points), *hands.shape[1:3], -1
        )[..., :count]


_FACE = (1 + np.cos(_VIEW["inclination"])) ** 2 / 2


def intrinsic_values(points: Any, extras: tuple[str, ...]) -> dict[str, Any]:
    """The parameters, from coordinates on a last axis, in NumPy or JAX."""
    xp = points.__array_namespace__()
    ratio, difference, spin, log_chirp_mass, *further = xp.moveaxis(points, -1, 0)
    asymmetry, chirp_mass = xp.tanh(ratio), xp.exp(log_chirp_mass)
    total, mean = chirp_mass * (2 * xp.cosh(ratio)) ** 1.2, (spin - asymmetry * difference) / spin_weight(asymmetry)
    return {
        "chirp_mass": chirp_mass,
        "mass_1": total * (1 + asymmetry) / 2,
        "mass_2": total * (1 - asymmetry) / 2,
        "mass_ratio": xp.exp(-2 * ratio),
        "spin_1": mean + difference,
        "spin_2": mean - difference,
    } | dict(zip(extras, further, strict=True))


def pattern_at(patterns: Any, inclination: Any, xp: Any = np) -> Any:
    """(harmonics, 2), from `Harmonics.patterns`."""
    terms = xp.cos(np.arange(len(patterns)) * xp.arccos(xp.clip(2 * inclination / np.pi - 1, 1e-15 - 1, 1 - 1e-15)))
    return xp.tensordot(terms, patterns.real, 1) + 1j * xp.tensordot(terms, patterns.imag, 1)


@functools.cache
def _program(waveform: Waveform, extras: tuple[str, ...]) -> Callable[..., Any]:
    def one(values: dict[str, Array], frequencies: Array) -> Array:
        try:
            plus, cross = map(jnp.atleast_2d, waveform(values, frequencies))
        except KeyError as error:
            raise InputError(f"the waveform needs the parameter {error}; give it a prior, as priors=...") from error
        return jnp.stack([plus + 1j * cross, plus - 1j * cross], 1)

    batched: Callable[..., Any] = jax.vmap(one)
    if waveform is phenomxhm.imr_phenom_xhm:
        _log.info("loading IMRPhenomXHM, which takes about three minutes unless its compiled code is cached")
        code = b"".join(Path(str(file)).read_bytes() for file in (phenomd.__file__, phenomxhm.__file__))
        values = dict.fromkeys([*intrinsic_values(np.ones(4), ()), *extras, *_VIEW], np.zeros(_BATCH))
        identity = f"{hashlib.sha256(code).hexdigest()} {phenomd.ripple_version()}"
        batched = stored_trace(batched, identity, values, np.zeros((_BATCH, _POINTS)))

    def harmonics(values: dict[str, Array], frequencies: Array) -> Any:
        return batched(values, frequencies)

    return harmonics
