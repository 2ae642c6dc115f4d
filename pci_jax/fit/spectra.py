"""The spectra behind a fit's plots, and those as groups of posterior.nc."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legval

from pci_jax.blocks.parts import Group
from pci_jax.instrument.links import LINKS
from pci_jax.ranging.result import DelayEstimate
from pci_jax.streams.coverage import present_samples
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.links import link_spectra
from pci_jax.terms.tilts import PRIOR_SD

_MOST_BINS, _CLOCK_POINTS = 30_000, 1000


class Spectra(NamedTuple):
    """Fourier data at the best fit, in ascending frequency. Their squares are one-sided PSDs of fractional frequency."""

    frequencies: np.ndarray
    links: np.ndarray
    """(bins, 6): the raw links, laser noise and all."""
    residual: np.ndarray
    """(bins, 3): the eigenstreams less the signal."""
    signal: np.ndarray
    """(bins, 3)"""
    floor: np.ndarray
    """(bins, 3): the PSD that the nominal secondary noise gives each eigenstream."""
    psi_frequencies: np.ndarray
    """Where the draws of Ψ hold, Hz."""
    psi_roots: np.ndarray
    """(psi frequencies, 3, 3): square roots of the nominal covariance there."""
    streams: int = 3
    """How many of the eigenstreams the links give. The others are zero."""

    @classmethod
    def of(cls, point: Linearised, residual: np.ndarray, signal: np.ndarray, centres: np.ndarray) -> "Spectra":
        """From a band's whitened streams, and the bins where the draws of Ψ hold."""
        band, frequencies, subbands = point.band, np.asarray(point.band.frequencies), np.asarray(point.band.subbands)
        if point.course is not None:
            residual, signal = (point.course.coloured(frequencies, part) for part in (residual, signal))
        roots = np.linalg.inv(np.asarray(band.whiteners))
        # Gaps and a taper lower the power of every bin by the share of the bins that they cost.
        gain = np.sqrt(np.bincount(subbands) / np.asarray(band.counts))[subbands, None]
        gain = gain * (np.arange(3) < band.stream_count)
        streams = [np.einsum("fst,ft->fs", roots, part) * gain for part in (residual, signal)]
        order = np.argsort(frequencies)
        parts = (
            frequencies,
            np.asarray(band.links.direct)[np.asarray(band.bins)],
            *streams,
            np.sum(np.abs(roots) ** 2, axis=2),
        )
        return cls(*(part[order] for part in parts), frequencies[centres], roots[centres], band.stream_count)  # type: ignore[call-arg, arg-type]

    def covariance(self, relative: np.ndarray) -> np.ndarray:
        """Draws of Ψ in physical units, from draws relative to the nominal noise."""
        roots = self.psi_roots * (np.arange(3) < self.streams)[:, None]
        return np.einsum("bsu,...buv,btv->...bst", roots, relative, roots.conj(), optimize=True)

    def group(self) -> Group:
        """In single precision, and of the links only their moduli."""
        streams, roots = ("frequency", "stream"), ("psi_frequency", "stream", "other_stream")
        arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            "links": (("frequency", "link"), np.abs(self.links)),
            "floor": (streams, np.sqrt(self.floor)),
        }
        for name, axes in (("residual", streams), ("signal", streams), ("psi_roots", roots)):
            if (values := getattr(self, name)).any():
                arrays |= {f"{name}_real": (axes, values.real), f"{name}_imag": (axes, values.imag)}
        variables = {
            name: (axes, values.astype(np.float32), {"units": "1/√Hz"}) for name, (axes, values) in arrays.items()
        }
        labels = {"frequency": self.frequencies, "link": list(LINKS), "psi_frequency": self.psi_frequencies}
        return Group(variables, labels, {"streams": self.streams})

    @classmethod
    def from_group(cls, group: Group) -> "Spectra":
        """The inverse of `group`."""
        arrays = {name: values.astype(float) for name, (_, values, _) in group.variables.items()}
        residual, signal, roots = (
            arrays.get(f"{name}_real", 0 * arrays["floor"]) + 1j * arrays.get(f"{name}_imag", 0)
            for name in ("residual", "signal", "psi_roots")
        )
        frequencies, centres = (np.asarray(group.coordinates[name]) for name in ("frequency", "psi_frequency"))
        return cls(
            frequencies,
            arrays["links"],
            residual,
            signal,
            arrays["floor"] ** 2,
            centres,
            roots,
            int(group.attributes["streams"]),
        )


def instrument_groups(estimate: DelayEstimate) -> dict[str, Group]:
    """The residual after each of a flight record's corrections, and its clocks. Empty for a record that needs none."""
    if estimate.timing is None and estimate.clock_step is None and estimate.record.angular_rates is None:
        return {}
    frequencies, powers = residual_steps(estimate)
    steps = {"over_floor": (("step", "frequency"), np.array(list(powers.values())), dict[str, str]())}
    groups = {"steps": Group(steps, {"step": list(powers), "frequency": frequencies}, {})}
    if (timing := estimate.timing) is not None:
        elapsed = np.linspace(0, timing.duration, _CLOCK_POINTS)
        each = {"offset": timing.offsets(elapsed), "walk": timing.walk(elapsed)}
        clocks = {name: (("elapsed", "spacecraft"), values, {"units": "s"}) for name, values in each.items()}
        groups["clocks"] = Group(clocks, {"elapsed": elapsed, "spacecraft": [1, 2, 3]}, {})
    return groups


def residual_steps(estimate: DelayEstimate) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Some of the band's frequencies, and there the streams' power over the floor after each step."""
    band, record = estimate.band, estimate.record
    frequencies = np.asarray(band.frequencies)
    order = np.argsort(frequencies)
    some = order[np.unique(np.geomspace(1, len(order), _MOST_BINS).astype(int)) - 1]
    frequencies, streams = frequencies[some], estimate.point.streams[some]
    rows = band.rows(estimate.coefficients, some)
    steps = {}
    if estimate.terms is not None and band.nuisance is not None and record.angular_rates is not None:
        steps["tilts fitted"] = streams
        amounts = estimate.terms.mean[:24] / PRIOR_SD
        streams = streams + np.tensordot(amounts, np.asarray(band.nuisance.columns)[:24, some], 1)
    if estimate.clock_step is not None:
        steps["clock noise removed"] = streams
        bins = np.rint(frequencies * len(record.links) * record.dt).astype(int)
        counted = estimate.point.counted & present_samples(record)
        before, after = (link_spectra(each, counted, bins) for each in estimate.clock_step)
        direct, delayed = np.subtract(before, after)
        phasors = np.exp(-2j * np.pi * np.outer(frequencies, legval(0, estimate.fitted_series())))
        streams = streams + np.einsum("fsl,fl->fs", rows, direct + phasors * delayed)
    steps["laser noise projected out"] = streams
    raw = np.mean(np.abs(np.asarray(band.links.direct)[np.asarray(band.bins)[some]]) ** 2, axis=1)
    count = band.stream_count
    powers = {name: np.mean(np.abs(values[:, :count]) ** 2, axis=1) for name, values in reversed(steps.items())}
    return frequencies, {"raw links": raw * np.sum(np.abs(rows[:, :count]) ** 2, axis=(1, 2)) / count} | powers
