"""What the settings of a lisainstrument run mean for a fit: its noise, its usable band and its caveats."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS, NOMINAL_DELAY
from pci_jax.instrument.noise import LASER_ASD, NoiseLevels, acceleration_psd, readout_psd

_LEAK = 0.1
_RIPPLE = 1e-3
CLOCK_POLYNOMIAL = ("clock_offsets", "clock_freqoffsets", "clock_freqlindrifts", "clock_freqquaddrifts")


def levels(settings: Mapping[str, Any], *names: str) -> np.ndarray:
    """The numbers under those of `names` that exist, whether they are stored singly, by bench or by spacecraft."""
    values: list[Any] = []
    for name in names:
        value = settings.get(name)
        values += [value[key] for key in (LINKS if len(value) == 6 else value)] if isinstance(value, dict) else [value]
    numbers = np.array([value for value in values if isinstance(value, int | float)], float)
    if np.isnan(numbers).any():
        raise InputError(
            f"the setting {' or '.join(names)} holds NaN, but numbers are needed; correct the file's attributes"
        )
    return numbers


def noise_levels(settings: Mapping[str, Any]) -> NoiseLevels | None:
    """The secondary noise, or None if it is all switched off. Unequal benches count by their mean power."""

    def level(name: str) -> float:
        values = levels(settings, name)
        return 0.0 if not len(values) else float(values[0] if np.ptp(values) == 0 else np.sqrt(np.mean(values**2)))

    noise = NoiseLevels(
        readout=level("oms_sci_carrier_asds"),
        acceleration=0.0,
        test_mass=level("testmass_asds"),
        test_mass_readout=level("oms_tmi_carrier_asds"),
        reference_readout=level("oms_ref_carrier_asds"),
        backlink=level("backlink_asds"),
    )
    if not any((noise.readout, noise.test_mass, noise.test_mass_readout, noise.reference_readout, noise.backlink)):
        return None
    noise = noise._replace(angle=level("dws_asds"), step=settings["dt"] / settings["physics_upsampling"])
    noise = noise._replace(**_knees(settings))
    if len(tones := levels(settings, "modulation_asds")) == 6:
        noise = noise._replace(modulation=float(np.sqrt(np.mean(tones[:3] ** 2))))
    science = levels(settings, "oms_sci_carrier_asds")
    if noise.readout and len(science) == 6:
        return noise._replace(factors=tuple(((science / noise.readout) ** 2).tolist()))
    return noise


def _knees(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The shapes that the settings state, as fields of NoiseLevels."""

    def knee(name: str, power: int, default: float) -> float:
        values = levels(settings, name)
        if not len(values):
            return default
        return float(values[0] if np.ptp(values) == 0 else np.mean(values**power) ** (1 / power))

    usual = NoiseLevels()
    low, high, _ = usual.acceleration_knees
    relaxed = "lowfreq" in str(settings.get("testmass_shape")).lower()
    return {
        "readout_knee": knee("oms_fknees", 4, usual.readout_knee),
        "backlink_knee": knee("backlink_fknees", 4, usual.backlink_knee),
        "acceleration_knees": (
            knee("testmass_fknees", 2, low),
            knee("testmass_fbreak", -4, high),
            knee("testmass_frelax", 4, 0.0) if relaxed else 0.0,
        ),
    }


def default_filter(rate: float) -> list[float] | None:
    """Taps of lisainstrument's default anti-aliasing filter at `rate` Hz: 240 dB, falling from 1.1 to 2.9 Hz."""
    from scipy.signal import firwin, kaiserord  # Slow to import, and needed for a few old releases only.

    if rate <= 4:
        return None
    length, beta = kaiserord(240, 1.8 / (rate / 2))
    return firwin(length, 2.0, window=("kaiser", beta), fs=rate).tolist()


def spoiled_ends(settings: Mapping[str, Any], taps: int) -> tuple[int, int]:
    """Samples at the start and at the end where release 1, which simulates no margins, runs out of data."""
    dt = settings["dt"]
    step, duration = dt / settings["physics_upsampling"], dt * settings["size"]
    reach = ((settings["interpolation_order"] or 0) + 1) / 2 * step
    clocks = [np.abs(levels(settings, name)).max(initial=0.0) for name in CLOCK_POLYNOMIAL]
    shift = sum(value * duration**power / max(power, 1) for power, value in enumerate(clocks))
    resampled = shift + reach if shift or levels(settings, "clock_asds").any() else 0.0
    # A chain of locks passes the first laser's start along up to three links.
    start = taps * step + 3 * 1.1 * NOMINAL_DELAY + reach + resampled
    end = max(reach - 0.9 * NOMINAL_DELAY, 0) + resampled
    return math.ceil(start / dt), math.ceil(end / dt)


