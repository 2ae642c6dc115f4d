"""Matched filters for pulses in each of the twelve channels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from pci_jax.search.glitches.whitening import Response, Whitened
from pci_jax.terms.glitches import BUMP, CHANNELS, GAUSSIAN, SHAPELET, STEP, SWING, Pulse

FALSE_ALARMS = 0.01
"""How often Gaussian noise should take some filter over its threshold, per record."""
_MATCH = 0.95
"""A template that overlaps another of its channel by more than this is not needed."""


class Template(NamedTuple):
    """A pulse of unit SNR at time 0, and the SNR that it must reach."""

    pulse: Pulse
    threshold: float


def template_bank(response: Response, duration: float) -> list[Template]:
    """Steps, bumps and swings of all the widths that the band tells apart, for a record of `duration` seconds."""
    frequencies = response.frequencies
    widths = np.exp(np.arange(np.log(0.05 / frequencies[-1]), np.log(0.3 / frequencies[0]), 0.7)).tolist()
    pulses = [Pulse(CHANNELS[0], STEP, SHAPELET, -2 * width, (width,)) for width in widths]
    pulses += [Pulse(CHANNELS[0], order, GAUSSIAN, 0.0, (width**2,)) for order in (BUMP, SWING) for width in widths]
    spectra, found = np.array([pulse.spectrum(frequencies) for pulse in pulses]), []
    for index, channel in enumerate(CHANNELS):
        white = spectra * np.linalg.norm(response.channel(index), axis=0)[None]
        norms = np.linalg.norm(white, axis=1)
        white /= norms[:, None]
        overlaps, kept = np.abs((white @ white.conj().T).real), list[int]()
        for k, pulse in enumerate(pulses):
            if overlaps[k, kept].max(initial=0) < _MATCH:
                kept.append(k)
                unit = pulse._replace(channel=channel, amplitude=np.sqrt(response.size / 2) / norms[k])
                found.append((unit, np.linalg.norm(white[k] * frequencies)))
    # By Rice's formula, Gaussian noise of rms frequency f crosses ±ρ at the rate 2 f exp(−ρ²/2).
    return [
        Template(pulse, float(np.sqrt(2 * np.log(2 * frequency * duration * len(found) / FALSE_ALARMS))))
        for pulse, frequency in found
    ]


def threshold(pulse: Pulse, bank: list[Template]) -> float:
    """That of the template most like a fitted pulse."""
    own = [each for each in bank if each.pulse.channel == pulse.channel]
    like = min(
        own, key=lambda each: (each.pulse.derivative != pulse.derivative, abs(np.log(each.pulse.width / pulse.width)))
    )
    return like.threshold


def filtered(series: np.ndarray, response: Response, bank: list[Template]) -> Iterator[tuple[Template, np.ndarray]]:
    """Each template, and its signed SNR at every sample of the streams."""
    data, shapes = response.spectra(series), dict[tuple[object, ...], np.ndarray]()
    for index, channel in enumerate(CHANNELS):
        pull = np.sum(response.channel(index).conj() * data, axis=0)
        for template in (template for template in bank if template.pulse.channel == channel):
            pulse = template.pulse
            if (key := (pulse.derivative, pulse.shape)) not in shapes:
                shapes[key] = pulse.spectrum(response.frequencies).conj()
            yield template, response.series(pull * shapes[key]) * pulse.amplitude


def candidates(streams: Whitened, bank: list[Template], apart: int) -> list[tuple[int, float]]:
    """The samples, at least `apart`, where some filter peaks near or above its threshold, and its SNR. Loudest first."""
    loudest = np.zeros(streams.response.size)
    for template, snr in filtered(streams.series, streams.response, bank):
        # A fit gains a little on the nearest template.
        over = np.flatnonzero(np.abs(snr, out=snr) > _MATCH * template.threshold)
        loudest[over] = np.maximum(loudest[over], snr[over])
    peaks = np.flatnonzero((loudest > 0) & (loudest == scipy.ndimage.maximum_filter1d(loudest, 2 * apart + 1)))
    return sorted(((int(peak), float(loudest[peak])) for peak in peaks), key=lambda peak: -peak[1])
