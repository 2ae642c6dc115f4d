"""Explain the excess in one window: by pulses, by a gap, or not at all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pci_jax.glitches.grouping import Glitch, belongs, group
from pci_jax.glitches.pulses import best_pulse, cost, fit_pulses, is_usual, triggers
from pci_jax.glitches.scan import Template, threshold
from pci_jax.glitches.waves import NullStreams, has_excess
from pci_jax.glitches.window import Excerpt
from pci_jax.instrument.links import REVERSE
from pci_jax.terms.glitches import TEST_MASS, Channel, Pulse

PRECISION = 0.01
"""A change of the pulses may leave this share of its SNR in a window, until the record is refitted."""
_NO_WAVE = 25.0
"""A `NullStreams.margin` that a wave reaches only by a fluctuation of 5σ."""
_NO_GLITCH = -7.0
"""One that a glitch falls below about once in a hundred at worst."""
_MOST_DOUBTFUL = 3
_MOST_PULSES = 3
"""Of one glitch. One that needs more becomes a gap."""
_MOST_CROWDED = 5
"""The same for all glitches within a few delays of each other."""
_MOST_ADDED = 10
_WEAKEST_START = 0.6
"""Of the loudest trigger's SNR."""


def _loudest(found: list[tuple[float, Template]]) -> list[Pulse]:
    return [start.pulse for snr, start in found if snr >= _WEAKEST_START * found[0][0]]


