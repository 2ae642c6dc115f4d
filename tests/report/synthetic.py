"""Fits made of plain random numbers, so that drawing is tested without a sampler."""

from types import SimpleNamespace

import numpy as np

from pci_jax.fit.result import UNITS, Fit
from pci_jax.fit.spectra import Spectra
from pci_jax.instrument.links import LINKS

BINARY = {"f0": (6.22e-3, 3e-9), "ecliptic_latitude": (-0.08, 0.01), "ecliptic_longitude": (6.28, 0.01)}
FLOOR = 4e-42
RATE = 2e-8
UNCORRECTED = SimpleNamespace(timing=None, clock_step=None, record=SimpleNamespace(angular_rates=None))


class SyntheticFit(Fit):
    units = UNITS

    def on_branch(self, values):
        return dict(values)

    def delay_course(self):
        times = np.linspace(1e6, 1e6 + 86_400, 201)
        return times, 8.3 + RATE * np.outer(times - 1e6, np.arange(6)), np.full((201, 6), 1e-9)


def spectra(bins=300, blocks=1, line=0.0):
    """Unit-modulus streams at the floor, and a signal in the middle bin."""
    frequencies, signal = np.linspace(1e-3, 0.5, bins), np.zeros((bins, 3), complex)
    signal[bins // 2] = line * FLOOR**0.5
    floor, roots = np.full((bins, 3), FLOOR), np.tile(np.eye(3) * FLOOR**0.5, (blocks, 1, 1))
    centres = np.linspace(1e-3, 0.5, blocks + 2)[1:-1]
    return Spectra(frequencies, np.full((bins, 6), 1e-13j), floor**0.5 + 0j, signal, floor, centres, roots)


def synthetic_fit(source=None, *, flexing=False, warnings=(), found=None, diagnostics=None, verdict=None):
    rng = np.random.default_rng(0)
    draws = {name: rng.normal(mean, sd, (2, 200)) for name, (mean, sd) in (source or {}).items()}
    delays = rng.normal(8.3, 1e-8, (2, 200, 6))

    def describe(values):
        return {"mean": values.mean(), "sd": values.std(), "rhat": 1.0, "ess_bulk": 400.0}

    summary = {
        "delays": {link: describe(delays[..., k]) for k, link in enumerate(LINKS)},
        "data": {"t0": 0.0, "duration": 8e4, "band": [1e-3, 0.5], "bins": 300, "usable_share": 1.0, "flexing": flexing},
        "diagnostics": {"max_rhat": 1.0, "min_ess_bulk": 401.0, "divergences": 0, "residual_to_floor": 1.0}
        | {"median_block_to_floor": 0.98}
        | (diagnostics or {}),
        "verdict": {"converged": True, "laser_noise_removed": True} | (verdict or {}),
        "warnings": list(warnings),
    }
    if draws:
        summary["source"] = {name: describe(values) for name, values in draws.items()}
    if found is not None:
        summary["search"] = {"snr": 80.0 if found else 6.1, "threshold": 7.7}
        summary["verdict"]["source_found"] = found
    psi = FLOOR * rng.normal(1, 0.03, (2, 200, 1, 1, 1)) * np.eye(3)
    problem = SimpleNamespace(estimate=UNCORRECTED)
    return SyntheticFit(
        problem, draws | {"delays": delays, "psi_real": psi}, {}, summary, spectra(line=9.0 * bool(draws))
    )
