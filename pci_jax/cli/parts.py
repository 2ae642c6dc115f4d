"""The option --l1: a fit's residual and signals as Mojito L1 files."""

import warnings
from collections.abc import Container, Sequence
from pathlib import Path

from pci_jax.errors import FitWarning
from pci_jax.fit.problem import Problem
from pci_jax.fit.result import Fit
from pci_jax.io.l1 import write_l1
from pci_jax.products.clean import decimation
from pci_jax.products.reconstruct import RESIDUAL, SIGNAL, check_part, named_signals, reconstruct


def check_parts(problem: Problem, words: Sequence[str] | None, dt: float | None) -> None:
    """Refuse wrong ones before the sampling. How many binaries a catalogue lists is known only after it."""
    if words is not None:
        decimation(problem.measurement.dt, dt)
        known = problem.stepped["known"].signals() if "known" in problem.stepped else []
        signals, counted = named_signals(problem, [signal for _, signal in known]), "binaries" not in problem.stepped
        for word in words:
            if counted or not (word.isdecimal() or word == SIGNAL):
                check_part(signals, _part(word, signals))


def chosen_parts(fit: Fit, words: Sequence[str] | None) -> dict[str, str | int]:
    """By file name."""
    if words is None:
        return {}
    signals, parts = named_signals(fit.problem, fit.findings.signals), {}
    for word in words or [RESIDUAL, *[SIGNAL] * bool(signals)]:
        check_part(signals, part := _part(word, signals))
        # A known binary's name may be any text, so its file has its number.
        numbers = [key for key, signal in signals.items() if isinstance(key, int) and signal is signals.get(part)]
        parts[f"l1-source-{numbers[0]}.h5" if numbers and part not in (RESIDUAL, SIGNAL) else f"l1-{part}.h5"] = part
    return parts


def write_parts(out: Path, fit: Fit, parts: dict[str, str | int], dt: float | None, overwrite: bool) -> list[Path]:
    """The files that were written. Each holds its own warnings, which are those of the fit's record."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        for name, part in parts.items():
            write_l1(out / name, reconstruct(fit, part, dt=dt), overwrite=overwrite)
    return [out / name for name in parts]


def _part(word: str, signals: Container[str | int]) -> str | int:
    return int(word) if word.isdecimal() and word not in signals else word
