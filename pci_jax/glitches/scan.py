"""Matched filters for pulses in each of the twelve channels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from pci_jax.glitches.whitening import StreamResponse, Whitened
from pci_jax.terms.glitches import BUMP, CHANNELS, GAUSSIAN, SHAPELET, STEP, SWING, Pulse

FALSE_ALARMS = 0.01
"""How often Gaussian noise should take some filter over its threshold, per record."""
_MOST_SWELL = 5.0
"""A filter's level beyond this comes from a long transient, which must be examined, and not from noise."""
_MATCH = 0.95
"""A template that overlaps another of its channel by more than this is not needed."""


class Template(NamedTuple):
    """A pulse of unit SNR at time 0, and the SNR that it must reach."""

    pulse: Pulse
    threshold: float
    bandwidth: float
    """Hz. Its SNR has twice as many independent values a second."""


class Trigger(NamedTuple):
    """A peak of the filters."""

    sample: int
    snr: float
    level: float
    """The noise's amplitude around it, over that of the whole record. At least 1."""


def template_bank(response: StreamResponse, duration: float) -> list[Template]:
    """Steps, bumps and swings of all the widths that the band tells apart, for a record of `duration` seconds."""
    frequencies = response.frequencies
    widths = np.exp(np.arange(np.log(0.05 / frequencies[-1]), np.log(0.3 / frequencies[0]), 0.7)).tolist()
    pulses = [Pulse(CHANNELS[0], STEP, SHAPELET, -2 * width, (width,)) for width in widths]
    pulses += [Pulse(CHANNELS[0], order, GAUSSIAN, 0.0, (width**2,)) for order in (BUMP, SWING) for width in widths]
    spectra, found = np.array([pulse.spectrum(frequencies) for pulse in pulses]), []
    for index, channel in enumerate(CHANNELS):
        white = spectra * np.linalg.norm(response.channel(index), axis=0)[None]
        norms = np.linalg.norm(white, axis=1)
        if not norms.all():
            # Its links are missing.
            continue
        white /= norms[:, None]
        overlaps, kept = np.abs((white @ white.conj().T).real), list[int]()
        for k, pulse in enumerate(pulses):
            if overlaps[k, kept].max(initial=0) < _MATCH:
                kept.append(k)
                unit = pulse._replace(channel=channel, amplitude=np.sqrt(response.size / 2) / norms[k])
                bandwidth = (frequencies[1] - frequencies[0]) / np.sum(np.abs(white[k]) ** 4)
                found.append((unit, np.linalg.norm(white[k] * frequencies), float(bandwidth)))
    # By Rice's formula, Gaussian noise of rms frequency f crosses ±ρ at the rate 2 f exp(−ρ²/2).
    return [
        Template(pulse, float(np.sqrt(2 * np.log(2 * frequency * duration * len(found) / FALSE_ALARMS))), bandwidth)
        for pulse, frequency, bandwidth in found
    ]


def threshold(pulse: Pulse, bank: list[Template]) -> float:
    """That of the template most like a fitted pulse."""
    own = [each for each in bank if each.pulse.channel == pulse.channel] or bank
    like = min(
        own, key=lambda each: (each.pulse.derivative != pulse.derivative, abs(np.log(each.pulse.width / pulse.width)))
    )
    return like.threshold


def filtered(
    series: np.ndarray, response: StreamResponse, bank: list[Template]
) -> Iterator[tuple[Template, np.ndarray]]:
    """Each template, and its signed SNR at every sample of the streams."""
    data, shapes = response.spectra(series), dict[tuple[object, ...], np.ndarray]()
    for index, channel in enumerate(CHANNELS):
        pull = np.sum(response.channel(index).conj() * data, axis=0)
        for template in (template for template in bank if template.pulse.channel == channel):
            pulse = template.pulse
            if (key := (pulse.derivative, pulse.shape)) not in shapes:
                shapes[key] = pulse.spectrum(response.frequencies).conj()
            yield template, response.series(pull * shapes[key]) * pulse.amplitude


def candidates(streams: Whitened, bank: list[Template]) -> list[Trigger]:
    """Where some filter peaks near or above its threshold, loudest first."""
    size, block = streams.response.size, streams.parts[0].size // 3
    loudest, levels = np.zeros(size), np.ones(size)
    for template, snr in filtered(streams.series, streams.response, bank):
        # A fit gains a little on the nearest template.
        limit = _MATCH * template.threshold
        for first in block * np.unique(np.flatnonzero(np.abs(snr, out=snr) > limit) // block):
            part = slice(min(first, size - block), first + block)
            level = _level(snr[part][streams.counted[part]], template.bandwidth * streams.response.step)
            louder = snr[part] > np.maximum(loudest[part], level * limit)
            loudest[part][louder], levels[part][louder] = snr[part][louder], level
    highest = scipy.ndimage.maximum_filter1d(loudest, streams.parts[0].size // 5)
    peaks = np.flatnonzero((loudest > 0) & (loudest == highest)).tolist()
    return sorted((Trigger(k, float(loudest[k]), float(levels[k])) for k in peaks), key=lambda peak: -peak.snr)


def _level(snrs: np.ndarray, cycles: float) -> float:
    """The standard deviation of a filter of that bandwidth in cycles per sample, or 1 unless it is clearly higher.

    Noise that swells for a while, as leftover laser noise does, is no glitch.
    """
    if not len(snrs):
        return 1.0
    level = float(np.median(snrs) / scipy.special.ndtri(0.75))
    return min(level, _MOST_SWELL) if level > 1 + 3 / np.sqrt(2 * cycles * len(snrs)) else 1.0
