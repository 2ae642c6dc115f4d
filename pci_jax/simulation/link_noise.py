"""The noise of the six links, made one link at a time to bound the memory."""

import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.interpolate import PPoly

from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.simulation.antialias import downsample, kaiser_taps
from pci_jax.simulation.delay_lines import exact_delay, lagrange_delay
from pci_jax.simulation.settings import Settings
from pci_jax.simulation.spectra import FLAT_BELOW, NoiseSpectra

_MIN_MARGIN = 1024


def link_noise(
    times: np.ndarray, dt: float, curve: PPoly, levels: NoiseLevels, settings: Settings, seed: int, start: float
) -> np.ndarray:
    """(times, 6) laser and secondary noise at `times`, which are `dt` apart, for the delays on `curve`.

    The record's first sample is taken at `start`.
    """
    step, taps = dt / settings.oversampling, kaiser_taps(settings.oversampling)
    count = (len(times) - 1) * settings.oversampling + len(taps)
    central = curve((times[0] + times[-1]) / 2)
    # A stretch of a longer period is not periodic. The margin outlasts the delays and the red noise's memory.
    margin = _MIN_MARGIN + math.ceil(2 * central.max() / step + min(count, 2 / (FLAT_BELOW * step)))
    size = len(times) * settings.oversampling if settings.periodic else next_fast_len(count + margin, real=True)

    spectra = NoiseSpectra(size, step, seed)
    lasers = spectra.lasers(settings.laser)
    links = np.empty((len(times), 6))
    for link, spectrum in enumerate(spectra.secondary(levels, central, settings.test_mass_factors)):
        if settings.loudness:
            elapsed = step * (np.arange(size) - len(taps) // 2) + times[0] - start
            # On the red noise itself, a change of the factor would be a glitch.
            colour = spectra.colour(levels)
            spectrum = colour * rfft(
                irfft(spectrum / colour, size) * np.interp(elapsed, *np.transpose(settings.loudness))
            )
        spectrum -= lasers[RECEIVER[link]]
        distant, delay = lasers[EMITTER[link]], PPoly(curve.c[..., link], curve.x)
        if settings.lagrange_order is None and not delay.c[:-1].any():
            series = np.resize(irfft(spectrum + spectra.phasor(central[link]) * distant, size), count)
        else:
            fast_times = times[0] + step * (np.arange(count) - len(taps) // 2)
            if settings.lagrange_order is None:
                series = exact_delay(distant, size, delay(fast_times) / step)
            else:
                series = lagrange_delay(irfft(distant, size), delay(fast_times) / step, settings.lagrange_order)
            series *= 1 - delay(fast_times, 1)
            series += np.resize(irfft(spectrum, size), count)
        links[:, link] = downsample(series, taps, settings.oversampling)
    return links
