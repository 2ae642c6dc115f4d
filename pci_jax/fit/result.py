"""What a fit returns: draws in physical units, their summary, and the spectra behind its plots."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import legendre

from pci_jax._version import __version__
from pci_jax.blocks.parts import Findings, Group
from pci_jax.fit.instrument import Derived, instrument_summary
from pci_jax.fit.missing_links import with_missing_links
from pci_jax.fit.problem import Problem
from pci_jax.fit.spectra import Spectra, instrument_groups
from pci_jax.fit.stored import Results
from pci_jax.instrument.course import record_position
from pci_jax.instrument.links import LINKS
from pci_jax.samplers.chains import Draws
from pci_jax.samplers.convergence import convergence, describe
from pci_jax.sources.galactic import BINARY_UNITS

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_INSTRUMENT_UNITS = {"delays": "s", "delay_corrections": "s", "psi_real": "1/Hz", "psi_imag": "1/Hz"}
UNITS = _INSTRUMENT_UNITS | BINARY_UNITS
_DIMENSIONS = {
    "delays": ("link",),
    "delay_corrections": ("order", "link"),
    "psi_real": ("psi_frequency", "stream", "other_stream"),
    "psi_imag": ("psi_frequency", "stream", "other_stream"),
}
_COURSE_POINTS = 201


@dataclass(frozen=True, eq=False)
class Fit:
    """A sampled posterior."""

    problem: Problem
    draws: Draws
    """By parameter name, with axes (chain, draw, ...), in SI units and radians."""
    statistics: Draws
    """The sampler's, under ArviZ's names."""
    summary: dict[str, Any]
    """What summary.json holds."""
    spectra: Spectra
    derived: tuple[Derived, ...] = ()
    """Those of the draws that follow from the others, such as the ranging biases and the tilts' couplings."""
    source_names: Mapping[str, str] = field(default_factory=dict)
    """What `draws` call each of the source's parameters: its own name, with the prefix source_ if that is taken."""
    findings: Findings = field(default_factory=Findings)
    log_likelihood: np.ndarray | None = None
    """(chain, draw, subband)."""

    @property
    def units(self) -> dict[str, str]:
        """Of those draws whose unit is known."""
        own = {name: self.problem.source.units.get(own) for own, name in self.source_names.items()}
        derived = {vector.name: vector.unit for vector in self.derived}
        known = {name: unit for name, unit in own.items() if unit is not None}
        return _INSTRUMENT_UNITS | derived | known | dict(self.findings.units)

    def on_branch(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values under the names of `draws`, with what is periodic moved by whole periods to lie among the draws."""
        if not (given := {own: values[name] for own, name in self.source_names.items() if name in values}):
            return dict(values)
        shifted = self.problem.source.on_branch(
            given, {own: self.draws[name] for own, name in self.source_names.items()}
        )
        return dict(values) | {self.source_names[own]: value for own, value in shifted.items()}

    @property
    def warnings(self) -> list[str]:
        """Everything that is wrong with this fit. Empty for a clean one."""
        return list(self.summary["warnings"])

    def delay_course(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Time stamps across the record, and the posterior mean and standard deviation of the delays there, s."""
        estimate, measurement = self.problem.estimate, self.problem.measurement
        fractions = np.linspace(0, 1, _COURSE_POINTS)
        coefficients = self.draws["delays"][:, :, None]
        if "delay_corrections" in self.draws:
            coefficients = np.concatenate([coefficients, self.draws["delay_corrections"]], axis=2)
        offsets = coefficients.reshape(-1, *coefficients.shape[2:]) - estimate.coefficients
        shapes = legendre.legvander(record_position(fractions, 1), offsets.shape[1] - 1)
        shapes[:, 1:] -= legendre.legvander(0, offsets.shape[1] - 1)[:, 1:]
        mean = offsets.mean(axis=0)
        covariances = np.einsum("dkl,djl->kjl", offsets - mean, offsets - mean) / len(offsets)
        deviation = np.sqrt(np.einsum("tk,kjl,tj->tl", shapes, covariances, shapes))
        times = measurement.t0 + fractions * len(measurement.links) * measurement.dt
        return times, estimate.course(fractions) + shapes @ mean, deviation

    @cached_property
    def results(self) -> Results:
        """What its files hold."""
        chains, draws = self.draws["delays"].shape[:2]
        axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
        dimensions, units = _dimensions(self.draws, self.derived) | dict(self.findings.dimensions), self.units
        labels = {"link": list(LINKS)} | {dimensions[vector.name][0]: list(vector.labels) for vector in self.derived}
        posterior = Group(
            {
                name: (
                    ("chain", "draw", *dimensions[name]),
                    value,
                    {"units": units[name]} if name in units else {},
                )
                for name, value in self.draws.items()
            },
            axes | labels | dict(self.findings.labels) | {"psi_frequency": self.spectra.psi_frequencies},
            {
                "format_version": FORMAT_VERSION,
                "inference_library": "pci-jax",
                "inference_library_version": __version__,
            },
        )
        statistics = Group({name: (("chain", "draw"), value, {}) for name, value in self.statistics.items()}, axes, {})
        times, mean, deviation = self.delay_course()
        course = {
            name: (("time", "link"), value, {"units": "s"}) for name, value in (("mean", mean), ("sd", deviation))
        }
        groups = {
            "posterior": posterior,
            "sample_stats": statistics,
            "delay_course": Group(course, {"time": times, "link": list(LINKS)}, {}),
            "spectra": self.spectra.group(),
        }
        if self.log_likelihood is not None:
            terms = {"streams": (("chain", "draw", "subband"), self.log_likelihood, dict[str, str]())}
            groups["log_likelihood"] = Group(terms, axes | {"subband": np.arange(self.log_likelihood.shape[-1])}, {})
        return Results(self.summary, groups | instrument_groups(self.problem.estimate) | dict(self.findings.groups))

    def to_datatree(self) -> "xarray.DataTree":
        """The groups of posterior.nc, among them ArviZ's `posterior`, `sample_stats` and `log_likelihood`."""
        return self.results.to_datatree()

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ wants them: a DataTree for version 1, InferenceData before."""
        return self.results.to_arviz()


def _dimensions(draws: Draws, derived: tuple[Derived, ...]) -> dict[str, tuple[str, ...]]:
    """The names of each draw's axes, after chain and draw."""
    numbered = {name: tuple(f"{name}_axis_{k}" for k in range(value.ndim - 2)) for name, value in draws.items()}
    labelled = {vector.name: ("link" if vector.labels == LINKS else f"{vector.name}_label",) for vector in derived}
    return numbered | _DIMENSIONS | labelled


def taken_names(draws: Draws, derived: tuple[Derived, ...], axes: Mapping[str, tuple[str, ...]]) -> set[str]:
    """The names that a result needs for these draws and their axes, and so cannot give to a source's parameters."""
    dimensions = _dimensions(draws, derived) | dict(axes)
    return {"chain", "draw", *LINKS, *dimensions, *(axis for own in dimensions.values() for axis in own)}


def summarise(
    problem: Problem,
    draws: Draws,
    source_draws: Draws,
    derived: tuple[Derived, ...],
    findings: Findings,
    noise_power: np.ndarray,
    diagnostics: dict[str, Any],
) -> dict[str, Any]:
    """Means, deviations and convergence of the instrument's and the source's draws. `noise_power` is (chain, draw, subband)."""
    delays = {link: describe(draws["delays"][..., k]) for k, link in enumerate(LINKS)}
    source = {name: describe(values) for name, values in source_draws.items()}
    others = [noise_power, *([draws["delay_corrections"]] if "delay_corrections" in draws else [])]
    columns = [column for part in others for column in np.moveaxis(part.reshape(*part.shape[:2], -1), -1, 0)]
    everything = [*delays.values(), *source.values(), *findings.estimates, *map(convergence, columns)]
    diagnostics = {
        "max_rhat": float(np.max([entry["rhat"] for entry in everything])),
        "min_ess_bulk": float(np.min([entry["ess_bulk"] for entry in everything])),
    } | diagnostics
    estimate = problem.estimate
    frequencies, measurement = np.asarray(problem.estimate.band.frequencies), problem.measurement
    data = {
        "t0": float(measurement.t0),
        "duration": float(len(measurement.links) * measurement.dt),
        "band": [float(frequencies.min()), float(frequencies.max())],
        "bins": len(frequencies),
        "usable_share": problem.estimate.usable_share,
        "flexing": problem.estimate.flexing,
    }
    summary = {"format_version": FORMAT_VERSION, "delays": delays} | ({"source": source} if source else {})
    summary |= instrument_summary(estimate, derived, describe) | dict(findings.summary)
    summary |= {"data": data, "diagnostics": diagnostics}
    return with_missing_links(summary, estimate, measurement, draws["delays"])
