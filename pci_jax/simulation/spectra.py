"""Random Fourier coefficients of the noises, after Timmer and König."""

from collections.abc import Iterator, Sequence

import numpy as np

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.noise import NoiseLevels, bench_paths, bench_psds, independent_psd, laser_psd

FLAT_BELOW = 5e-5
"""The secondary noise is white below this frequency, Hz. The curves rise as f⁻⁴ and do not hold that far down."""

_LASER, _LINK, _BENCH, _CLOCK, _ANGLE = range(5)


class NoiseSpectra:
    """Plain DFTs of the noises over `size` samples. Each source has its own random stream, drawn again on demand."""

    def __init__(self, size: int, dt: float, seed: int) -> None:
        self.size, self.dt, self.seed = size, dt, seed
        self.frequencies = np.fft.rfftfreq(size, dt)

    def _draw(self, psd: np.ndarray, *source: int) -> np.ndarray:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=source))
        spectrum = rng.standard_normal(2 * len(psd)).view(complex)
        spectrum *= np.sqrt(psd / 2) / fourier_scale(self.size, self.dt)
        # A real series cannot hold a fractional delay of its Nyquist bin.
        spectrum[[0, -1] if self.size % 2 == 0 else 0] = 0
        return spectrum

    def phasor(self, delay: float) -> np.ndarray:
        """Frequency response of a delay in seconds."""
        return np.exp(-2j * np.pi * delay * self.frequencies)

    def lasers(self, amplitude: float) -> list[np.ndarray]:
        """The three lasers, at `amplitude` times the paper's level."""
        psd = amplitude**2 * np.asarray(setup_jit(laser_psd)(self.frequencies))
        return [self._draw(psd, _LASER, laser) for laser in range(3)]

    def clocks(self, psd: np.ndarray) -> list[np.ndarray]:
        """The three clocks' fractional frequencies."""
        return [self._draw(psd, _CLOCK, clock) for clock in range(3)]

    def angular_rate(self, asd: float, *source: int) -> np.ndarray:
        """The rate of a white angle of `asd` rad/√Hz."""
        return self._draw((2 * np.pi * asd * self.frequencies) ** 2, _ANGLE, *source)

    def colour(self, levels: NoiseLevels) -> np.ndarray:
        """Roughly the secondary noise's amplitude spectrum, and never 0."""
        held = np.maximum(self.frequencies, FLAT_BELOW)
        own = np.asarray(setup_jit(independent_psd)(held, levels)).mean(1)
        return np.sqrt(own + np.sum(setup_jit(bench_psds)(held, levels), 0) + 1e-60)

    def secondary(
        self, levels: NoiseLevels, delays: np.ndarray, test_mass_factors: Sequence[float] = (1.0,) * 6
    ) -> Iterator[np.ndarray]:
        """The secondary noise of each link in turn, whose spectral matrix is `link_psd`."""
        held = np.maximum(self.frequencies, FLAT_BELOW)
        own = np.asarray(setup_jit(independent_psd)(held, levels))
        shared = [np.asarray(psd) for psd in setup_jit(bench_psds)(held, levels)]
        for link, delay in enumerate(delays):
            spectrum = self._draw(own[:, link], _LINK, link)
            for kind, (psd, (prompt, delayed)) in enumerate(zip(shared, bench_paths(), strict=True)):
                for bench in range(6):
                    if (prompt[bench, link] or delayed[bench, link]) and psd.any():
                        gain = prompt[bench, link] + delayed[bench, link] * self.phasor(delay)
                        spectrum += gain * self._draw(
                            psd * (1 if kind else test_mass_factors[bench]), _BENCH, kind, bench
                        )
            yield spectrum
