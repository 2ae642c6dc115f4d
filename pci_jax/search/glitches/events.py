"""Explain the excess in one window: by pulses, by a gap, or not at all."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pci_jax.instrument.links import REVERSE
from pci_jax.search.glitches.pulses import best_pulse, cost, fit_pulses, is_usual, triggers
from pci_jax.search.glitches.scan import Template
from pci_jax.search.glitches.waves import NullStreams, has_excess
from pci_jax.search.glitches.window import Window
from pci_jax.terms.glitches import CHANNELS, TEST_MASS, Channel, Pulse

_NO_WAVE = 25.0
"""A `NullStreams.margin` that a wave reaches only by a fluctuation of 5σ."""
_NO_GLITCH = -7.0
"""One that a glitch falls below about once in a hundred at worst."""
_MOST_DOUBTFUL = 3
_MOST_PULSES = 4
"""Of one glitch. One that needs more becomes a gap."""
_MOST_ADDED = 10
_ECHO = 0.02
"""A pulse this much weaker than a simultaneous one is part of it, in whatever channel."""


class Glitch(NamedTuple):
    """A transient of the instrument."""

    time: float
    """Seconds after the first sample."""
    channel: Channel
    snr: float
    pulses: tuple[Pulse, ...]
    gap: tuple[float, float] | None = None
    """What is cut out in place of subtracting pulses, in seconds after the first sample."""

    @property
    def subtracted(self) -> tuple[Pulse, ...]:
        """The pulses, unless a gap takes their place."""
        return self.pulses if self.gap is None else ()


class Explanation(NamedTuple):
    """The glitches in a window, and whether something else stands out."""

    glitches: list[Glitch]
    other: tuple[float, float] | None
    """Time and SNR of the best pulse for a transient that may be a wave."""


def explain(
    window: Window,
    data: np.ndarray,
    known: Sequence[Pulse],
    bank: list[Template],
    nulls: Callable[[], NullStreams],
    floor: Callable[[Sequence[Pulse]], float],
) -> Explanation:
    """Refit the `known` pulses to `data`, and add more until nothing is left.

    `floor(pulses)` is the SNR up to which a residual may be an error of the window's approximations.
    """
    accepted, doubtful = _reconsidered(window, data, known, bank), list[Pulse]()
    for _ in range(_MOST_ADDED):
        pulses = accepted + doubtful
        new = _next_pulse(window, data - window.vector(*pulses), bank, floor(pulses))
        if new is None:
            break
        pulses = _reconsidered(window, data, [*pulses, new], bank, prune=False) if pulses else [new]
        sure, doubtful = pulses[: len(accepted)], pulses[len(accepted) :]
        rest = data - window.vector(*sure)
        margin = nulls().margin(rest, window.vector(*doubtful))
        if margin > _NO_WAVE or (margin > _NO_GLITCH and _is_plain(window, rest, sure, doubtful)):
            accepted, doubtful = _reconsidered(window, data, pulses, bank) if sure else pulses, []
        elif len(doubtful) == _MOST_DOUBTFUL:
            break
        if any(len(glitch.pulses) > _MOST_PULSES for glitch in group(window, accepted)):
            break
    other = max(((pulse.time, _snr(window, pulse)) for pulse in doubtful), key=lambda pair: pair[1], default=None)
    glitches = group(window, accepted)
    return Explanation([_cut_if_shapeless(window, data, glitch, glitches, bank) for glitch in glitches], other)


def group(window: Window, pulses: Sequence[Pulse]) -> list[Glitch]:
    """The glitches that some pulses make up, each with the time and channel of its loudest."""
    groups: list[list[Pulse]] = []
    for pulse in sorted(pulses, key=lambda pulse: -_snr(window, pulse)):
        home = next((members for members in groups if any(_belongs(window, pulse, other) for other in members)), None)
        if home is None:
            groups.append([pulse])
        else:
            home.append(pulse)
    return [
        Glitch(members[0].time, _channel(window, members), _snr(window, *members), tuple(members)) for members in groups
    ]


def _snr(window: Window, *pulses: Pulse) -> float:
    return float(np.linalg.norm(window.vector(*pulses)))


def _channel(window: Window, pulses: Sequence[Pulse]) -> Channel:
    """The channel that can give most of the pulses' sum."""
    if len({pulse.channel for pulse in pulses}) == 1:
        return pulses[0].channel
    spectra, shares = window.response.spectra(window.series(pulses)), []
    for index in range(len(CHANNELS)):
        rows = window.response.channel(index)
        shares.append(np.sum(np.abs(np.sum(rows.conj() * spectra, 0)) ** 2 / (np.sum(np.abs(rows) ** 2, 0) + 1e-300)))
    return CHANNELS[np.argmax(shares)]


