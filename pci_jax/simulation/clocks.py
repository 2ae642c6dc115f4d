"""Real clocks for a simulated record: their noise in the beatnotes and the sidebands, and their own time stamps."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PPoly

from pci_jax.errors import InputError
from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.instrument.noise import LASER_FREQUENCY
from pci_jax.simulation.delay_lines import exact_delay, lagrange_delay
from pci_jax.simulation.spectra import NoiseSpectra

STAMPING_ORDER = 47
"""Of the Lagrange interpolation to each clock's own stamps."""
BEATNOTES = np.array([11e6, -19e6, 8e6, -8e6, 19e6, -11e6]) / LASER_FREQUENCY
"""The links' offsets without the Doppler shift."""
_FLAT_BELOW, _CORRELATION_SD, _CONTACT = 1e-5, 1e-3, 86_400.0


class ClockErrors(NamedTuple):
    """The three clocks' readings less TCB, with t from the middle of the record: offsets + rates t + drifts t² / 2."""

    offsets: tuple[float, ...] = (-0.4, 0.1, 0.3)
    """Seconds."""
    rates: tuple[float, ...] = (5e-8, 6.25e-7, -3.75e-7)
    """Seconds per second."""
    drifts: tuple[float, ...] = (1.6e-15, 2e-14, -1.2e-14)
    """1/s."""
    noise: float = 6.32e-14
    """ASD at 1 Hz of each clock's fractional frequency, which rises as 1/√f down to 10 µHz."""

    def polynomial(self, middle: float) -> PPoly:
        """The smooth part of the errors as a function of time."""
        powers = [np.asarray(part, float) for part in (self.drifts, self.rates, self.offsets)]
        if any(part.shape != (3,) or not np.isfinite(part).all() for part in powers) or not 0 <= self.noise < math.inf:
            raise InputError(f"clocks is {self}, but three finite offsets, rates and drifts, and one noise, are needed")
        if np.abs(powers[1]).max() > 1e-4:
            raise InputError(f"the clocks' rates are {self.rates}, but seconds per second, at most 1e-4, are needed")
        return PPoly(np.stack([powers[0] / 2, *powers[1:]])[:, None], [middle, middle + 1])

    def margin(self, duration: float, dt: float) -> int:
        """Samples beyond either end that a record needs to be stamped by these clocks."""
        reach = np.abs(self.polynomial(0.0)(np.linspace(-duration / 2, duration / 2))).max()
        return math.ceil(1.01 * reach / dt) + STAMPING_ORDER


def pseudoranges(stamps: np.ndarray, curve: PPoly, errors: "PPoly | ClockRun") -> np.ndarray:
    """(stamps, 6): the receiver's stamps less the emitter's clock when the light left, for light times on `curve`."""
    ranges = np.empty((len(stamps), 6))
    for link, (receiver, emitter) in enumerate(zip(RECEIVER, EMITTER, strict=True)):
        arrival = stamps
        for _ in range(3):
            arrival = stamps - errors(arrival)[:, receiver]
        flight = curve(arrival)[:, link]
        ranges[:, link] = flight + errors(arrival)[:, receiver] - errors(arrival - flight)[:, emitter]
    return ranges


class ClockRun:
    """One realisation of the clocks at even `times`, whose middle is that of the record. Calling it gives the errors."""

    def __init__(self, errors: ClockErrors, times: np.ndarray, dt: float, spectra: NoiseSpectra) -> None:
        self.times, self.dt, self.spectra, self.noisy = times, dt, spectra, bool(errors.noise)
        middle = times[0] + len(times) * dt / 2
        self.smooth = errors.polynomial(middle)
        self.noise = spectra.clocks(errors.noise**2 / np.maximum(spectra.frequencies, _FLAT_BELOW))
        self.walk = [cumulative_trapezoid(self._series(own), dx=dt, initial=0) for own in self.noise]
        self.walk = [own - np.interp(middle, times, own) for own in self.walk]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.smooth(times) + np.stack([np.interp(times, self.times, own) for own in self.walk], 1)

    def beatnotes(self, times: np.ndarray, curve: PPoly) -> np.ndarray:
        """(times, 6): the links' offsets over the laser frequency."""
        return BEATNOTES - curve(times, 1)

    def add_noise(self, links: np.ndarray, curve: PPoly) -> np.ndarray:
        """Put the clock noise into the links, and return the (times, 6) sidebands, which have no noise of their own."""
        sidebands = np.empty_like(links)
        offsets = self.beatnotes(self.times, curve)
        shifts = curve(self.times) / self.dt
        for link, (receiver, emitter) in enumerate(zip(RECEIVER, EMITTER, strict=True)):
            own = self._series(self.noise[receiver])
            links[:, link] -= offsets[:, link] * own
            sidebands[:, link] = exact_delay(self.noise[emitter], self.spectra.size, shifts[:, link]) - own
        return sidebands

    def stamp(self, table: np.ndarray) -> None:
        """Move each column, which its link's receiver measures, to that spacecraft's clock, in place."""
        for clock in range(3):
            ahead = np.zeros(len(self.times))
            for _ in range(3):
                ahead = self(self.times - ahead)[:, clock]
            rate = 1 + self.smooth(self.times - ahead, 1)[:, clock]
            for column in np.flatnonzero(np.resize(RECEIVER, table.shape[1]) == clock):
                table[:, column] = (
                    lagrange_delay(np.ascontiguousarray(table[:, column]), ahead / self.dt, STAMPING_ORDER) / rate
                )

    def telemetry(self, rng: np.random.Generator) -> Clocks:
        """Daily time correlations."""
        times = np.arange(self.times[0], self.times[-1] + _CONTACT, _CONTACT)
        correlations = self(times) + rng.normal(0, _CORRELATION_SD, (len(times), 3))
        return Clocks(
            correlations=correlations, correlation_times=times, correlation_sd=_CORRELATION_SD, noisy=self.noisy
        )

    def _series(self, spectrum: np.ndarray) -> np.ndarray:
        return irfft(spectrum, self.spectra.size)[: len(self.times)]
