"""What a block searches: the ranged record, less the best fits of all other blocks."""

import hashlib
import logging
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import ArrayLike, Complex

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.exact import narrow_signal
from pci_jax.posterior.likelihood import Likelihood
from pci_jax.posterior.model import Model
from pci_jax.posterior.preparation import band_likelihood, refilled
from pci_jax.ranging.result import DelayEstimate
from pci_jax.samplers.chains import Checkpoint, Stage
from pci_jax.streams.linearised import Linearised

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scene:
    """A band's streams, and what is known of the record that they come from."""

    estimate: DelayEstimate
    """Its `point` has the streams."""
    measurement: Measurement
    orbits: Orbits
    band: tuple[float, float] | None
    """As the user gave it, Hz."""
    model: Model
    """With the priors of the delays and of one block."""
    alone: bool
    """Whether that is the fit's only block."""
    checkpoint: Checkpoint | None = None
    """Where the searches keep their progress."""
    _measured: list[tuple[Linearised, Likelihood]] = field(default_factory=list)
    """The first likelihood that any scene of the fit has needed. Its operator is slow to measure, and serves them all."""

    @property
    def point(self) -> Linearised:
        return self.estimate.point

    @property
    def duration(self) -> float:
        """Of the record, s."""
        return len(self.measurement.links) * self.measurement.dt

    @cached_property
    def likelihood(self) -> Likelihood:
        """That of any signal in these streams."""
        if not self._measured:
            _log.info("measuring what the record does to a signal")
            self._measured.append((self.point, band_likelihood(self.point, self.model.has_bin_noise)[0]))
        point, first = self._measured[0]
        return first if point is self.point else refilled(first, self.point, self.model.has_bin_noise)

    def progress(self, name: str) -> Stage:
        """Where one block keeps its search of these very streams. A fit that is run again meets the same ones."""
        if self.checkpoint is None:
            return Stage(None, "")
        digest = hashlib.sha256(np.ascontiguousarray(self.point.streams).data).hexdigest()
        return Stage(self.checkpoint, f"{name} {digest[:16]}/")

    def less(self, streams: Complex[np.ndarray, "bins 3"]) -> "Scene":
        """Without some signals."""
        return self.at(self.point._replace(streams=self.point.streams - streams)) if np.any(streams) else self

    def at(self, point: Linearised) -> "Scene":
        """With other streams."""
        return replace(self, estimate=replace(self.estimate, point=point))

    def streams(self, links: Complex[ArrayLike, "some 6"]) -> Complex[np.ndarray, "bins 3"]:
        """What the streams hold of a signal, exactly. It is given on the first of the frequencies of the band's links."""
        band, delays = self.point.band, self.point.delays
        links = np.pad(np.asarray(links), ((0, len(band.links.frequencies) - len(np.asarray(links))), (0, 0)))
        streams = np.asarray(setup_jit(narrow_signal)(band, delays, links))
        return np.pad(streams, ((0, len(self.point.streams) - len(streams)), (0, 0)))
