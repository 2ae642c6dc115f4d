"""Which pulses make up one glitch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pci_jax.glitches.window import Excerpt
from pci_jax.instrument.links import REVERSE
from pci_jax.terms.glitches import CHANNELS, TEST_MASS, Channel, Pulse

_ECHO = 0.015
"""A pulse this much weaker than a simultaneous one is part of it, in whatever channel."""
_TWIN = 0.3
"""The same for the other test mass of an arm, which looks alike at low frequencies."""


class Glitch(NamedTuple):
    """A transient of the instrument."""

    time: float
    """Seconds after the first sample."""
    channel: Channel
    snr: float
    pulses: tuple[Pulse, ...]
    gap: tuple[float, float] | None = None
    """What is cut out in place of subtracting the pulses, in seconds after the first sample."""
    errors: tuple[tuple[float, ...], ...] = ()
    """For each subtracted pulse, the amount of each of its `slopes` that has an SNR of 1."""

    def shifted(self, by: float) -> "Glitch":
        """The same glitch, so many seconds later."""
        return self._replace(
            time=self.time + by,
            pulses=tuple(pulse._replace(time=pulse.time + by) for pulse in self.pulses),
            gap=self.gap and (self.gap[0] + by, self.gap[1] + by),
        )

    @property
    def subtracted(self) -> tuple[Pulse, ...]:
        """The pulses, unless a gap takes their place."""
        return self.pulses if self.gap is None else ()


def group(window: Excerpt, pulses: Sequence[Pulse]) -> list[Glitch]:
    """The glitches that some pulses make up, loudest first. Each has the time of its loudest pulse."""
    groups: list[list[Pulse]] = []
    for pulse in sorted(pulses, key=window.snr, reverse=True):
        home = next((members for members in groups if any(belongs(window, pulse, other) for other in members)), None)
        if home is None:
            groups.append([pulse])
        else:
            home.append(pulse)
    return [Glitch(each[0].time, _channel(window, each), window.snr(*each), tuple(each)) for each in groups]


def belongs(window: Excerpt, pulse: Pulse, louder: Pulse) -> bool:
    """Whether a pulse corrects the shape of another."""
    apart = abs(pulse.time - louder.time) - 4 * (louder.width + window.response.step)
    if pulse.channel == louder.channel and apart < 4 * pulse.width:
        return True
    kind, link = louder.channel
    share = _TWIN if kind == TEST_MASS and pulse.channel == (kind, REVERSE[link]) else _ECHO
    return apart < 3 * window.response.delays.max() and window.snr(pulse) < share * window.snr(louder)


def _channel(window: Excerpt, pulses: Sequence[Pulse]) -> Channel:
    """The channel that can give most of the pulses' sum."""
    if len({pulse.channel for pulse in pulses}) == 1:
        return pulses[0].channel
    spectra, shares = window.response.spectra(window.series(pulses)), []
    for index in range(len(CHANNELS)):
        rows = window.response.channel(index)
        shares.append(np.sum(np.abs(np.sum(rows.conj() * spectra, 0)) ** 2 / (np.sum(np.abs(rows) ** 2, 0) + 1e-300)))
    return CHANNELS[np.argmax(shares)]
