"""Matched filters for a merger at any time in a record, or after its data end.

The data are two white streams, in which a strain of unit Fourier amplitude has the modulus `gain`.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use, and a fit without a merger needs few of these.
from jaxtyping import Complex, Float

from pci_jax.blocks.mergers.bank import GRID, Bank, Template
from pci_jax.compilation.cores import usable_cores

_FALSE_ALARMS, _SHARE = 1e-3, 200
_APART = 3600.0
"""Seconds between two candidates."""
_CLASSES = 0.5, 0.78, 0.89
"""Asymmetries between rivals, at mass ratios of 1/3, 1/8 and 1/17."""
_RUNGS = 900.0 * 3 ** np.arange(8)
"""Seconds from the data's end to a merger, between which one set of templates serves."""
_HEARD = 12
"""So many times the wait for its merger hold nearly all of an inspiral's SNR."""
_LEAKED = 0.04
"""The share of a template's power that the edges of its band spread in time."""


class Candidate(NamedTuple):
    """A template that stands out."""

    snr: float
    intrinsic: Float[np.ndarray, " 4"]
    """The arguments of `intrinsic_parameters`."""
    elapsed: float
    """When it merges at the constellation, in seconds since the first sample."""
    level: float = 1.0
    """The noise's power in the filter, over the nominal."""
    rivals: tuple["Candidate", ...] = ()
    """The best templates of other mass ratios at that time. Harmonics can make any of them the right one."""


Tried = Iterator[tuple[Candidate, int]]
"""Each template's best time, and the number of times that it has tried."""


def scan(
    bank: Bank,
    frequencies: Float[np.ndarray, " bins"],
    data: Complex[np.ndarray, "2 bins"],
    gain: np.ndarray,
    outages: Iterable[tuple[float, float]] = (),
    only_ahead: bool = False,
) -> tuple[list[Candidate], float]:
    """The best template at each time that stands out, loudest first, and the SNR that noise alone reaches.

    Mergers are also sought in the `outages`, which are in seconds since the first sample. That needs noise of unit power.
    With `only_ahead`, they are sought nowhere else.
    """
    data = data.astype(np.complex64)
    series = scipy.fft.ifft(data, norm="ortho")
    tasks: list[Callable[[], Tried]] = [
        partial(_within, frequencies, data, gain, bank.duration, own)
        for own in _shares([] if only_ahead else bank.templates(frequencies, gain, bank.duration))
    ]
    for start, stop in outages:
        tasks += _rungs(bank, frequencies, series, gain, start, stop - start)
    with ThreadPoolExecutor(usable_cores()) as pool:
        found = list(itertools.chain(*pool.map(lambda task: list(task()), tasks)))
    candidates: list[Candidate] = []
    best = {
        (round(each.elapsed / _APART), _kind(each)): each
        for each in sorted((each for each, _ in found), key=lambda each: each.snr)
    }
    for each in sorted(best.values(), key=lambda each: -each.snr):
        near = next((k for k, other in enumerate(candidates) if abs(each.elapsed - other.elapsed) <= _APART), None)
        if near is None:
            candidates.append(each)
        elif _kind(each) not in map(_kind, (held := candidates[near], *held.rivals)):
            candidates[near] = held._replace(rivals=(*held.rivals, each))
    # A fit goes on from the bank to every sky and every time between the samples.
    trials = 100 * max(sum(times for _, times in found), 1)
    return candidates, float(np.sqrt(scipy.stats.chi2.isf(_FALSE_ALARMS / trials, 4)))


def _kind(candidate: Candidate) -> int:
    return bisect.bisect(_CLASSES, candidate.intrinsic[0])


def _shares(templates: list[Template]) -> list[list[Template]]:
    return [templates[first : first + _SHARE] for first in range(0, len(templates), _SHARE)]


def _within(
    frequencies: np.ndarray, data: np.ndarray, gain: np.ndarray, duration: float, templates: list[Template]
) -> Tried:
    for template in templates:
        some, weights, conjugate = template.filter(frequencies, gain)
        power = _power(data[:, some], conjugate)
        # The noise may differ from the nominal, and a merger fills little of the time.
        level = float(np.median(power[:: 1 + len(power) // 1000]) / scipy.special.gammaincinv(2, 0.5))
        elapsed = power.argmax() / len(power) * duration
        yield Candidate(float(np.sqrt(2 * power.max() / level)), template.intrinsic, elapsed, level), len(weights)


def _rungs(
    bank: Bank, frequencies: np.ndarray, series: np.ndarray, gain: np.ndarray, end: float, longest: float
) -> Iterator[Callable[[], Tried]]:
    """The tasks for one outage. Each has the data before its `end`, padded with zeros."""
    step = bank.duration / len(frequencies)
    for soonest, latest in itertools.pairwise(_RUNGS[3 * longest > _RUNGS]):
        stop = round(end / step)
        if (count := min(stop, round(max(_HEARD * latest, 4e4) / step))) < 16:
            continue
        size = scipy.fft.next_fast_len(count + round(1.5 * latest / step))
        data = scipy.fft.fft(series[:, stop - count : stop], size, norm="ortho")
        own = frequencies[0] + np.arange(size) / (size * step)
        own_gain, waits = np.interp(own, frequencies, gain), [soonest * (soonest > _RUNGS[0]), min(latest, longest)]
        for templates in _shares(bank.templates(own, own_gain, count * step + latest, soonest)):
            yield partial(_ahead, own, data, own_gain, count * step, stop * step, waits, templates)


def _ahead(
    frequencies: np.ndarray,
    data: np.ndarray,
    gain: np.ndarray,
    heard: float,
    end: float,
    span: list[float],
    templates: list[Template],
) -> Tried:
    """For a `span` of waits after the `heard` seconds. Each is weighed by the part of the template that those hold."""
    length = 1 / (frequencies[1] - frequencies[0])
    for template in templates:
        some, weights, conjugate = template.filter(frequencies, gain)
        leads = (
            np.maximum.accumulate(np.interp(frequencies[some] * template.seconds, GRID, template.leads))
            * template.seconds
        )
        # What comes earlier would wrap around.
        recent = leads > -length
        if len(weights) < 4 or not recent.any():
            continue
        power = _power(data[:, some], conjugate * recent)
        waits = np.arange(len(power)) * length / len(power) - heard
        tried = slice(*np.searchsorted(waits, span))
        last, first = np.interp([-waits[tried], -waits[tried] - heard], leads, np.cumsum(weights**2))
        if len(ratios := power[tried] / (last - first + _LEAKED)):
            yield (
                Candidate(float(np.sqrt(2 * ratios.max())), template.intrinsic, end + waits[tried][ratios.argmax()]),
                len(ratios),
            )


def _power(data: np.ndarray, conjugate: np.ndarray) -> np.ndarray:
    size = scipy.fft.next_fast_len(int(1.3 * len(conjugate)), real=True)
    series = scipy.fft.ifft(data * conjugate[None], size, norm="forward")
    return np.asarray(np.sum(series.real**2 + series.imag**2, 0))