def _belongs(window: Window, pulse: Pulse, louder: Pulse) -> bool:
    """Whether a pulse corrects the shape of another."""
    apart = abs(pulse.time - louder.time) - 4 * (pulse.width + louder.width + window.response.step)
    if pulse.channel == louder.channel and apart < 0:
        return True
    kind, link = louder.channel
    # The two test masses of an arm look alike at low frequencies.
    alike = kind == TEST_MASS and pulse.channel == (kind, REVERSE[link])
    share = _snr(window, pulse) / max(_snr(window, louder), 1e-300)
    return apart < 2 * window.response.delays.max() and share < (10 * _ECHO if alike else _ECHO)


def _is_plain(window: Window, data: np.ndarray, sure: Sequence[Pulse], doubtful: Sequence[Pulse]) -> bool:
    """Whether pulses that a wave could also give are taken for a glitch all the same."""
    if all(any(_belongs(window, pulse, other) for other in sure) for pulse in doubtful):
        return True
    residual, lowest = data - window.vector(*doubtful), window.response.frequencies[0]
    for pulse in doubtful:
        snr = _snr(window, pulse)
        # A faint pulse may be a few cycles of an inspiral, which a long wavelet shows.
        longest = (0.3 if snr > 15 else 1.5) / lowest
        if not is_usual(pulse) or has_excess(window, residual, pulse.time, longest, (_ECHO * snr) ** 2):
            return False
    times = np.sort([pulse.time for pulse in doubtful])
    return bool(np.all(np.diff(times) > 0.3 / lowest))


def _next_pulse(window: Window, residual: np.ndarray, bank: list[Template], floor: float) -> Pulse | None:
    found = [(snr, start) for snr, start in triggers(window, residual, bank) if snr > 0.6 * start.threshold]
    loud = [start.threshold for snr, start in found if snr > max(0.9 * start.threshold, floor)]
    if not loud:
        return None
    pulse = best_pulse(window, residual, [start.pulse for _, start in found])
    return pulse if _snr(window, pulse) > _threshold(pulse, bank) else None


def _threshold(pulse: Pulse, bank: list[Template]) -> float:
    """That of the most similar template."""
    similar = [
        each for each in bank if each.pulse.channel == pulse.channel and each.pulse.derivative == pulse.derivative
    ]
    narrower = [each for each in similar if each.pulse.width <= pulse.width]
    return (narrower[-1] if narrower else similar[0] if similar else bank[0]).threshold


def _reconsidered(
    window: Window, data: np.ndarray, pulses: Sequence[Pulse], bank: list[Template], prune: bool = True
) -> list[Pulse]:
    """The joint fit, after each pulse has had the chance of another channel or profile now that the others are known."""
    if not pulses:
        return []
    fits = fit_pulses(window, data, pulses)
    if len(fits) > 1 and not _next_trigger(window, data - window.vector(*fits), bank) and not prune:
        return fits
    for k in range(len(fits)):
        rest = data - window.vector(*fits[:k], *fits[k + 1 :])
        if len(fits) > 3 and _snr(window, fits[k]) < max(_snr(window, fit) for fit in fits) / 10:
            continue
        if starts := [start.pulse for _, start in triggers(window, rest, bank)]:
            fits[k] = min(fits[k], best_pulse(window, rest, starts), key=partial(cost, window, rest))
    fits = fit_pulses(window, data, fits)
    for k in reversed(range(len(fits) if prune else 0)):
        others = fits[:k] + fits[k + 1 :]
        others = fit_pulses(window, data, others) if others else []
        loss = np.sum((data - window.vector(*others)) ** 2) - np.sum((data - window.vector(*fits)) ** 2)
        if loss < (0.9 * _threshold(fits[k], bank)) ** 2:
            fits = others
    return fits


def _next_trigger(window: Window, residual: np.ndarray, bank: list[Template], floor: float = 0) -> bool:
    return any(snr > max(start.threshold, floor) for snr, start in triggers(window, residual, bank))


def _cut_if_shapeless(
    window: Window, data: np.ndarray, glitch: Glitch, glitches: Sequence[Glitch], bank: list[Template]
) -> Glitch:
    """The glitch as the shortest gap that hides it, if it has too many pulses."""
    if len(glitch.pulses) <= _MOST_PULSES:
        return glitch
    rest = data - window.vector(*(pulse for other in glitches if other is not glitch for pulse in other.pulses))
    edge = max(window.response.delays.max(), 8 * window.response.step)

    def hides(before: float, after: float) -> bool:
        cut = window.with_gap(glitch.time - before - edge, glitch.time + after + 2 * edge)
        return not _next_trigger(cut, cut.visible(rest.reshape(3, -1)), bank, 1e-4 * glitch.snr)

    lengths = edge * 2.0 ** np.arange(-1, np.log2(1.5 * window.reach / edge))
    after = next((length for length in lengths if hides(length, length)), None)
    if after is None:
        return glitch
    before = next(length for length in lengths if length == after or hides(length, after))
    return glitch._replace(gap=(float(glitch.time - before - edge), float(glitch.time + after + edge)))
