"""A merger's rows, parameters and prior, from offsets in coordinates like those of `MergerCoordinates`.

Any further parameters of the waveform come last. Two of the coordinates are the dominant harmonic's complex amplitudes. They
leave four *branches* open: a quarter turn of both the phase and the polarisation changes only the other harmonics.
"""

from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.mergers.heterodyne import Correctable
from pci_jax.blocks.mergers.surrogate import Surrogate
from pci_jax.compilation.batches import over_batches
from pci_jax.instrument.orbits import LinkGeometry
from pci_jax.linalg.fused import materialise
from pci_jax.linalg.pytree import pytree, static
from pci_jax.samplers.mixture import Points
from pci_jax.samplers.tempering import Density
from pci_jax.sources.envelope import link_envelopes, sky_axes
from pci_jax.sources.mergers.coordinates import (
    LATITUDE,
    LONGITUDE,
    NAMES,
    TIME,
    circular_strains,
    distance_and_inclination,
    ecliptic_angles,
    frame_angles,
    inverse_2x2,
    log_bounds,
    spin_weight,
)
from pci_jax.sources.mergers.flattening import flattened, unflattened
from pci_jax.sources.mergers.harmonics import LEAST_RATIO, RATIO, intrinsic_values, pattern_at
from pci_jax.sources.mergers.merger import SKY
from pci_jax.sources.priors import log_prior_density

PERIODS = {"ecliptic_longitude": 2 * np.pi, "polarisation": np.pi, "phase": 2 * np.pi}
_BRANCHES = np.arange(4)
_BATCH = 64


class Evaluated(NamedTuple):
    """A merger at some offsets. Each has the axes (point, branch, ...)."""

    rows: Any
    """Its departure from the reference."""
    values: Any
    """Those of `HarmonicTarget.names`."""
    log_prior: Any


def intrinsic(points: Any) -> Any:
    """Those of some coordinates that the waveform takes, along a last axis."""
    return points.__array_namespace__().concatenate([points[..., :TIME], points[..., len(NAMES) :]], axis=-1)


