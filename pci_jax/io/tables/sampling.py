"""The sampling of a table, from its column of times."""

from typing import Any

import numpy as np

from pci_jax.errors import InputError

_CHUNK = 2**20
_JITTER = 1e-4


def even_sampling(name: str, column: Any, dt: float | None) -> tuple[float, float]:
    """The first time and the interval of a sliceable column of seconds, which must be even and agree with `dt`."""
    size = column.shape[0]
    head = np.asarray(column[:_CHUNK], float)
    with np.errstate(invalid="ignore"):
        usual = float(np.median(np.nan_to_num(np.diff(head))))
    first = last = float(head[0])
    for start in range(0, size, _CHUNK):
        times = np.asarray(column[max(start - 1, 0) : start + _CHUNK], float)
        _check_steps(name, times, max(start - 1, 0), usual)
        last = float(times[-1])

    mean = (last - first) / (size - 1)
    scatter = float(np.spacing(max(abs(first), abs(last))))
    allowed = _JITTER * mean + 4 * scatter
    for start in range(0, size, _CHUNK):
        times = np.asarray(column[start : start + _CHUNK], float)
        scatter = max(scatter, float(np.abs(times - first - mean * (start + np.arange(len(times)))).max()))
    if scatter > allowed:
        raise InputError(
            f"the times in {name!r} are uneven: they stray by up to {scatter:.3g} s from steps of {mean:.10g} s; "
            "evenly sampled data are needed, with the times written in full"
        )

    def agrees(interval: float) -> bool:
        return abs(interval - mean) * (size - 1) <= 4 * scatter

    if dt is not None and not agrees(dt):
        raise InputError(f"dt is {dt:.12g} s, but the times in {name!r} step by {mean:.12g} s; drop or correct dt")
    # An error of 1e-9 in dt moves every delay by metres, so rounded times must give back the round interval or rate.
    plain = [
        value for digits in range(7) for value in (float(f"{mean:.{digits}e}"), 1 / float(f"{1 / mean:.{digits}e}"))
    ]
    return first, dt or next(filter(agrees, plain), mean)


def _check_steps(name: str, times: np.ndarray, start: int, usual: float) -> None:
    if not (finite := np.isfinite(times)).all():
        raise InputError(f"{name!r} has no finite time at sample {start + finite.argmin()}; every row needs one")
    steps = np.diff(times)
    for wrong, fault, remedy in (
        (steps <= 0, "unsorted or repeated", "sort the rows by time, and write the times in full"),
        (
            np.abs(steps - usual) > 0.4 * usual,
            "uneven",
            f"steps of {usual:g} s are needed, with NaN for missing values",
        ),
    ):
        if wrong.any():
            k = wrong.argmax()
            raise InputError(
                f"the times in {name!r} are {fault}: {times[k + 1]:.12g} follows {times[k]:.12g} "
                f"at sample {start + k + 1}; {remedy}"
            )
