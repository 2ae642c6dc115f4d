"""A source's parameters as a flat vector of offsets from a reference point, and its amplitudes in units near 1."""

import math
from collections.abc import Collection, Mapping
from typing import Any, Literal, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree, static

AmplitudePrior = Literal["flat", "gaussian", "isotropic"]
"""A Gaussian has unit variance. `pci_jax.sources.amplitudes` explains the isotropic prior."""
Range = tuple[float, float]


@runtime_checkable
class Coordinates(Protocol):
    """All that a posterior knows of a source. A pytree."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters, which are as many as the offsets."""

    @property
    def widths(self) -> tuple[float | None, ...]:
        """How far each offset may go, or None if only a prior on its parameter can say."""

    @property
    def amplitude_priors(self) -> tuple[AmplitudePrior, ...]:
        """One for each complex amplitude."""

    def parameters(self, offsets: Array) -> dict[str, Array]:
        """The physical parameters."""

    def locate(self, values: Mapping[str, Any]) -> Array:
        """The inverse of `parameters`, for any batch."""

    def log_jacobian(self, offsets: Array, measured: Collection[str]) -> Array:
        """Log of the default prior per unit of the offsets. It is flat in the `measured` parameters, which have their own."""

    def amplitude_units(self, offsets: Array) -> Array:
        """The source's amplitudes for a unit of each of the posterior's."""

    def amplitude_parameters(self, amplitudes: Array) -> dict[str, Array]:
        """The source's amplitudes as real parameters."""

    def locate_amplitudes(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """The inverse of `amplitude_parameters`, and the log of its Jacobian, up to a constant."""


@pytree
class PlainCoordinates:
    """Each parameter's own offset, or that of its logit if it is bounded."""

    reference: Float[Array, " parameters"]
    names: tuple[str, ...] = static()
    bounded: tuple[Range | None, ...] = static()
    periodic: tuple[Range | None, ...] = static()
    amplitudes: tuple[tuple[str, float], ...] = static()

    @property
    def widths(self) -> tuple[float | None, ...]:
        # A posterior that piles up at a bound has unit width in the logit.
        ranges = zip(self.bounded, self.periodic, strict=True)
        return tuple(1.0 if bounds else (turn[1] - turn[0]) / 2 if turn else None for bounds, turn in ranges)

    @property
    def amplitude_priors(self) -> tuple[AmplitudePrior, ...]:
        return tuple("gaussian" for _ in self.amplitudes)

    def parameters(self, offsets: Float[Array, " parameters"]) -> dict[str, Array]:
        values = {}
        for name, x, bounds, turn in zip(
            self.names, self.reference + offsets, self.bounded, self.periodic, strict=True
        ):
            if bounds:
                x = bounds[0] + (bounds[1] - bounds[0]) * jax.nn.sigmoid(x)
            values[name] = turn[0] + jnp.mod(x - turn[0], turn[1] - turn[0]) if turn else x
        return values

    def locate(self, values: Mapping[str, Any]) -> Float[Array, "... parameters"]:
        offsets = []
        for name, origin, bounds, turn in zip(self.names, self.reference, self.bounded, self.periodic, strict=True):
            x = jnp.asarray(values[name], float)
            x = (jnp.log(x - bounds[0]) - jnp.log(bounds[1] - x) if bounds else x) - origin
            offsets.append(x - (turn[1] - turn[0]) * jnp.rint(x / (turn[1] - turn[0])) if turn else x)
        return jnp.stack(offsets, -1) if offsets else self.reference

    def log_jacobian(self, offsets: Float[Array, " parameters"], measured: Collection[str]) -> Float[Array, ""]:
        logits = (self.reference + offsets)[np.flatnonzero([bool(bounds) for bounds in self.bounded])]
        return jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))

    def amplitude_units(self, offsets: Float[Array, " parameters"]) -> Complex[Array, " amplitudes"]:
        return jnp.array([scale for _, scale in self.amplitudes], complex)

    def amplitude_parameters(self, amplitudes: Complex[Array, " amplitudes"]) -> dict[str, Array]:
        parts = {"real": amplitudes.real, "imag": amplitudes.imag}
        return {f"{name}_{part}": parts[part][k] for k, (name, _) in enumerate(self.amplitudes) for part in parts}

    def locate_amplitudes(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        amplitudes = [values[f"{name}_real"] + 1j * values[f"{name}_imag"] for name, _ in self.amplitudes]
        return jnp.array(amplitudes, complex), jnp.zeros(())


def plain_coordinates(
    start: Mapping[str, Any], bounded: Mapping[str, Any], periodic: Mapping[str, Any], amplitudes: Mapping[str, Any]
) -> PlainCoordinates:
    """The coordinates around `start`, from what a `Source` declares."""
    for name, (low, high) in (*bounded.items(), *periodic.items()):
        if name not in start or (name in bounded and name in periodic) or not -math.inf < low < high < math.inf:
            raise InputError(
                f"the source gives {name} the range {low} to {high}, but a parameter of the start "
                f"({', '.join(start)}) is needed, either bounded or periodic, with a finite, increasing range"
            )
        if name in bounded and not low < start[name] < high:
            raise InputError(f"the start has {name} = {start[name]}, but must lie inside its bounds, {low} to {high}")
    for name, scale in amplitudes.items():
        if not 0 < scale < math.inf:
            raise InputError(f"the amplitude {name} has a prior of rms {scale}, but a finite, positive one is needed")
        if taken := {name, f"{name}_real", f"{name}_imag"} & set(start):
            raise InputError(f"the start has {min(taken)}, but the amplitude {name} is integrated out; leave it out")

    def ranges(declared: Mapping[str, Any]) -> tuple[Range | None, ...]:
        return tuple(
            (float(declared[name][0]), float(declared[name][1])) if name in declared else None for name in start
        )

    reference = [
        math.log((x - bounds[0]) / (bounds[1] - x)) if bounds else float(x)
        for x, bounds in zip(start.values(), ranges(bounded), strict=True)
    ]
    scales = tuple((name, float(scale)) for name, scale in amplitudes.items())
    return PlainCoordinates(jnp.array(reference, float), tuple(start), ranges(bounded), ranges(periodic), scales)
