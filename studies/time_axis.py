"""Three ways to give the residual a time axis, on tiles of the same size: `python -m studies.time_axis`.

The record has 90 days, and each transform cuts it into 1,024 channels. A complex cell lasts 17 hours, and holds two of
WDM's real ones. Each transform is orthogonal, so only where it puts a signal's power matters.
"""

import timeit
from collections.abc import Callable

import numpy as np
import scipy.special

from studies.runner import print_table

SIZE, CHANNELS = 2**18, 1024
CELLS = SIZE // CHANNELS // 2
TIMES = np.arange(SIZE) / SIZE
Transform = Callable[[np.ndarray], np.ndarray]
"""From a real series to the power in each tile, (channels, cells)."""


def band_tiles(bins: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.ifft(bins.reshape(-1, CELLS), norm="ortho")) ** 2


def bands(series: np.ndarray) -> np.ndarray:
    """An inverse FFT of each narrow band of the record's bins."""
    return 2 * band_tiles(np.fft.rfft(series, norm="ortho")[:-1])


def segments(series: np.ndarray) -> np.ndarray:
    """An FFT of each short segment."""
    return 2 * np.abs(np.fft.rfft(series.reshape(CELLS, -1), norm="ortho")[:, :-1].T) ** 2


def wavelet_tiles(bins: np.ndarray) -> np.ndarray:
    """Wilson–Daubechies–Meyer, with a window that falls over the whole width of a channel."""
    offsets = np.arange(-CELLS, CELLS)
    window = np.cos(np.pi / 2 * scipy.special.betainc(4, 4, np.abs(offsets) / CELLS))
    channels = np.lib.stride_tricks.sliding_window_view(np.pad(bins, (CELLS, 0)), 2 * CELLS)[::CELLS]
    series = np.fft.ifft(np.fft.ifftshift(channels * window, 1), norm="ortho")
    odd = np.add.outer(np.arange(len(series)), np.arange(2 * CELLS)) % 2
    return 2 * (np.where(odd, series.imag, series.real) ** 2).reshape(-1, CELLS, 2).sum(2)


def wavelets(series: np.ndarray) -> np.ndarray:
    return 2 * wavelet_tiles(np.fft.rfft(series, norm="ortho")[:-1])


def measured(transform: Transform, from_bins: Callable[[np.ndarray], np.ndarray] | None) -> list[str]:
    rng, cells = np.random.default_rng(0), np.arange(CELLS)
    # A line with the orbit's Doppler shift, and a short transient. Both lie anywhere within their tiles.
    places = rng.uniform(size=16)
    binaries = [np.cos(2 * np.pi * ((300 + x) * CELLS * TIMES + 0.8 * np.sin(np.pi / 2 * TIMES))) for x in places]
    glitches = [np.diff(np.exp(-(((TIMES - (60 + x) / CELLS) * SIZE / 4) ** 2)), prepend=0) for x in places]
    lines, flashes = (np.array([transform(each) / np.sum(each**2) for each in kind]) for kind in (binaries, glitches))
    assert np.allclose(lines.sum((1, 2)), 1, atol=2e-3) and np.allclose(flashes.sum((1, 2)), 1, atol=2e-3)
    needed = np.sum(np.cumsum(np.sort(lines.reshape(len(lines), -1)), 1) > 1e-3, 1)

    def noise(gain: np.ndarray) -> np.ndarray:
        return np.mean([transform(gain * rng.normal(size=SIZE))[1:].mean(0) / 2 for _ in range(16)], 0)

    step, gap = noise(np.where(TIMES < 0.5, 3, 1)), noise(np.abs(TIMES - 0.5) > 4 / CELLS)
    bins = np.fft.rfft(binaries[0])[299 * CELLS : 303 * CELLS]
    call = (lambda: transform(binaries[0])) if from_bins is None else lambda: from_bins(bins)
    return [
        f"{lines[:, np.abs(np.arange(CHANNELS) - 300) > 2].sum((1, 2)).mean():.1e}",
        f"{flashes[:, :, np.abs(cells - 60) > 2].sum((1, 2)).mean():.1e}",
        f"{step[CELLS // 2 + 2]:.2f}",
        f"{gap[CELLS // 2 - 2 : CELLS // 2 + 2].mean():.1e}",
        f"{np.median(needed):,.0f}",
        f"{min(timeit.repeat(call, number=20, repeat=5)) / 20 * 1e6:,.0f} µs",
    ]


if __name__ == "__main__":
    header = "Transform | Binary beyond 2 channels | Glitch beyond 2 cells | Noise after a step | Noise in a gap | Tiles | Time"
    kinds = {"bands": (bands, band_tiles), "segments": (segments, None), "WDM": (wavelets, wavelet_tiles)}
    print_table(header.split(" | "), [[name, *measured(*kind)] for name, kind in kinds.items()])
