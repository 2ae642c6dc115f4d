"""A merger's rows, parameters and prior as a function of its coordinates' offsets."""

from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.mergers.heterodyne import HeterodynedSignal
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.instrument.orbits import LinkGeometry
from pci_jax.linalg.pytree import pytree
from pci_jax.samplers.mixture import Points
from pci_jax.samplers.tempering import Density
from pci_jax.sources.mergers.coordinates import MergerCoordinates
from pci_jax.sources.priors import log_prior_density

_BATCH = 144


@pytree
class MergerNodes:
    """A merger's links at the nodes of a spline."""

    coordinates: MergerCoordinates
    frequencies: Float[Array, " nodes"]
    course: LinkGeometry

    def __call__(self, offsets: Array) -> Complex[Array, "nodes 6"]:
        return self.coordinates.evaluate(offsets, self.frequencies, self.course)[1]


class Evaluated(NamedTuple):
    """A merger at some offsets."""

    rows: Any
    """Its departure from the reference."""
    values: dict[str, Any]
    log_prior: Any


@pytree
class MergerTarget:
    """A heterodyned signal whose links are `MergerNodes`, and any priors of the user's."""

    signal: HeterodynedSignal
    priors: dict[str, Any] = field(default_factory=dict)

    @property
    def nodes(self) -> MergerNodes:
        return self.signal.links  # type: ignore[return-value]

    def __call__(self, offsets: Float[Array, "points 11"]) -> Evaluated:
        def one(offsets: Array) -> Evaluated:
            coordinates = self.nodes.coordinates
            values, links = coordinates.evaluate(offsets, self.nodes.frequencies, self.nodes.course)
            prior = coordinates.log_jacobian(offsets, self.priors) + log_prior_density(self.priors, values)
            return Evaluated(self.signal.rows_of(links), values, prior)

        return jax.vmap(one)(offsets)

    def evaluated(self, points: Points) -> Evaluated:
        """In NumPy, at any number of offsets. The waveform takes seconds to compile, so one program serves all calls."""
        plain = replace(self, signal=replace(self.signal, analysis=None, synthesis=None))
        batches = np.pad(points, ((0, -len(points) % _BATCH), (0, 0)), "edge").reshape(-1, _BATCH, points.shape[1])
        results = quick_jit(MergerTarget.__call__).each([(plain, batch) for batch in batches])
        found: Evaluated = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *results)
        return found._replace(rows=jax.device_get(replace(self.signal, links=None)).corrected(found.rows))  # type: ignore[arg-type]

    def density(self, data: Complex[np.ndarray, "rows 3"], whitener: Complex[np.ndarray, "3 3"]) -> Density:
        """The posterior, given the data's coordinates along the signal's span."""

        def log_density(points: Points) -> np.ndarray:
            with np.errstate(all="ignore"):
                found = self.evaluated(points)
                white = ((found.rows - data).reshape(-1, 3) @ whitener.T).reshape(len(points), -1).view(float)
                total = found.log_prior - np.vecdot(white, white)
            return np.where(np.isnan(total), -np.inf, total)

        return log_density
