"""The unit and the precision of link series that do not describe themselves."""

import math
from collections.abc import Iterable

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.links import NOMINAL_DELAY, SPEED_OF_LIGHT
from pci_jax.instrument.measurement import check_not_upcast
from pci_jax.instrument.noise import LASER_FREQUENCY

SCALES = {"hz": 1 / LASER_FREQUENCY, "fractional": 1.0}
_SPELLINGS = {"hertz": "hz", "fractional frequency": "fractional", "dimensionless": "fractional", "1": "fractional"}
SECONDS = (None, "s", "sec", "second", "seconds")
_LENGTHS = {"m": 1 / SPEED_OF_LIGHT, "km": 1e3 / SPEED_OF_LIGHT}
# Laser noise changes by about 10 Hz, or 1e-13, from one sample to the next.
_SURELY_HZ, _SURELY_FRACTIONAL = 1e-3, 1e-10
# Rounding noise, as an ASD of fractional frequency, that is about half the secondary noise at its lowest.
_ROUNDING_LIMIT = 3e-22


def link_unit(probes: Iterable[np.ndarray], stated: list[str | None]) -> str:
    """The key of SCALES for a few samples of each link: what the user or the file states, or else what their size shows."""
    spelled = {str(unit).strip().lower() for unit in stated if unit is not None}
    units = {_SPELLINGS.get(unit, unit) for unit in spelled}
    if unknown := units - set(SCALES):
        raise InputError(f"the links' unit is {min(unknown)!r}, but 'hz' or 'fractional' is needed; convert the data")
    if len(units) > 1:
        raise InputError("the links are said to be both in hertz and in fractional frequency; give them all one unit")
    change = max(float(np.median(np.abs(np.diff(probe)))) for probe in probes)
    if change == 0:
        raise InputError("the links are constant; if they were rounded to fixed decimals, write them with '%.17g'")
    seen = "hz" if change > _SURELY_HZ else "fractional" if change < _SURELY_FRACTIONAL else None
    found = f"the links change by about {change:.1g} per sample"
    if seen and units - {seen}:
        raise InputError(f"{found}, so their unit is {seen!r}, not {min(units)!r}; drop or correct the unit")
    if not (seen or units):
        raise InputError(
            f"{found}, which could be hertz or fractional frequency; pass --unit hz or --unit fractional "
            "(unit= in Python)"
        )
    return seen or min(units)


def check_digits(name: str, values: np.ndarray, scale: float, dt: float) -> None:
    """Raise if rounding has buried the secondary noise. `scale` takes the values to fractional frequency."""
    check_not_upcast(name, values)
    distinct = np.unique(values[values != 0])
    if len(distinct) < 8:
        return
    digits = next(n for n in range(1, 18) if all(float(f"{value:.{n - 1}e}") == value for value in distinct))
    step = 10.0 ** (math.floor(math.log10(np.abs(distinct).max())) + 1 - digits)
    if digits <= 9 or (digits <= 15 and step * scale * math.sqrt(dt / 6) > _ROUNDING_LIMIT):
        raise InputError(
            f"{name} has only {digits} significant digits, which like float32 has lost the signal 8 digits below the "
            "laser noise; export the data again from float64 with all 17 ('%.17g')"
        )


def pseudorange_scale(typical: float, stated: set[str | None]) -> float:
    """The factor that takes pseudoranges of this typical size to seconds."""
    scales = {None: 1.0} | _LENGTHS
    for unit, scale in scales.items():
        allowed = set(SECONDS) if unit is None else {None, unit}
        if stated <= allowed and 0.03 < typical * scale / NOMINAL_DELAY < 30:
            return scale
    units = "".join(f" {unit}" for unit in sorted(filter(None, stated)))
    raise InputError(
        f"the pseudoranges are about {typical:.3g}{units}, but the whole delay of each link is needed, "
        "in s, m or km; convert them, or leave them out"
    )