@dataclass(frozen=True, eq=False)
class Event:
    """A window's data, with the pulses that are already subtracted from the record put back."""

    window: Excerpt
    data: np.ndarray
    known: Sequence[Pulse]
    bank: list[Template]
    nulls: Callable[[], NullStreams]
    leakage: float
    """The SNR that glitches elsewhere in the record may have left here."""

    def explain(self) -> tuple[list[Glitch], bool]:
        """The glitches, and whether there is also a transient that may be a wave.

        Pulses are added one by one. They stay doubtful until they are told from a wave, alone or together.
        """
        accepted, doubtful = self._simplified(self._refitted(self.known)), list[Pulse]()
        for _ in range(_MOST_ADDED):
            new = self._next_pulse(accepted + doubtful)
            if new is None:
                break
            pulses = self._refitted([*accepted, *doubtful, new]) if accepted or doubtful else [new]
            sure, doubtful = pulses[: len(accepted)], pulses[len(accepted) :]
            if self._are_glitches(sure, doubtful):
                accepted, doubtful = self._simplified(pulses), []
            if len(doubtful) == _MOST_DOUBTFUL or self._shapeless(group(self.window, accepted)) is not None:
                break
        return self._with_gap(group(self.window, accepted)), bool(doubtful)

    def _without(self, pulses: Sequence[Pulse]) -> np.ndarray:
        return self.data - self.window.vector(*pulses)

    def _misfit(self, pulses: Sequence[Pulse]) -> float:
        return float(np.sum(self._without(pulses) ** 2))

    def _floor(self, pulses: Sequence[Pulse]) -> float:
        """The SNR up to which a residual may be an error of the window's approximations."""
        change = self.window.vector(*pulses) - self.window.vector(*self.known)
        return max(self.leakage, PRECISION * float(np.linalg.norm(change)))

    def _starts(self, pulses: Sequence[Pulse]) -> list[Pulse]:
        """Templates for what some pulses leave, if that stands out."""
        found, floor = triggers(self.window, self._without(pulses), self.bank), self._floor(pulses)
        stands_out = any(snr > max(0.9 * start.threshold, floor) for snr, start in found)
        return _loudest(found) if stands_out else []

    def _next_pulse(self, pulses: Sequence[Pulse]) -> Pulse | None:
        if not (starts := self._starts(pulses)):
            return None
        pulse = best_pulse(self.window, self._without(pulses), starts)
        return pulse if self.window.snr(pulse) > threshold(pulse, self.bank) else None

    def _replacement(self, others: Sequence[Pulse]) -> list[Pulse]:
        """The best pulse for what the others leave, if there is any."""
        rest = self._without(others)
        starts = _loudest(triggers(self.window, rest, self.bank))
        return [best_pulse(self.window, rest, starts)] if starts else []

    def _refitted(self, pulses: Sequence[Pulse]) -> list[Pulse]:
        """The joint fit. If it leaves something, a pulse may have been chosen wrongly while the others were unknown."""
        fits = fit_pulses(self.window, self.data, pulses)
        if not fits or len(fits) > _MOST_PULSES:
            return fits
        if self._starts(fits):
            for k in range(len(fits)):
                others = fits[:k] + fits[k + 1 :]
                score = partial(cost, self.window, self._without(others))
                fits[k] = min([fits[k], *self._replacement(others)], key=score)
            fits = fit_pulses(self.window, self.data, fits)
        # A neighbour can take up what tells an arm's two test masses apart, so only a joint fit decides between them.
        for k, (kind, link) in enumerate([fit.channel for fit in fits]):
            if kind == TEST_MASS and len(fits) > 1:
                swapped = [*fits[:k], fits[k]._replace(channel=Channel(kind, REVERSE[link])), *fits[k + 1 :]]
                fits = min(fits, fit_pulses(self.window, self.data, swapped), key=self._misfit)
        return fits

    def _simplified(self, pulses: list[Pulse]) -> list[Pulse]:
        """The pulses without those that the data can do without, and with one for each glitch where that is enough."""

        def is_enough(fewer: list[Pulse]) -> bool:
            allowed = (len(pulses) - len(fewer)) * (0.9 * min(each.threshold for each in self.bank)) ** 2
            return self._misfit(fewer) - self._misfit(pulses) < allowed

        for glitch in group(self.window, pulses):
            others = [pulse for pulse in pulses if pulse not in glitch.pulses]
            if is_enough(others):
                pulses = others
            elif (
                len(glitch.pulses) > 1
                and not self._starts(pulses)
                and is_enough(one := others + self._replacement(others))
            ):
                pulses = one
        return pulses

    def _are_glitches(self, sure: Sequence[Pulse], doubtful: Sequence[Pulse]) -> bool:
        window, lowest = self.window, self.window.response.frequencies[0]
        margin = self.nulls().margin(self._without(sure), window.vector(*doubtful))
        if not _NO_GLITCH < margin < _NO_WAVE:
            return margin > 0
        if all(any(belongs(window, pulse, other) for other in sure) for pulse in doubtful):
            return True
        # The null streams leave it open. A wave would hardly have a glitch's usual shape, and nothing else.
        if not all(map(is_usual, doubtful)) or np.any(
            np.diff(np.sort([pulse.time for pulse in doubtful])) < 0.15 / lowest
        ):
            return False
        residual = self._without([*sure, *doubtful])
        return not any(has_excess(window, residual, pulse.time, window.snr(pulse)) for pulse in doubtful)

    def _shapeless(self, glitches: Sequence[Glitch]) -> Glitch | None:
        """The loudest glitch that has too many pulses, of its own or with its neighbours."""
        reach = 4 * max(self.window.response.delays.max(), self.window.response.step)
        for glitch in glitches:
            crowd = sum(len(other.pulses) for other in glitches if abs(other.time - glitch.time) < reach)
            if len(glitch.pulses) > _MOST_PULSES or crowd > _MOST_CROWDED:
                return glitch
        return None

    def _with_gap(self, glitches: list[Glitch]) -> list[Glitch]:
        """The glitches, with the shortest gap that hides a shapeless one in place of all that it covers."""
        if (shapeless := self._shapeless(glitches)) is None:
            return glitches
        window, time = self.window, shapeless.time
        edge = max(window.response.delays.max(), 8 * window.response.step)

        def outside(before: float, after: float) -> list[Glitch]:
            return [glitch for glitch in glitches if not time - before <= glitch.time <= time + after]

        def hides(before: float, after: float) -> bool:
            cut = window.with_gap(time - before - edge, time + after + 2 * edge)
            rest = self._without([pulse for glitch in outside(before, after) for pulse in glitch.pulses])
            found = triggers(cut, cut.visible(rest.reshape(3, -1)), self.bank)
            return all(
                snr < max(start.threshold, 0.1 * PRECISION * shapeless.snr, self.leakage) for snr, start in found
            )

        lengths = (edge * 2.0 ** np.arange(np.log2(1.5 * window.reach / edge))).tolist()
        after = next((length for length in lengths if hides(length, length)), None)
        if after is None:
            return glitches
        before = next(length for length in lengths if length == after or hides(length, after))
        return [
            *outside(before, after),
            shapeless._replace(gap=(float(time - before - edge), float(time + after + edge))),
        ]
