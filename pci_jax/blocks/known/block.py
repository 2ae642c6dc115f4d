"""Binaries whose frequency and place are known, as a block."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from pci_jax.blocks.binaries.nodes import DEPARTURE
from pci_jax.blocks.binaries.templates import default_max_fdot, side_band
from pci_jax.blocks.binaries.window import Windows
from pci_jax.blocks.caveats import told
from pci_jax.blocks.galaxy.atlas import some
from pci_jax.blocks.galaxy.block import Binaries, Catalogue
from pci_jax.blocks.known.mapping import FirstFit, Mapped, explained_share, first_fit, mapped
from pci_jax.blocks.known.mover import KnownMover
from pci_jax.blocks.known.priors import KnownPrior, centre_of, checked_binary, departure
from pci_jax.blocks.parts import Finder, Findings, NamedSignal, Retime, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.links import NOMINAL_DELAY
from pci_jax.instrument.measurement import Measurement
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.model import Model
from pci_jax.samplers.convergence import describe
from pci_jax.samplers.progress import Draws
from pci_jax.sources.angles import contiguous_angles
from pci_jax.sources.binary import Binary, modulation_width
from pci_jax.sources.galactic import BINARY_UNITS
from pci_jax.sources.spectrum import Response, binary_links, binary_templates, record_response
from pci_jax.streams.layout import usable_band

_MARGIN = 600
"""Bins beyond the outermost binaries in a band that is made for them."""
_LEVEL = 0.95
_DETECTED = 4.0
"""An SNR that noise gives a binary of known frequency and place about three times in a thousand."""
_BLENDED, _AROUND, _SAME = 2.0, 24, 0.8
"""The excess of power that calls for a warning; the bins in which its source is looked for; and the share of a binary's
power that a known one must explain to be that binary."""
_log = logging.getLogger(__name__)


class KnownBinaries(Finder):
    """A block for `prepare_fit`: binaries whose frequency and place are known, in any bands at once and with no search.

    Each is fitted against the noise of its own neighbourhood, in which other binaries count as noise.

    Args:
        binaries: By name, the fields of each one's `Binary`. A number holds a parameter fixed, and a NumPyro distribution
            is its prior. `f0` and the two ecliptic angles are needed. Without an entry, `fdot` has the prior of real
            binaries, the amplitude a uniform one, and the orientation an isotropic one.
    """

    name, turn = "known", 0

    def __init__(self, binaries: Mapping[str, Mapping[str, Any] | Binary]) -> None:
        if not isinstance(binaries, Mapping) or not binaries or not all(isinstance(name, str) for name in binaries):
            raise InputError(f"the known binaries are {binaries!r}, but a dictionary with at least one name is needed")
        self.binaries = {name: checked_binary(name, given) for name, given in binaries.items()}

    @property
    def frequencies(self) -> np.ndarray:
        """Hz."""
        return np.array([centre_of(given["f0"]) for given in self.binaries.values()])

    def own_band(self, measurement: Measurement) -> tuple[float, float]:
        duration, frequencies = len(measurement.links) * measurement.dt, self.frequencies
        margin = _MARGIN / duration + 4 * modulation_width(frequencies.max())
        top = usable_band(measurement, np.full((1, 6), NOMINAL_DELAY), None)[1]
        self._check_inside(measurement, (8 / duration, top), "this record's usable band")
        return max(frequencies.min() - margin, 8 / duration), min(frequencies.max() + margin, top)

    def check(self, measurement: Measurement, band: tuple[float, float], model: Model) -> None:
        self._check_inside(measurement, band, "the fit's band")
        duration = len(measurement.links) * measurement.dt
        for name, given in self.binaries.items():
            if (bins := departure(given, duration)) > DEPARTURE:
                raise InputError(
                    f"the priors of the binary {name!r} let its frequency move by {bins:.0f} bins of this record at 4σ, but "
                    f"{DEPARTURE:g} can be sampled without a search; narrow them, or use --source binary"
                )

    def _check_inside(self, measurement: Measurement, band: tuple[float, float], what: str) -> None:
        for name, f0 in zip(self.binaries, self.frequencies, strict=True):
            room = side_band(f0, len(measurement.links) * measurement.dt, 0.0)
            if not band[0] + room < f0 < band[1] - room:
                raise InputError(
                    f"the binary {name!r} at {f0:.7g} Hz does not lie inside {what}, {band[0]:.6g}–{band[1]:.6g} Hz; "
                    "leave it out, or widen the band"
                )

    def find(self, scene: Scene, last: Any) -> "Listed":
        top, duration = float(self.frequencies.max()), scene.duration
        fastest = max(
            default_max_fdot(top, duration), *(abs(centre_of(own.get("fdot", 0.0))) for own in self.binaries.values())
        )
        reach = math.ceil(side_band(top, duration, fastest) * duration)
        furthest = 1 + max(departure(given, duration) for given in self.binaries.values())
        windows = Windows(scene.point, scene.measurement, scene.orbits, reach, top, "flat", furthest)
        streams = scene.point.streams[: scene.point.band.narrow]
        fits, residual = self._fitted(windows, streams)
        if last is None and not scene.alone:
            # A catalogue would explain what a blended fit leaves by further binaries, and so keep that fit as it is.
            blended = [name for name, fit in fits.items() if fit.noise(residual)[1] > _BLENDED]
            fits = self._fitted(windows, streams - self._neighbours(scene, windows, blended, reach))[0]
        response = record_response(
            scene.measurement, scene.orbits, scene.point.band.links.frequencies, 2 * fastest, top
        )
        return Listed(scene=scene, name=self.name, given=self.binaries, fits=fits, windows=windows, response=response)

    def _fitted(self, windows: Windows, streams: np.ndarray) -> tuple[dict[str, FirstFit], np.ndarray]:
        """With the streams that they leave. The second pass fits each without the others."""
        residual, fits = streams.copy(), dict[str, FirstFit]()
        for name in 2 * list(self.binaries):
            if name in fits:
                residual[fits[name].bins] += fits[name].streams
            fits[name] = first_fit(windows, self.binaries[name], residual)
            residual[fits[name].bins] -= fits[name].streams
        return fits, residual

    def _neighbours(self, scene: Scene, windows: Windows, names: Sequence[str], reach: int) -> np.ndarray:
        """The streams of the unknown binaries that a search finds beside some known ones."""
        total = np.zeros((scene.point.band.narrow, 3), complex)
        for name in names:
            band = centre_of(self.binaries[name]["f0"]) + np.array([-1, 1]) * (reach + _AROUND) / scene.duration
            found = Binaries(tuple(band)).find(
                scene.less(np.pad(total, ((0, len(scene.point.streams) - len(total)), (0, 0)))), None
            )
            for k in range(len(found.census.draws[-1].points) if isinstance(found, Catalogue) else 0):
                own = found.survey.streams(some(found.census.draws[-1], [k]))[: len(total)]  # type: ignore[attr-defined]
                near = [each for each in self.binaries.values() if band[0] < centre_of(each["f0"]) < band[1]]
                if max(explained_share(windows, each, own) for each in near) < _SAME:
                    total += own
        return total


@dataclass(frozen=True, eq=False, kw_only=True)
class Listed(Stepped):
    """Known binaries at their first fits."""

    given: Mapping[str, Mapping[str, Any]]
    fits: Mapping[str, FirstFit]
    windows: Windows
    response: Response
    """On the bins of the band's links."""
    entries: tuple[Mapped, ...] = ()

    exact_is_affordable = False

    @cached_property
    def streams(self) -> np.ndarray:
        each = (np.asarray(binary_templates(self.response, *fit.place)) @ fit.amplitudes for fit in self.fits.values())
        return self.scene.streams(sum(each))

    def signals(self) -> list[NamedSignal]:
        return self._signals

    @cached_property
    def _signals(self) -> list[NamedSignal]:
        """Made once, so that a binary's name and its number stand for one signal."""
        return [(name, partial(binary_links, self.response, _best(entry))) for name, entry in self._named]

    def mapped(self, scene: Scene, whitener: np.ndarray) -> "Listed":
        _log.info("mapping the posteriors of %d known binaries", len(self.fits))
        residual, kept = scene.point.streams[: scene.point.band.narrow], np.zeros(scene.point.band.narrow, bool)
        for fit in self.fits.values():
            kept[fit.bins] = True
        entries = (
            mapped(self.windows, self.given[name], fit, residual, k) for k, (name, fit) in enumerate(self.fits.items())
        )
        ready = replace(self, entries=tuple(entries), kept=kept)
        return replace(ready, caveats=told(list(ready._blends())))

    def mover(self, reduction: Reduction) -> KnownMover:
        slots = jax.tree.map(lambda *leaves: np.stack(leaves), *(entry.slot for entry in self.entries))
        window = replace(
            slots.known.window, first=np.array([reduction.row(first) for first in slots.known.window.first.tolist()])
        )
        slots = slots._replace(known=slots.known._replace(window=window))
        return KnownMover(jax.device_put(slots), int(reduction.kept.sum()))

    def exact_streams(self, mover: KnownMover, state: Draws) -> None:
        return None

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        each, sources, judged = [], [], []
        for k, (name, entry) in enumerate(self._named):
            own, given = {key: values[..., k] for key, values in draws.items()}, self.given[name]
            if not {"polarisation", "phase"} & given.keys():
                own = contiguous_angles(own) | {"ecliptic_longitude": own["ecliptic_longitude"]}
            fixed = {key: _fixed(value) for key, value in given.items() if isinstance(value, float)}
            estimates = {key: fixed.get(key) or describe(own[key]) for key in Binary._fields}
            found = {
                "snr": entry.snr,
                "detected": bool(entry.snr > _DETECTED),
                "probability": 1.0,
                "upper_limit": float(np.quantile(own["amplitude"], _LEVEL)),
                "best": {key: float(value) for key, value in _best(entry)._asdict().items()},  # type: ignore[arg-type]
            }
            each.append(own)
            sources.append({"name": name} | estimates | found)
            judged += [estimate for key, estimate in estimates.items() if key not in fixed]
        return Findings(
            draws={key: np.stack([own[key] for own in each], -1) for key in Binary._fields},
            units=BINARY_UNITS,
            dimensions=dict.fromkeys(Binary._fields, ("source",)),
            summary={"sources": sources},
            signals=[signal for _, signal in self.signals()],
            estimates=judged,
        )

    @property
    def _named(self) -> Iterator[tuple[str, Mapped]]:
        return zip(self.fits, self.entries, strict=True)

    def _blends(self) -> Iterator[str]:
        if blends := [f"{name!r} ({entry.excess:.3g})" for name, entry in self._named if entry.excess > _BLENDED]:
            yield (
                f"Beside these known binaries, the residual has so many times the noise's power: {', '.join(blends)}. Another "
                "binary lies there, or the table's frequency or place is off. The error bars allow for that power, but not "
                "for a bias: add --source binaries, or correct the table."
            )


def _best(entry: Mapped) -> Binary:
    return jax.device_get(setup_jit(KnownPrior.binary)(entry.slot.known.prior, entry.slot.starts[0]))  # type: ignore[no-any-return]


def _fixed(value: float) -> dict[str, float]:
    return {"mean": value, "sd": 0.0, "q2.5": value, "q97.5": value, "rhat": math.nan, "ess_bulk": math.nan}