def usable_band(settings: Mapping[str, Any], noise: NoiseLevels) -> tuple[float | None, list[str]]:
    """Frequency in Hz up to which the filter is flat, and aliases and interpolation errors leave no laser noise.

    If there is no such band, None and a sentence on why.
    """
    if not settings["interpolation_order"]:
        return None, ["The simulation's interpolation is unknown, and with it the band that is free of its errors."]
    dt, upsampling = settings["dt"], settings["physics_upsampling"]
    cycles = np.arange(1, 501) / 1000
    taps = np.asarray(settings.get("aafilter_coeffs") or [1.0])
    spectrum = np.abs(np.fft.fft(taps, 1000 * upsampling * (padding := math.ceil(len(taps) / (1000 * upsampling)))))
    images = spectrum[::padding].reshape(upsampling, 1000)[:, 1:501]
    gain, aliases = images[0], np.linalg.norm(images[1:], axis=0)

    # Remainder of Lagrange's formula for a sinusoid, halfway between two samples, where it is largest.
    points = settings["interpolation_order"] + 1
    angle = np.pi * cycles / upsampling
    interpolation = math.comb(points, points // 2) / 2**points * np.sin(angle) ** points / np.cos(angle).clip(0.1)

    laser = levels(settings, "laser_asds").max(initial=0.0) if "laser_asds" in settings else LASER_ASD
    # In units of 1e-20, so that the powers also fit in float32.
    readout = 1e20 * math.hypot(noise.readout, noise.test_mass_readout, noise.reference_readout, noise.backlink)
    floor = 1e-20 * np.sqrt(
        np.asarray(_floor(cycles / dt, readout, 1e20 * (noise.acceleration + noise.test_mass), noise))
    )
    aliased, misplaced = (
        laser / settings["central_freq"] * part / floor for part in (aliases / gain.clip(1e-30), interpolation)
    )
    flat = np.abs(gain / gain[0] - 1) <= _RIPPLE
    good = np.flatnonzero((np.hypot(aliased, misplaced) <= _LEAK) & flat)
    # The lowest bins, where the readout noise is least, may fail. The nulls of a weak filter's stop band pass too few.
    if len(good) and len(good) > 0.8 * good[-1]:
        return float(cycles[good[-1]] / dt), []
    low = flat & (cycles < 0.2)
    if np.median(aliased[low]) < np.median(misplaced[low]):
        return None, ["The simulation's interpolation leaves laser noise at all frequencies; raise its order."]
    fault = (
        "was decimated without an anti-aliasing filter" if len(taps) == 1 else "has too weak an anti-aliasing filter"
    )
    return None, [
        f"The simulation {fault}: aliased laser noise, which no delay removes, reaches {aliased[low].max() ** 2:.2g} times the "
        "floor in power. Simulate with the default filter, or with physics_upsampling=1."
    ]


@setup_jit
def _floor(frequencies: jax.Array, readout: jax.Array, acceleration: jax.Array, shapes: NoiseLevels) -> jax.Array:
    optical = readout_psd(frequencies, readout, knee=shapes.readout_knee)
    return optical + acceleration_psd(frequencies, acceleration, knees=shapes.acceleration_knees)


def switched_on(settings: Mapping[str, Any], *names: str, unknown: bool = False) -> bool:
    """Whether any of these settings is not zero, or `unknown` if the file states none of them."""
    values = levels(settings, *names)
    return bool(values.any()) if len(values) else unknown


def has_tilts(settings: Mapping[str, Any]) -> bool:
    """Whether the benches turn, and that may couple into the links."""
    jitter = switched_on(settings, *_starting(settings, "sc_jitter_", "mosa_jitter_phi", "mosa_jitter_eta"))
    return jitter and bool(
        switched_on(settings, *_starting(settings, "ttl_coeffs"), unknown=True) or settings.get("ttl_file")
    )


def caveats(settings: Mapping[str, Any]) -> list[str]:
    """One sentence for each effect that is switched on in the simulation and absent from the model."""
    effects = {
        "The simulation's tilt-to-length couplings may change with time, but constant ones are fitted.": settings.get(
            "ttl_file"
        ),
        "The simulation has electronic delays, which the model does not include.": switched_on(
            settings, *_starting(settings, "electro_delays")
        ),
    }
    return [sentence for sentence, present in effects.items() if present]


def _starting(settings: Mapping[str, Any], *prefixes: str) -> list[str]:
    return [name for name in settings if name.startswith(prefixes) and not name.endswith("fknees")]
