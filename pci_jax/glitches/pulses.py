"""Least-squares fits of pulses to a window."""

import math
from collections.abc import Sequence

import numpy as np

from pci_jax.glitches.scan import Template, filtered
from pci_jax.glitches.window import Excerpt
from pci_jax.terms.glitches import BUMP, GAUSSIAN, READOUT, SHAPELET, STEP, TEST_MASS, TWO_POLES, Pulse

_USUAL = {TEST_MASS: (STEP, SHAPELET), READOUT: (BUMP, GAUSSIAN)}
_RINGING = 0.6
"""Periods of the band's lowest frequency after which a filter's side lobes fall."""
_STARTS = 4
_PROMISING = 0.85
"""Of the best start's SNR."""
_MOST_STEPS = 30


def is_usual(pulse: Pulse) -> bool:
    """Whether a pulse is a kick of a test mass or a jump in a readout's phase."""
    return pulse.derivative == _USUAL[pulse.channel.kind][0]


def cost(window: Excerpt, data: np.ndarray, pulse: Pulse) -> float:
    """χ², and a penalty that keeps noise from giving a weak glitch an unusual shape."""
    odd_profile = pulse.profile != _USUAL[pulse.channel.kind][1]
    penalty = 6 * (not is_usual(pulse)) + 5 * odd_profile + 7 * (pulse.profile == TWO_POLES)
    return float(np.sum((data - window.vector(pulse)) ** 2)) + penalty


def triggers(window: Excerpt, data: np.ndarray, bank: list[Template]) -> list[tuple[float, Template]]:
    """The SNR and the template, at its best time, for each channel and derivative. Loudest first.

    What may be a side lobe of something beyond the window's reach is left out.
    """
    first, last = window.span(window.reach)
    within = (window.times >= first) & (window.times <= last)
    inside = np.flatnonzero(within)
    best: dict[object, tuple[float, int, Template]] = {}
    loudest = np.zeros(len(within))
    for template, snr in filtered(data.reshape(3, -1), window.response, bank):
        np.maximum(loudest, np.abs(snr, out=snr), out=loudest)
        pulse, peak = template.pulse, inside[snr[inside].argmax()]
        if snr[peak] >= best.get(key := (pulse.channel, pulse.derivative), (0.0,))[0]:
            best[key] = (
                float(snr[peak]),
                peak,
                template._replace(pulse=pulse._replace(time=pulse.time + window.times[peak])),
            )
    beyond = np.flatnonzero(~within & (loudest > 5))

    def side_lobe(peak: int) -> float:
        periods = np.abs(window.times[beyond] - window.times[peak]) * window.response.frequencies[0]
        return float(np.max(loudest[beyond] / np.maximum(1, (periods / _RINGING) ** 3), initial=0))

    found = [(snr, template) for snr, peak, template in best.values() if snr > side_lobe(peak)]
    return sorted(found, key=lambda trigger: -trigger[0])


def best_pulse(window: Excerpt, data: np.ndarray, starts: Sequence[Pulse]) -> Pulse:
    """The one pulse, of any profile, that fits best from the most promising of some starts."""

    def score(pulse: Pulse) -> float:
        return cost(window, data, pulse)

    scaled = sorted((_scaled(window, data, [start])[0][0] for start in starts), key=score)[:_STARTS]
    starts = [start for start in scaled if window.snr(start) >= _PROMISING * window.snr(scaled[0])]
    fits = [
        fit_pulses(window, data, [_with_profile(start, profile)])[0]
        for start in starts
        for profile in (SHAPELET, GAUSSIAN)
    ]
    shapelets = sorted(fits[::2], key=score)[:2]
    fits += [fit_pulses(window, data, [_with_profile(fit, TWO_POLES)])[0] for fit in shapelets]
    return min(fits, key=score)


