"""Mergers as LALSuite and lisagwresponse make them."""

import warnings

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline

from pci_jax.instrument.links import LINKS

USUAL = {
    "mass_1": 1.4e6,
    "mass_2": 6e5,
    "spin_1": 0.5,
    "spin_2": -0.3,
    "distance_mpc": 5e4,
    "inclination": 0.9,
    "phase": 0.7,
    "ecliptic_latitude": -0.4,
    "ecliptic_longitude": 2.1,
    "polarisation": 0.3,
}


def lal_strains(values, step, low, high):
    """h+ and h× at the multiples of `step` from 0 to `high` Hz. They are zero below `low`."""
    import lal
    import lalsimulation

    masses = [values[name] * lal.MSUN_SI for name in ("mass_1", "mass_2")]
    spins = 0, 0, values["spin_1"], 0, 0, values["spin_2"]
    place = values["distance_mpc"] * 1e6 * lal.PC_SI, values["inclination"], values["phase"], 0, 0, 0
    reference = 0.01 / (lal.MTSUN_SI * (values["mass_1"] + values["mass_2"]))
    # LALSuite takes the phase's origin from below its cut-off, so it needs all frequencies up to there.
    frequencies = step, low, max(high, 20 * reference), reference
    options, model = (
        lal.CreateDict(),
        lalsimulation.IMRPhenomXHM if values.get("harmonics") else lalsimulation.IMRPhenomD,
    )
    lalsimulation.SimInspiralWaveformParamsInsertPhenomXHMThresholdMband(options, 0.0)
    strains = lalsimulation.SimInspiralChooseFDWaveform(*masses, *spins, *place, *frequencies, options, model)
    return np.array([strain.data.data[: round(high / step) + 1] for strain in strains])


def peer_links(orbits, values, times):
    """The six links at evenly spaced `times`, in which the inspiral has long begun. The orbits must cover them."""
    step, span = (times[1] - times[0]) / 2, 4 * (times[-1] - times[0])
    size = 2 * scipy.fft.next_fast_len(round(span / step / 2), real=True)
    frequencies, first = np.fft.rfftfreq(size, step), times[-1] - 0.9 * span
    chirp_time = 4.9255e-6 * (values["mass_1"] * values["mass_2"]) ** 0.6 / (values["mass_1"] + values["mass_2"]) ** 0.2
    low = (256 / 5 * 0.65 * span) ** -0.375 * chirp_time**-0.625 / np.pi
    if values.get("harmonics"):
        # The fourth harmonic passes each frequency six times as early as the second, and must not wrap around.
        size = 2 * scipy.fft.next_fast_len(round(5 * span / step / 2), real=True)
        frequencies, first = np.fft.rfftfreq(size, step), times[-1] - 0.97 * size * step
    # The upper fade stands for an anti-aliasing filter.
    fades = np.clip([(frequencies / low - 1) / 0.2, 5 - 10 * frequencies / frequencies[-1]], 0, 1)
    spectra = (
        lal_strains(values, frequencies[1], low, frequencies[-1]) * np.prod(np.sin(np.pi / 2 * fades) ** 2, 0) / step
    )
    plus, cross = scipy.fft.irfft(spectra * np.exp(-2j * np.pi * frequencies * (values["time"] - first)), size)
    grid = first + step * np.arange(size)
    near = (grid > times[0] - 2000) & (grid < times[-1] + 2000)
    strain = (plus + 1j * cross)[near] * np.exp(2j * values["polarisation"])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import lisagwresponse

        names = ("gw_beta", "gw_lambda") if lisagwresponse.__version__.startswith("2") else ("dec", "ra")
        options = {names[0]: values["ecliptic_latitude"], names[1]: values["ecliptic_longitude"], "orbits": None}
        knots = orbits.t0 + orbits.dt * np.arange(len(orbits.positions))
        for axis, name in enumerate("xyz"):
            options[name] = {k + 1: CubicSpline(knots, orbits.positions[:, k, axis]) for k in range(3)}
        options["ltt"] = {int(link): CubicSpline(knots, orbits.light_times[:, k]) for k, link in enumerate(LINKS)}
        wave = lisagwresponse.ReadStrain(grid[near], strain.real, strain.imag, strain_interp_order=5, **options)
        return wave.compute_gw_response(times, np.array(LINKS, int))
