"""A small record that holds one of everything, for `pci-jax demo --everything`."""

from dataclasses import replace

import numpy as np

from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import analytic_orbits
from pci_jax.simulation.settings import Settings
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import Binary, chirp_rate
from pci_jax.sources.mergers.merger import Merger
from pci_jax.terms.glitches import SHAPELET, STEP, TEST_MASS, Channel, Pulse, without_pulses

_DURATION, _DT, _BINARIES = 12 * 86_400.0, 20.0, 12
_MERGER = {"mass_1": 1.4e6, "mass_2": 6e5, "spin_1": 0.5, "spin_2": -0.3, "distance_mpc": 8e4, "time": 8.4e5}
_ORIENTATION = {
    "ecliptic_latitude": -0.4,
    "ecliptic_longitude": 2.1,
    "inclination": 0.9,
    "polarisation": 0.3,
    "phase": 0.7,
}
_KICK = Pulse(Channel(TEST_MASS, 2), STEP, SHAPELET, 5.1e5, (60.0,), 2e-19)


def small_sky(seed: int) -> Measurement:
    """Twelve days with flexing arms, a gap and a kick: a merger with IMRPhenomD, and a dozen binaries from 5 to 13 mHz.

    They are louder than real ones, which so short a record could not place on the sky.
    """
    rng, orbits = np.random.default_rng(seed), analytic_orbits(0.0, _DURATION)
    places = zip(np.linspace(5e-3, 13e-3, _BINARIES), rng.uniform(-0.9, 0.9, (_BINARIES, 3)), strict=True)
    binaries = [
        Binary(f0, chirp_rate(f0, 0.3), np.arcsin(sine), np.pi * (1 + turn), 2e-21, np.arccos(cosine), 1.0, 2.0)
        for f0, (sine, turn, cosine) in places
    ]
    noise, settings = NoiseLevels(acceleration=0.0, test_mass=3e-15), Settings(gaps=((3e5, 3.02e5),))
    record = simulate(_DURATION, _DT, seed=seed, delays=orbits, binaries=binaries, noise=noise, settings=settings)
    size = len(record.links)
    spectrum = quick_jit(Merger.links)(
        Merger(orbits, 0.0, _DURATION), _MERGER | _ORIENTATION, np.fft.rfftfreq(size, _DT)
    )
    record = replace(record, links=record.links + np.fft.irfft(spectrum, size, axis=0) / fourier_scale(size, _DT))
    return without_pulses(record, [_KICK._replace(amplitude=-_KICK.amplitude)], 0.4 / _DT)