def fit_pulses(window: Excerpt, data: np.ndarray, pulses: Sequence[Pulse]) -> list[Pulse]:
    """Levenberg–Marquardt steps in all times and shapes, with the best amplitudes at each."""
    if not pulses:
        return []
    best, residual = _scaled(window, data, pulses)
    damping, energy = 1e-6, data @ data
    for _ in range(_MOST_STEPS):
        slopes = np.concatenate([window.slopes(pulse) for pulse in best])
        gram, pull, misfit = slopes @ slopes.T, slopes @ residual, residual @ residual
        while damping < 1e3:
            trial, rest = _scaled(window, data, _moved(window, best, _solve(gram, pull, damping)))
            if rest @ rest < misfit:
                best, residual, damping = trial, rest, damping / 30
                break
            damping = max(30 * damping, 1e-6)
        # Where the shape is far from fitting, the last digits are of no use.
        if misfit - residual @ residual < 0.05 + 1e-3 * min(max(misfit - len(data), 0), energy - misfit):
            break
    return best


def _solve(gram: np.ndarray, pull: np.ndarray, damping: float) -> np.ndarray:
    scale = np.where(np.diag(gram) > 0, np.diag(gram), 1) ** -0.5
    return scale * np.linalg.solve(gram * np.outer(scale, scale) + (damping + 1e-13) * np.eye(len(pull)), scale * pull)


def _scaled(window: Excerpt, data: np.ndarray, pulses: Sequence[Pulse]) -> tuple[list[Pulse], np.ndarray]:
    """The pulses with their best amplitudes, and the residual."""
    units = [pulse._replace(amplitude=1.0) for pulse in pulses]
    vectors = np.array([window.vector(unit) for unit in units])
    amplitudes = _solve(vectors @ vectors.T, vectors @ data, 0)
    scaled = [unit._replace(amplitude=float(amplitude)) for unit, amplitude in zip(units, amplitudes, strict=True)]
    return scaled, data - amplitudes @ vectors


def _moved(window: Excerpt, pulses: Sequence[Pulse], step: np.ndarray) -> list[Pulse]:
    """The pulses after a step in their `slopes`, with widths that the band can see."""
    shortest, longest = 1e-4 / window.response.frequencies[-1], 1 / window.response.frequencies[0]
    moved = []
    for pulse in pulses:
        (_, shift, *change), step = np.split(step, [2 + len(pulse.shape)])
        wanted = np.add(pulse.shape, change)
        shape = np.clip(wanted, np.divide(pulse.shape, 4), np.multiply(pulse.shape, 4))
        powers = np.array({GAUSSIAN: [2], SHAPELET: [1], TWO_POLES: [1, 2]}[pulse.profile])
        shape = np.clip(shape, shortest**powers, (longest / (4 if pulse.profile == GAUSSIAN else 1)) ** powers)
        if pulse.profile == TWO_POLES:
            shape[1] = min(shape[1], longest * shape[0] / 2)
        if pulse.width < longest / 30:
            # The data fix a short pulse's centre far better than its onset, so a clipped step must keep the centre.
            shift += {GAUSSIAN: 0, SHAPELET: 2, TWO_POLES: 1}[pulse.profile] * (wanted[0] - shape[0])
        time = np.clip(pulse.time + shift, *window.span(2 * window.reach))
        moved.append(pulse._replace(time=float(time), shape=tuple(shape.tolist())))
    return moved


def _with_profile(pulse: Pulse, profile: str) -> Pulse:
    """A shapelet or a Gaussian as another profile of the same centre and spread."""
    if profile == pulse.profile:
        return pulse
    width = pulse.width
    if profile == TWO_POLES:
        return pulse._replace(profile=profile, shape=(2 * width, width**2))
    if profile == GAUSSIAN:
        return pulse._replace(profile=profile, time=pulse.time + 2 * width, shape=(2 * width**2,))
    return pulse._replace(profile=profile, time=pulse.time - math.sqrt(2) * width, shape=(width / math.sqrt(2),))
