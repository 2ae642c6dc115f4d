"""How a kind of source joins a fit. A `Finder` searches a `Scene`, and what it finds is a `Part` of the model.

A `Smooth` part joins the delays in the position that NUTS moves. A `Stepped` part makes a `Mover`, for the Gibbs step.
"""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex

from pci_jax.blocks.scene import Scene
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.measurement import Measurement
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.exact import ExactResidual
from pci_jax.posterior.model import Model
from pci_jax.posterior.movers import Mover
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import SourceSignal
from pci_jax.ranging.estimate import Refit
from pci_jax.ranging.result import DelayEstimate
from pci_jax.samplers.progress import Draws
from pci_jax.sources.source import Source

Retime = Callable[[Source, Draws], Draws]
"""Puts a source's draws on the barycentre's clock, with each periodic parameter in one piece."""
NamedSignal = tuple[str, Callable[[], Any]]
"""A source's name, and what computes its links on the first of the frequencies of the band's links."""


class Group(NamedTuple):
    """The arguments of an `xarray.Dataset`."""

    variables: Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]
    """Each with the names of its axes, its values and its attributes."""
    coordinates: Mapping[str, Any]
    attributes: dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a part adds to its fit."""

    source: Draws = field(default_factory=dict)
    """Scalar parameters for the summary's `source`. They keep their names among the draws unless those are taken."""
    draws: Draws = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    dimensions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The names of the draws' axes after chain and draw."""
    labels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """Along some of those axes."""
    groups: Mapping[str, Group] = field(default_factory=dict)
    """Further groups of posterior.nc."""
    summary: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of summary.json."""
    signals: Sequence[Callable[[], Any]] = ()
    """For each entry of the summary's `sources`, what computes its best fit's links, as in a `NamedSignal`."""
    estimates: Sequence[Mapping[str, float]] = ()
    """Those in `summary` whose convergence counts towards the verdict."""
    found: bool | None = None
    """Whether a search found anything, or None without a search."""
    complete: bool = True
    """False for a search that was cut short."""
    warnings: Sequence[str] = ()

    def __add__(self, other: "Findings") -> "Findings":
        """Lists of sources that both have, in the summary and along the draws' last axis, follow each other."""
        summary, draws = {**self.summary, **other.summary}, self.draws | other.draws
        for key in self.summary.keys() & other.summary.keys():
            mine, theirs = self.summary[key], other.summary[key]
            summary[key] = mine + theirs if isinstance(mine, list) else mine | theirs
        for name in self.draws.keys() & other.draws.keys():
            draws[name] = np.concatenate([self.draws[name], other.draws[name]], -1)
        return Findings(
            source=self.source | other.source,
            draws=draws,
            units={**self.units, **other.units},
            dimensions={**self.dimensions, **other.dimensions},
            labels={**self.labels, **other.labels},
            groups={**self.groups, **other.groups},
            summary=summary,
            signals=[*self.signals, *other.signals],
            estimates=[*self.estimates, *other.estimates],
            found=other.found if self.found is None else self.found or bool(other.found),
            complete=self.complete and other.complete,
            warnings=[*self.warnings, *other.warnings],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """What a search has found. This base class holds no signal."""

    scene: Scene
    """Where it was found."""
    caveats: tuple[str, ...] = ()
    known: Findings = field(default_factory=Findings)
    """The findings that need no draws."""

    def split(self) -> list["Part"]:
        """The parts that a posterior holds in its place."""
        return [self]

    def signals(self) -> list[NamedSignal]:
        """The best fit of each of its sources that has a name."""
        return []

    def preview(self) -> dict[str, list[dict[str, Any]]]:
        """The summary's lists of sources before any sampling, with only `best` and `snr` in each entry."""
        return {}

    @cached_property
    def streams(self) -> Complex[np.ndarray, "bins 3"]:
        """Those of the best fit, exactly."""
        return np.zeros_like(self.scene.point.streams)

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        """From the draws of its physical parameters."""
        return self.known


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(Part):
    """A source that NUTS moves together with the delays. A fit has one at most, which may be a sum."""

    posterior: Posterior
    """Of the scene's streams."""
    exact: ExactResidual

    @cached_property
    def streams(self) -> Complex[np.ndarray, "bins 3"]:
        return self.scene.streams(self.links())

    def links(self) -> Any:
        """The best fit's."""
        offsets = np.asarray(self.posterior.mode)[self.posterior.delays.size :]
        return setup_jit(SourceSignal.links)(self.exact.signal, offsets, self.exact.amplitudes)

    def signals(self) -> list[NamedSignal]:
        return [("source", self.links)]

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        assert self.exact.signal is not None
        coordinates = self.exact.signal.coordinates
        # Under `jit` a plain dictionary would come back sorted.
        amplitudes = jax.eval_shape(
            lambda: OrderedDict(coordinates.amplitude_parameters(jnp.ones(len(coordinates.amplitude_priors), complex)))
        )
        draws = retime(self.exact.signal.source, draws)
        return self.known + Findings(source={name: draws[name] for name in (*coordinates.names, *amplitudes)})


@dataclass(frozen=True, eq=False, kw_only=True)
class Stepped(Part, ABC):
    """A source with a step of its own. Its best fit is subtracted exactly, and its mover makes only the departures."""

    name: str
    span: Complex[np.ndarray, "narrow rows"] | None = None
    """Orthonormal vectors that hold all its departures."""
    kept: Bool[np.ndarray, " narrow"] | bool = False
    """Or else the bins that do. True stands for all the rows of the scene's likelihood."""

    exact_is_affordable: ClassVar[bool] = True
    """Whether `sample` may turn to `exact_mover` unasked."""

    def mapped(self, scene: Scene, whitener: Complex[np.ndarray, "3 3"]) -> "Stepped":
        """Ready for `mover`, with its modes mapped. The scene lacks all best fits, and is at the best delays."""
        return self

    @abstractmethod
    def mover(self, reduction: Reduction) -> Mover:
        """Its part of the Gibbs step."""

    def exact_mover(self, mover: Any) -> Mover:
        """The same without any approximation, on a residual that still holds the best fit."""
        raise InputError(
            f"a {self.name} has no step on the exact likelihood, which would take hours; use the compressed one"
        )

    @abstractmethod
    def exact_streams(self, mover: Any, state: Draws) -> Complex[np.ndarray, "bins 3"] | None:
        """Those of one state, to check the mover's. None if its findings have a check of their own."""

    def in_position(self, posterior: Posterior, mover: Any) -> tuple[Posterior, ExactResidual]:
        """For `prepare_binary` and `prepare_merger`: a posterior without movers, given this source in its position."""
        raise NotImplementedError


class Finder(ABC):
    """A kind of source, with its options."""

    name: str
    priors: Mapping[str, Any] = {}
    """Its own. Those of the `Model` that `parameters` names are added."""
    turn: ClassVar[int] = 1
    """Searches run in this order. One that could mistake another kind of source for its own comes late."""
    needs_orbits: ClassVar[bool] = True
    broad: ClassVar[bool] = False
    """Whether its sources span so much of the band that the fit must follow the noise's colour."""
    moves_glitches: ClassVar[bool] = False
    """Whether it samples the errors of the glitches, which the ranging then does not integrate out."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that can have a prior."""
        return ()

    def own_band(self, measurement: Measurement) -> tuple[float, float] | None:
        """The band that it needs, if it knows one without a search."""
        return None

    def check(self, measurement: Measurement, band: tuple[float, float], model: Model) -> None:  # noqa: B027
        """Refuse what cannot work, before the ranging."""

    def while_ranging(
        self, scene: Scene, raw: DelayEstimate, refit: Refit, last: Part | None
    ) -> tuple[DelayEstimate, Part | None]:
        """A chance to look for the glitches again, under a source. `raw` has them in, and the scene has not.

        `last` is its part from a scene under other noise, or None.
        """
        return scene.estimate, None

    def carried(self, scene: Scene, earlier: Part) -> Part | None:
        """Its part from a scene under other noise, with the `streams` of this one, for `find` to go on from."""
        return None

    @abstractmethod
    def find(self, scene: Scene, last: Any) -> Part:
        """`last` is its part from before the other blocks changed, or None."""
