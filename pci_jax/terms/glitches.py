"""What a glitch adds to the links: a few pulses, each in one test mass or one readout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Complex, Float

from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import LINKS, REVERSE
from pci_jax.instrument.measurement import Measurement
from pci_jax.terms.linear import Coefficients


class Channel(NamedTuple):
    """Where a glitch enters. A readout reaches its own link. A test mass also reaches the reverse link, a delay later."""

    kind: str
    link: int


TEST_MASS, READOUT = "test mass", "readout"
CHANNELS = tuple(Channel(kind, link) for kind in (TEST_MASS, READOUT) for link in range(6))
STEP, BUMP, SWING = -1, 0, 1
"""How often a pulse's profile is differentiated. A kick of a test mass is a step, and a jump in phase is a bump."""
GAUSSIAN, SHAPELET, TWO_POLES = "gaussian", "shapelet", "two poles"


class Pulse(NamedTuple):
    """A profile of unit area, or its integral or derivative, in fractional frequency.

    With s = 2πi f, the profiles are exp(`shape[0]` s² / 2), a Gaussian of that variance; 1 / (1 + `shape[0]` s)²,
    the shapelet t exp(−t / shape[0]) that LISA Pathfinder saw most; and 1 / (1 + `shape[0]` s + `shape[1]` s²), which
    rises and decays at two rates, or rings.
    """

    channel: Channel
    derivative: int
    profile: str
    time: float
    """Seconds from the first sample to a Gaussian's centre, or to the other profiles' onset."""
    shape: tuple[float, ...]
    amplitude: float = 1.0

    @property
    def width(self) -> float:
        """The time in which the profile fades by about a factor e, s."""
        if self.profile == TWO_POLES:
            return max(self.shape[0], 2 * self.shape[1] / self.shape[0])
        return math.sqrt(self.shape[0]) if self.profile == GAUSSIAN else self.shape[0]

    def spectrum(self, frequencies: np.ndarray) -> Complex[np.ndarray, " bins"]:
        """The Fourier transform for a unit amplitude, at frequencies above 0 Hz."""
        s = 2j * np.pi * frequencies
        if self.profile == GAUSSIAN:
            return s**self.derivative * np.exp(s * (s * self.shape[0] / 2 - self.time))
        return s**self.derivative * np.exp(-s * self.time) / self._poles(s)

    def slopes(self, frequencies: np.ndarray) -> Complex[np.ndarray, "parameters bins"]:
        """Derivatives of amplitude × `spectrum` in the amplitude's logarithm, the time and the shape."""
        s = 2j * np.pi * frequencies
        if self.profile == GAUSSIAN:
            shapes = [s**2 / 2]
        elif self.profile == SHAPELET:
            shapes = [-2 * s / (1 + self.shape[0] * s)]
        else:
            shapes = [-s / self._poles(s), -(s**2) / self._poles(s)]
        return np.array([np.ones_like(s), -s, *shapes]) * (self.amplitude * self.spectrum(frequencies))[None]

    def _poles(self, s: np.ndarray) -> np.ndarray:
        return (1 + self.shape[0] * s) ** 2 if self.profile == SHAPELET else 1 + s * (self.shape[0] + s * self.shape[1])


def link_pattern(channel: Channel, frequencies: np.ndarray, delays: np.ndarray) -> Complex[np.ndarray, "6 bins"]:
    """The links' response to a unit signal in one channel."""
    pattern = np.zeros((6, len(frequencies)), complex)
    pattern[channel.link] = 1
    if channel.kind == TEST_MASS:
        pattern[REVERSE[channel.link]] = np.exp(-2j * np.pi * frequencies * delays[REVERSE[channel.link]])
    return pattern


def without_pulses(record: Measurement, pulses: Sequence[Pulse], top: float) -> Measurement:
    """The record less some pulses, which are exact up to `top` Hz and fade out below the Nyquist frequency."""
    if not pulses:
        return record
    increments = np.zeros((2, len(record.links), 6))
    for pulse in pulses:
        first, values = _increments(pulse, record.dt, top)
        samples = np.maximum(first + np.arange(len(values)), 0)
        samples, values = samples[samples < len(record.links)], values[samples < len(record.links)]
        np.add.at(increments[0, :, pulse.channel.link], samples, values)
        if pulse.channel.kind == TEST_MASS:
            np.add.at(increments[1, :, REVERSE[pulse.channel.link]], samples, values)
    direct, delayed = np.cumsum(increments, axis=1, out=increments)
    return replace(
        record, links=record.links - direct, delayed=-delayed if record.delayed is None else record.delayed - delayed
    )


def _increments(pulse: Pulse, dt: float, top: float) -> tuple[int, np.ndarray]:
    """The first sample and the sample-to-sample changes of a pulse. Unlike a step itself, they end."""
    room = 0.5 / dt - top
    lead = math.ceil((8 * pulse.width + 16 / room) / dt)
    first, size = round(pulse.time / dt) - lead, scipy.fft.next_fast_len(5 * lead, real=True)
    frequencies = np.arange(1, size // 2 + 1) / (size * dt)
    spectrum = pulse._replace(time=pulse.time - first * dt).spectrum(frequencies)
    fade = scipy.special.erfc(8 * (frequencies - top) / room - 4) / 2
    changes = spectrum * fade * -np.expm1(-2j * np.pi * frequencies * dt) / dt
    return first, pulse.amplitude * scipy.fft.irfft(np.append(pulse.derivative == STEP, changes), size)


@dataclass(frozen=True, eq=False)
class GlitchTerm:
    """What is left of a subtracted pulse if its amplitude, time or shape were a little off. A `LinearTerm`."""

    pulse: Pulse
    prior_sd: tuple[float, ...]
    """One for each of the pulse's `slopes`."""
    delays: Float[np.ndarray, " 6"]
    size: int
    dt: float

    @property
    def coefficients(self) -> Coefficients:
        """They are not reported."""
        name = f"{self.pulse.channel.kind} {LINKS[self.pulse.channel.link]}"
        return Coefficients((), tuple(f"{name} {k}" for k in range(len(self.prior_sd))), self.prior_sd)

    def columns(self, frequencies: np.ndarray) -> Complex[np.ndarray, "bins 6 coefficients"]:
        """The pulse's slopes in the links of the record."""
        duration, alive = self.size * self.dt, frequencies > 0
        frequencies = np.where(alive, frequencies, 1 / duration)
        pattern = link_pattern(self.pulse.channel, frequencies, self.delays)
        columns = self.pulse.slopes(frequencies)[:, None] * pattern[None]
        if self.pulse.derivative == STEP:
            # To the DFT, a step falls back where the record's ends meet.
            fall = self.pulse.amplitude * self.dt / np.expm1(-2j * np.pi * frequencies * self.dt)
            columns[0] += np.abs(pattern) * fall[None]
        return (columns * alive[None, None]).T * (fourier_scale(self.size, self.dt) / self.dt)
