"""How a channel's faults are put into words."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from pci_jax.streams.holes import present_runs

MISSING, STUCK, STRAY = "missing", "stuck or silent", "stray values"
_MOST_LISTED = 3


class Fault(NamedTuple):
    """One kind of fault in one channel."""

    channel: str
    kind: str
    spans: tuple[tuple[float, float], ...]
    """Its first and last time stamps. None are given if it lasts throughout."""
    outcome: str = ""
    """What is done about it."""
    carriers: bool = False
    """Whether the channel is a difference from the carriers, and so shows their glitches too."""


def spread(values: np.ndarray) -> float:
    """The standard deviation of Gaussian noise about 0, whatever a minority of the values do. NaN is skipped."""
    sizes = np.abs(values[:: 1 + len(values) // 8192])
    sizes = sizes[np.isfinite(sizes)]
    return float(np.median(sizes) / scipy.special.ndtri(0.75)) if len(sizes) else 0.0


def listed(items: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    if len(items) > _MOST_LISTED + 1:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED:,} more times"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def faults_of(channel: str, stamps: np.ndarray, flags: dict[str, np.ndarray]) -> list[Fault]:
    """A `Fault` for each kind that flags any of a channel's time stamps."""
    return [
        Fault(
            channel, kind, () if own.mean() > 0.99 else tuple(map(tuple, stamps[present_runs(own) - [0, 1]].tolist()))
        )
        for kind, own in flags.items()
        if own.any()
    ]


def sentences(found: Iterable[Fault | str], glitches: Sequence[tuple[float, float]] = ()) -> tuple[str, ...]:
    """The warnings, with one for all channels that have the same fault at the same times.

    `glitches` are the spans of time stamps that hold a readout's glitch, for which the sidebands are not to blame.
    """
    plain, channels = [], defaultdict(list)
    for fault in found:
        if isinstance(fault, str):
            plain.append(fault)
            continue
        excuses = glitches if fault.carriers and fault.kind == STRAY else ()
        spans = [(a, b) for a, b in fault.spans if not any(start < b and a < stop for start, stop in excuses)]
        if spans or not fault.spans:
            channels[f"{fault.kind} {_when(spans)}. {fault.outcome}"].append(fault.channel)
    return (*plain, *(f"Faulty {', '.join(dict.fromkeys(names))}: {rest}" for rest, names in channels.items()))


def _when(spans: Sequence[tuple[float, float]]) -> str:
    if not spans:
        return "throughout the record"
    return "at time stamps " + listed([f"{a:.0f} s" if b - a < 2 else f"{a:.0f}–{b:.0f} s" for a, b in spans])