@pytree
class HarmonicTarget(Correctable):
    """Around a reference, at the nodes of its basis."""

    surrogate: Surrogate
    origin: Float[Any, " dimensions"]
    """Its time counts from the first sample."""
    start: Float[Any, ""]
    frame: Float[Any, "3 3"]
    """The constellation's axes where the signal is loud, as rows."""
    centre: Float[Any, " 3"]
    """Its place then, in light seconds."""
    frequencies: Float[Any, " nodes"]
    course: LinkGeometry
    projection: Complex[Any, "nodes 3 6"]
    """From links to streams, over the carriers."""
    meters: Complex[Any, "2 dominant 3"]
    """From the dominant harmonic's streams to the two amplitudes, in units of their noise."""
    patterns: Complex[Any, "angles harmonics 2"]
    root: Complex[Any, "nodes nodes"]
    reference: Complex[Any, "nodes 3"]
    counts: tuple[int, ...] = static()
    """Of each harmonic's nodes."""
    orders: tuple[int, ...] = static()
    extras: tuple[str, ...] = static()
    priors: dict[str, Any] = field(default_factory=dict)
    analysis: Float[Array, "examples parts"] | None = None
    synthesis: Float[Array, "examples all_parts"] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters."""
        return (*NAMES, *self.extras)

    def __call__(self, offsets: Float[Array, "points dimensions"]) -> Evaluated:
        nodes, values, log_prior = jax.vmap(self._at_nodes)(offsets)
        edges, nodes = np.cumsum(self.counts)[:-1], materialise(nodes)
        # Real products, since XLA has faster code for them.
        parts = [
            jnp.tensordot(
                jnp.concatenate([own.real, own.imag], 1),
                jnp.block([[r.real.T, r.imag.T], [-r.imag.T, r.real.T]]),
                (1, 0),
            )
            for own, r in zip(jnp.split(nodes, edges, 1), jnp.split(self.root, edges, 1), strict=True)
        ]
        each = [jax.lax.complex(*jnp.split(part, 2, -1)).mT for part in parts]
        turned = [
            sum(1j ** int(k * (m - 2) % 4) * own for m, own in zip(self.orders, each, strict=True)) for k in _BRANCHES
        ]
        return Evaluated(self.corrected(jnp.stack(turned, 1) - self.reference[None, None]), values, log_prior)

    def evaluated(self, points: Points) -> Evaluated:
        """In NumPy, at any number of offsets, and before the regression."""
        plain = replace(self, analysis=None, synthesis=None, priors={})
        return over_batches(HarmonicTarget.__call__, (plain,), (points,), _BATCH)  # type: ignore[no-any-return]

    def log_densities(self, points: Points, data: np.ndarray, whitener: np.ndarray) -> Float[np.ndarray, "points 4"]:
        """Of the posterior on each branch, given the data's coordinates along the signal's span."""
        return over_batches(branch_densities, (self, *jax.device_put((data, whitener))), (points,), _BATCH)  # type: ignore[no-any-return]

    def density(self, data: Complex[np.ndarray, "rows 3"], whitener: Complex[np.ndarray, "3 3"]) -> Density:
        """Their sum."""
        return lambda points: scipy.special.logsumexp(self.log_densities(points, data, whitener), 1)

    def located(self, point: Array, values: dict[str, Array]) -> Float[Array, " dimensions"]:
        """The coordinates of the reference, from its intrinsic ones and its parameters."""
        time = values["time"] - self.start + sky_axes(*(values[name] for name in SKY))[0] @ self.centre
        mixing = self._mixing(self._seen(values, time, *self.surrogate(0 * point)[:2]))
        inverse = inverse_2x2(mixing)[0]
        amplitudes = mixing @ unflattened(circular_strains(values), inverse @ inverse.conj().T)
        place = jnp.stack([time, *frame_angles(self.frame, *(values[name] for name in SKY))])
        return jnp.concatenate([point[:TIME], place, amplitudes.real, amplitudes.imag, point[TIME:]])

    def _at_nodes(self, offsets: Array) -> tuple[Array, Array, Array]:
        """The streams over the carriers on the first branch, and the parameters and the prior on each."""
        x = self.origin + offsets
        values = intrinsic_values(intrinsic(x), self.extras) | ecliptic_angles(self.frame, x[LATITUDE], x[LONGITUDE])
        slow, phases, lag, turn = self.surrogate(intrinsic(offsets))
        seen = self._seen(values, x[TIME], slow, phases)
        inverse, determinant = inverse_2x2(self._mixing(seen))
        plain = jnp.sum(inverse * jax.lax.complex(x[7:9], x[9:11])[None], 1)
        amplitudes, log_stretch = flattened(plain, jnp.sum(inverse[:, None] * inverse.conj()[None], 2))
        values["distance_mpc"], values["inclination"], volume = distance_and_inclination(amplitudes)
        right, left = jnp.angle(amplitudes)
        phase, polarisation = (right + left) / 4, (right - left) / 4
        angles = np.array(self.orders)[:, None] * phase + np.array([[2, -2]]) * polarisation
        hands = pattern_at(self.patterns, values["inclination"], jnp) * jnp.exp(1j * angles) / values["distance_mpc"]
        nodes = jnp.sum(seen * materialise(hands).repeat(np.array(self.counts), 0)[:, None], 2)

        values["time"] = self.start + x[TIME] + lag - sky_axes(*(values[name] for name in SKY))[0] @ self.centre
        volume += jnp.log(jnp.cos(x[LATITUDE]) * values["mass_ratio"] / spin_weight(jnp.tanh(x[RATIO])))
        volume += log_stretch - 2 * jnp.log(jnp.abs(determinant))
        volume += log_bounds(values, x[LATITUDE], offsets[LONGITUDE], LEAST_RATIO, self.priors)

        def on_branch(quarter: Any) -> tuple[Array, Array]:
            own = values | {
                "phase": (phase + turn + quarter) % (2 * np.pi),
                "polarisation": (polarisation + quarter) % np.pi,
            }
            return jnp.stack([own[name] for name in self.names]), volume + log_prior_density(self.priors, own)

        return nodes, *jax.vmap(on_branch)(_BRANCHES * np.pi / 2)

    def _seen(self, values: dict[str, Array], time: Array, slow: Array, phases: Array) -> Complex[Array, "nodes 3 2"]:
        """The streams for a unit of each circular amplitude."""
        axes = sky_axes(*(values[name] for name in SKY))
        turns = phases / (2 * np.pi) - self.frequencies * (time - axes[0] @ self.centre)
        links = link_envelopes(self.frequencies, axes, self.course, turns)
        return materialise(
            sum(self.projection[:, :, k, None] * links[:, None, k] for k in range(6)) * slow[:, None, None]
        )

    def _mixing(self, seen: Array) -> Complex[Array, "2 2"]:
        return jnp.tensordot(self.meters, seen[: self.counts[0]], 2)


def branch_densities(target: HarmonicTarget, data: Any, whitener: Any, offsets: Array) -> Float[Array, "points 4"]:
    """`HarmonicTarget.log_densities`, as a pure function."""
    found = target(offsets)
    left = materialise(found.rows) - data[None, None]
    white = sum(left[..., k, None] * whitener[None, None, None, :, k] for k in range(3))
    total = found.log_prior - jnp.sum(white.real**2 + white.imag**2, (2, 3))  # type: ignore[union-attr]
    return jnp.where(jnp.isnan(total), -jnp.inf, total)
