"""Several sources as one. The parameters of source k carry the suffix _k."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree
from pci_jax.sources.coordinates import AmplitudePrior, Coordinates
from pci_jax.sources.source import Function, Source, as_source


def _own(values: Mapping[str, Any], k: int) -> dict[str, Any]:
    return {name.removesuffix(f"_{k}"): value for name, value in values.items() if name.endswith(f"_{k}")}


def numbered(parts: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """The entries of each part, with its suffix."""
    return {f"{name}_{k}": value for k, part in enumerate(parts) for name, value in part.items()}


@pytree
class SumCoordinates:
    """One source's offsets and amplitudes after the other's."""

    parts: tuple[Coordinates, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(numbered(dict.fromkeys(part.names) for part in self.parts))

    @property
    def widths(self) -> tuple[float | None, ...]:
        return tuple(chain.from_iterable(part.widths for part in self.parts))

    @property
    def amplitude_priors(self) -> tuple[AmplitudePrior, ...]:
        return tuple(chain.from_iterable(part.amplitude_priors for part in self.parts))

    def parameters(self, offsets: Array) -> dict[str, Array]:
        return numbered(part.parameters(own) for part, own in self._split(offsets))

    def locate(self, values: Mapping[str, Any]) -> Array:
        return jnp.concatenate([part.locate(_own(values, k)) for k, part in enumerate(self.parts)], -1)

    def log_jacobian(self, offsets: Array, measured: Collection[str]) -> Array:
        parts = enumerate(self._split(offsets))
        return jnp.stack([part.log_jacobian(own, _own(dict.fromkeys(measured), k)) for k, (part, own) in parts]).sum()

    def amplitude_units(self, offsets: Array) -> Array:
        return jnp.concatenate([part.amplitude_units(own) for part, own in self._split(offsets)])

    def amplitude_parameters(self, amplitudes: Array) -> dict[str, Array]:
        shares = self._shares(amplitudes, [len(part.amplitude_priors) for part in self.parts])
        return numbered(part.amplitude_parameters(own) for part, own in shares)

    def locate_amplitudes(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        located = [part.locate_amplitudes(_own(values, k)) for k, part in enumerate(self.parts)]
        return jnp.concatenate([own for own, _ in located]), jnp.stack([log for _, log in located]).sum()

    def _split(self, offsets: Array) -> list[tuple[Coordinates, Array]]:
        return self._shares(offsets, [len(part.names) for part in self.parts])

    def _shares(self, vector: Array, sizes: list[int]) -> list[tuple[Coordinates, Array]]:
        return list(zip(self.parts, jnp.split(vector, np.cumsum(sizes)[:-1]), strict=True))


@pytree
class SourceSum(Source):
    """What `sum_sources` returns."""

    parts: tuple[Source, ...]

    @property
    def units(self) -> Mapping[str, str]:  # type: ignore[override]
        return numbered(part.units for part in self.parts)

    @property
    def periodic(self) -> Mapping[str, tuple[float, float]]:  # type: ignore[override]
        return numbered(part.periodic for part in self.parts)

    def links(self, parameters: dict[str, Array], frequencies: Array) -> Any:
        each = [part.links(_own(parameters, k), frequencies) for k, part in enumerate(self.parts)]
        each = [links for links in each if links is not None]
        return sum(each) if each else None

    def templates(self, parameters: dict[str, Array], frequencies: Array) -> Any:
        each = [part.templates(_own(parameters, k), frequencies) for k, part in enumerate(self.parts)]
        present = [templates for templates in each if templates is not None]
        return jnp.concatenate(present, -1) if present else None

    def retimed(self, draws: dict[str, Any], offset: Any, rate: Any, drift: Any) -> dict[str, Any]:
        return numbered(part.retimed(_own(draws, k), offset, rate, drift) for k, part in enumerate(self.parts))

    def on_branch(self, values: dict[str, Any], like: Mapping[str, np.ndarray] | None = None) -> dict[str, Any]:
        parts = enumerate(self.parts)
        return values | numbered(part.on_branch(_own(values, k), like and _own(like, k)) for k, part in parts)

    def coordinates(self, start: Mapping[str, float]) -> SumCoordinates:
        starts = [_own(start, k) for k in range(len(self.parts))]
        if strays := [name for name in start if name not in numbered(starts)]:
            raise InputError(
                f"the start has {', '.join(strays)}, but each name in a sum of {len(self.parts)} sources must end in "
                f"that source's number, _0 to _{len(self.parts) - 1}"
            )
        return SumCoordinates(tuple(part.coordinates(own) for part, own in zip(self.parts, starts, strict=True)))


def sum_sources(sources: Sequence[Source | Function]) -> Source:
    """Several sources as one. Each name of source k, from 0 on, gains the suffix _k, as in `f0_1`.

    Args:
        sources: Each a `Source`, or a function as for `prepare_signal`.
    """
    if not len(sources):
        raise InputError("there are no sources to sum, but at least one is needed")
    return SourceSum(tuple(map(as_source, sources)))
