"""Draws in units that an axis can show: a posterior may be ten digits narrower than its value."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pci_jax.fit.stored import Results
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT

SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_OFFSET_BEYOND = 50
"""Standard deviations from zero, beyond which tick labels would need more than three digits."""


class Quantity(NamedTuple):
    """One parameter, less an offset and over a power of ten."""

    label: str
    """Lines that give its name, the offset and the unit."""
    values: np.ndarray
    truth: float | None

    @classmethod
    def of(cls, name: str, unit: str, values: np.ndarray, truth: float | None = None) -> "Quantity":
        """Choose the offset and the power of ten for `values`, which are in `unit`."""
        finite = values[np.isfinite(values)]
        centre, width = (float(np.median(finite)), float(np.std(finite - finite[0]))) if finite.size else (0.0, 0.0)
        lines, offset = [name], 0.0
        if 0 < _OFFSET_BEYOND * width < abs(centre):
            size, last = math.floor(math.log10(abs(centre))), math.floor(math.log10(width))
            rounded = abs(round(centre, -last))
            text = f"{rounded:.{max(-last, 0)}f}" if -4 <= size < 12 else f"{rounded:.{size - last}e}"
            offset = math.copysign(float(text), centre)
            lines.append(f"{'−' if centre > 0 else '+'} {text} {unit}".strip())
        exponent = math.floor(math.log10(reach)) if (reach := abs(centre - offset) + 3 * width) else 0
        exponent = 0 if -1 <= exponent <= 2 else exponent
        if (exponent or not offset) and (
            unit := (f"10{str(exponent).translate(SUPERSCRIPTS)} {unit}" if exponent else unit).strip()
        ):
            lines.append(f"[{unit}]")
        scale = 10.0**exponent
        return cls("\n".join(lines), (values - offset) / scale, None if truth is None else (truth - offset) / scale)

    def limits(self) -> tuple[float, float]:
        """A range that holds the draws, and the truth unless that is so far off that they would be a line."""
        finite = self.values[np.isfinite(self.values)]
        low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0.0, 0.0)
        if self.truth is not None and 3 * low - 2 * high < self.truth < 3 * high - 2 * low:
            low, high = min(low, self.truth), max(high, self.truth)
        margin = 0.12 * (high - low) or 1.0
        return float(low - margin), float(high + margin)


def round_trip(link: str) -> str:
    """The name of the sum of an arm's two delays."""
    return f"round trip {link}+{link[::-1]}"


def with_round_trips(values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by link, and their sums over each arm that has both."""
    return {**values} | {
        round_trip(link): values[link] + values[link[::-1]] for link in LINKS if {link, link[::-1]} <= values.keys()
    }


def fit_quantities(fit: Results, truth: Mapping[str, float]) -> dict[str, Quantity]:
    """The measured lengths by link, then the source's parameters by name. `truth` has the same keys, in SI units."""
    draws, known = dict(zip(LINKS, np.moveaxis(fit.draws["delays"], -1, 0), strict=True)), with_round_trips(truth)
    names = {link: f"length {link}" for link in fit.summary["delays"]}
    names |= {name: name for name in map(round_trip, fit.summary.get("round_trips", ()))}
    draws = with_round_trips(draws)
    lengths = {
        key: Quantity.of(name, "m", draws[key] * SPEED_OF_LIGHT, known[key] * SPEED_OF_LIGHT if key in known else None)
        for key, name in names.items()
    }
    return lengths | {
        name: Quantity.of(name.replace("_", " "), fit.units.get(name, ""), fit.draws[name], truth.get(name))
        for name in fit.summary.get("source", {})
    }
