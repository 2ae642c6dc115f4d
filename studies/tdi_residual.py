"""What the fit leaves of a lisainstrument file against pytdi's X2, Y2 and Z2, clock-corrected if need be, as sensitivities.

    python -m studies.tdi_residual [FILE]

Both results get the same window, and X, Y and Z are mapped to the eigenstreams bin by bin. A signal then has the same
streams in both, and its SNR² averaged over their directions is the trace of the inverse noise covariance.
"""

import json
import sys
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np

import pci_jax

EDGES = (0.003, 0.02, 0.1, 0.3, 0.6, 0.9)


def pytdi_streams(path: Path, course: np.ndarray, clocks: bool) -> Callable[[], np.ndarray]:
    """Reads the file, and returns what builds and evaluates X2, Y2 and Z2 in Hz for the delays on `course`."""
    import pytdi
    from pytdi.intervar import ETA_SET
    from pytdi.michelson import X2_ETA, Y2_ETA, Z2_ETA

    data = pytdi.Data.from_instrument(str(path))
    offsets = pytdi.Data.from_instrument(str(path), signals="offsets").measurements if clocks else {}
    delays = {f"d_{link}": series for link, series in zip(pci_jax.LINKS, course.T, strict=True)}
    arguments = delays, data.fs, {name: np.gradient(series, 1 / data.fs) for name, series in delays.items()}

    def variable(combination: Any) -> np.ndarray:
        # At pytdi's default order of 31, its interpolation leaves laser noise above 0.6 Hz.
        series = (combination @ ETA_SET).build(*arguments)(data.measurements, order=61)
        if clocks:
            # Calling the correction itself fails in pytdi 2.2.1, so its parts are summed here (Hartwig and Bayle 2021).
            parts = pytdi.LISAClockCorrection(combination)
            for i, j, k in ("123", "231", "312"):
                paths, delay = (parts.R[i + j], parts.R[i + k]), parts.P[i + j]
                left, right, rest = (each.build(*arguments)(data.measurements) for each in (*paths, delay))
                series -= offsets[f"ref_{j}{k}"] * (left + rest) - offsets[f"ref_{i}{j}"] * right
                series += offsets[f"sci_{i}{j}"] * left + offsets[f"sci_{i}{k}"] * right
        return series

    return lambda: np.stack([variable(combination) for combination in (X2_ETA, Y2_ETA, Z2_ETA)], 1)


def sensitivity_ratios(path: Path, edges: tuple[float, ...] = EDGES) -> np.ndarray:
    """Our strain sensitivity over pytdi's, between each two of the `edges` in Hz. Below 1, ours is better."""
    measurement = pci_jax.read_measurement(path)
    estimate, size = pci_jax.estimate_delays(measurement), len(measurement.links)
    band, course = estimate.band, estimate.course(np.arange(size) / size)
    xyz = pytdi_streams(path, course, estimate.timing is not None)()
    with h5py.File(path) as file:
        carrier = json.loads(file.attrs["metadata_json"])["central_freq"]
    # Zero where pytdi's interpolation runs off the record.
    window = np.pad(np.hanning(size - 1200), 600)[:, None]
    frequencies, bins = np.asarray(band.frequencies), np.asarray(band.bins)
    theirs = np.asarray(pci_jax.to_fourier(np.nan_to_num(xyz) / carrier * window, measurement.dt))[bins]
    light_times = np.polynomial.legendre.legval(0, estimate.fitted_series())
    if estimate.timing is not None:
        # Each of pytdi's variables is on its own spacecraft's clock.
        theirs = theirs * np.exp(
            2j * np.pi * frequencies[:, None] * estimate.timing.offsets(np.array([size * measurement.dt / 2]))
        )

    # X2 is the first generation's X times 1 − D of the round trip through both of its arms.
    arms = light_times[:3] + light_times[:2:-1]
    repeat = 1 - np.exp(-2j * np.pi * np.outer(frequencies, arms + np.roll(arms, 1)))
    rows = band.rows(estimate.coefficients, np.arange(len(bins)))
    michelson = np.asarray(pci_jax.michelson_xyz(frequencies, light_times)).conj().swapaxes(1, 2) * repeat[:, :, None]
    theirs = (rows @ np.linalg.pinv(michelson) @ theirs[:, :, None])[:, :, 0]

    spectra = np.zeros((size // 2 + 1, 3), complex)
    spectra[bins] = jax.jit(type(band).streams)(band, estimate.coefficients)
    ours = np.fft.rfft(np.fft.irfft(spectra, size, axis=0) * window, axis=0)[bins]
    # Near the zeros of X2, where a window's leakage swamps it, only the eigenstreams hold information.
    clear = np.abs(repeat).min(axis=1) > 0.3

    def snr(streams: np.ndarray, chosen: np.ndarray) -> float:
        return np.sqrt(np.trace(np.linalg.inv(streams[chosen].T @ streams[chosen].conj())).real)

    bands = [clear & (frequencies > low) & (frequencies < high) for low, high in pairwise(edges)]
    return np.array([snr(theirs, chosen) / snr(ours, chosen) for chosen in bands])


def main() -> None:
    from benchmarks.cases import instrument_file

    jax.config.update("jax_enable_x64", True)
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else instrument_file(6, flexing=True)[0]
    for low, high, ratio in zip(EDGES, EDGES[1:], sensitivity_ratios(path), strict=False):
        print(f"{low:g}–{high:g} Hz: {ratio:.3f}")


if __name__ == "__main__":
    main()
