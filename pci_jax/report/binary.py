"""A binary's best waveform in the streams, beside the data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.fft
from matplotlib.figure import Figure

from pci_jax.blocks.binaries.templates import side_band
from pci_jax.fit.spectra import Spectra
from pci_jax.report.canvas import BLUE, GREY, new_figure
from pci_jax.report.posteriors import time_unit

CAPTION = (
    "The three laser-free streams, over the nominal noise. Left: three cycles of the best waveform. Right: its amplitude as "
    "the constellation turns, and the part of the data that is in phase with it. Of a list, this is the loudest binary, "
    "with any that share its bins."
)
_SNR_PER_POINT, _CYCLES = 5.0, 3


def loudest_binary(summary: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """Its entry in a summary, if there is one."""
    if {"f0", "fdot"} <= summary.get("source", {}).keys():
        return summary["source"]  # type: ignore[no-any-return]
    return max(summary.get("sources", ()), key=lambda source: source["snr"], default=None)


def binary_figure(spectra: Spectra, source: Mapping[str, Any], duration: float) -> Figure | None:
    """None if the fitted signal has no power near that source's frequency."""
    f0, fdot = source["f0"]["mean"], source["fdot"]["mean"]
    # A list's signals are summed, so its binary gets few bins beside its own.
    near = (
        np.abs(spectra.frequencies - f0)
        < side_band(f0, duration, abs(fdot)) + (8 if "snr" in source else 64) / duration
    )
    signal, residual = (
        (part / np.sqrt(spectra.floor))[near, : spectra.streams] for part in (spectra.signal, spectra.residual)
    )
    if not signal.any():
        return None
    cells = int(
        np.clip((2 * np.sum(np.abs(signal) ** 2) / 3) / _SNR_PER_POINT**2, 3, max(min(24, len(signal) // 3), 3))
    )
    size = cells * math.ceil(max(400, 2 * len(signal)) / cells)
    wave, noise = (scipy.fft.ifft(part, size, axis=0) * size for part in (signal, residual))
    amplitude, level = np.abs(wave), np.sqrt(np.mean(np.abs(residual) ** 2, 0) * cells / 2)
    in_phase = (amplitude + (noise * wave.conj()).real / amplitude).reshape(cells, -1, wave.shape[1]).mean(1)

    seconds, unit = time_unit(duration)
    # Cutting the bins out makes the waveform ring at the record's ends, so its cycles are taken from the middle.
    cycles = np.linspace(0, _CYCLES, 200)
    shown = (wave[size // 2][None] * np.exp(2j * np.pi * cycles)[:, None]).real
    figure = new_figure(11, 6.5)
    rows = figure.subplots(wave.shape[1], 2, sharex="col", sharey="col", width_ratios=(1, 2.5), squeeze=False)
    for k, (left, right) in enumerate(rows):
        left.plot(cycles / f0, shown[:, k], color=BLUE)
        right.plot(np.arange(size) / size * duration / seconds, amplitude[:, k], color=BLUE, label="best waveform")
        middles = (np.arange(cells) + 0.5) / cells * duration / seconds
        right.errorbar(middles, in_phase[:, k], level[k], fmt="o", color=GREY, markersize=4, label="data, 1σ")
        left.set_ylabel(f"stream {k + 1}")
    rows[-1, 0].set_xlabel("time from mid-record [s]")
    rows[-1, 1].set(xlabel=f"time since the first sample [{unit}]", xlim=(0, duration / seconds))
    figure.legend(*rows[0, 1].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
