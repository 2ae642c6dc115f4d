"""Synthetic records of the six links."""

import math
import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from scipy.fft import next_fast_len

from pci_jax.blocks.noise.component import NoiseComponent
from pci_jax.errors import InputError
from pci_jax.instrument.lagrange import lagrange_bandwidth
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import Orbits, analytic_orbits
from pci_jax.linalg.precision import require_float64
from pci_jax.simulation.antialias import PASSBAND, kaiser_taps
from pci_jax.simulation.arms import DEFAULT_DELAYS, Arms, delay_curve, six_numbers
from pci_jax.simulation.clocks import STAMPING_ORDER, ClockErrors, ClockRun, pseudoranges
from pci_jax.simulation.components import component_noise
from pci_jax.simulation.link_noise import link_noise
from pci_jax.simulation.settings import Settings
from pci_jax.simulation.signal import link_signal
from pci_jax.simulation.spectra import NoiseSpectra
from pci_jax.simulation.tilts import ANGLE_NOISE, add_tilts
from pci_jax.sources.binary import Binary

_MIN_SAMPLES = 16
_MAX_PSEUDORANGES = 4096
_BYTES_PER_SAMPLE, _BYTES_PER_FAST_SAMPLE = 48, 150
# Leaves laser noise of 1e-22/√Hz, a twentieth of the secondary noise at its quietest.
_DELAY_TOLERANCE = 1e-9


def simulate(
    duration: float,
    dt: float,
    *,
    seed: int,
    delays: Arms = DEFAULT_DELAYS,
    binaries: Sequence[Binary] = (),
    noise: NoiseLevels = NoiseLevels(),  # noqa: B008 (immutable)
    orbits: Orbits | None = None,
    t0: float = 0.0,
    settings: Settings = Settings(),  # noqa: B008 (immutable)
    clocks: ClockErrors | None = None,
    couplings: ArrayLike | None = None,
    ranging_biases: ArrayLike | None = None,
    components: Sequence[NoiseComponent] = (),
) -> Measurement:
    """A three-laser record. The same seed gives the same noise whatever the binaries and gaps.

    Args:
        duration: Seconds.
        dt: Sampling interval, s.
        seed: Seed of every random draw.
        delays: Six constants in seconds, a `Drift`, or `Orbits` whose light times the arms then follow.
        binaries: Sources to add, whose parameters hold at `t0`.
        noise: The secondary noise.
        orbits: The geometry of the binaries' signal. By default the orbits given as `delays`, or else
            `analytic_orbits`.
        t0: Time stamp of the first sample, s.
        settings: Filters, gaps and the pseudoranges' errors.
        clocks: With these, each spacecraft stamps its samples by its own clock, and the record has sidebands and time
            correlations.
        couplings: (4, 6) m/rad, ordered as for `tilt_noise`. With these the benches jitter, and the record has their
            angular rates.
        ranging_biases: (6,) seconds, in place of the random ones.
        components: Further noise, such as `Background(omega=3e-11, slope=0.0)` or `Foreground(orbits)`. A parameter that
            has a prior takes the middle of it.
    """
    require_float64(delays=delays)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}, but a whole number, 0 or more, is needed")
    size = record_size(duration, dt, t0, settings)
    _check_noise(noise)
    lag = len(kaiser_taps(settings.oversampling)) // 2 * dt / settings.oversampling
    passband = (PASSBAND if settings.oversampling > 1 else 1) / (2 * dt)
    _check_binaries(binaries, size * dt, passband)
    gaps = _gap_mask(settings, dt * np.arange(size))
    if gaps.all():
        raise InputError(f"the gaps {settings.gaps} cover the whole record; shorten them")

    times = t0 - lag + dt * np.arange(size)
    curve = delay_curve(delays, times[0], times[0] + size * dt)
    if settings.periodic and curve.c[:-1].any():
        raise InputError("the delays change with time, but a periodic record needs constant ones; drop `periodic`")
    if settings.periodic and (clocks is not None or couplings is not None):
        raise InputError("clocks and tilts are not periodic; drop `periodic`")
    if orbits is None and isinstance(delays, Orbits):
        orbits = delays
    if orbits is None and binaries:
        orbits = analytic_orbits(float(times[0]), float(size * dt + lag))

    margin = 0 if clocks is None else clocks.margin(size * dt, dt)
    taken = t0 - lag + dt * np.arange(-margin, size + margin)
    tables = {"links": (links := link_noise(taken, float(dt), curve, noise, settings, int(seed), times[0]))}
    if components:
        links += component_noise(components, taken, float(dt), curve, passband, int(seed))
    if orbits is not None:
        # The filter is flat at the binaries' frequencies, so all it does to them is the lag.
        for binary in binaries:
            links += link_signal(binary, orbits, taken, float(t0))
    spectra = NoiseSpectra(next_fast_len(len(taken) + 1024, real=True), dt, int(seed))
    if couplings is not None:
        noise = noise._replace(angle=noise.angle or ANGLE_NOISE)
        tables["angular_rates"] = add_tilts(links, couplings, curve(taken) / dt, spectra, noise.angle)

    rng = np.random.default_rng(seed)
    elapsed = np.linspace(0, (size - 1) * dt, min(size, _MAX_PSEUDORANGES))
    biases = settings.ranging_bias * rng.uniform(-1, 1, 6)
    biases = biases if ranging_biases is None else six_numbers(ranging_biases, "ranging_biases") * SPEED_OF_LIGHT
    errors = biases + settings.ranging_noise * rng.normal(size=(len(elapsed), 6))
    ranges = curve(times[0] + elapsed)
    fields: dict[str, Any] = {}
    if clocks is not None:
        run = ClockRun(clocks, taken, dt, spectra)
        sidebands = run.add_noise(links, curve)
        for table in (sidebands, *tables.values()):
            run.stamp(table)
        tables["sidebands"] = np.pad(sidebands, ((0, 0), (0, 6)))
        offsets = np.pad(run.beatnotes(times[0] + elapsed, curve), ((0, 0), (0, 6)))
        fields = {"clocks": run.telemetry(rng), "beatnotes": (t0 + elapsed, offsets)}
        ranges = pseudoranges(times[0] + elapsed, curve, run)
        passband = min(passband, lagrange_bandwidth(dt, STAMPING_ORDER, _DELAY_TOLERANCE))
    ranges += errors / SPEED_OF_LIGHT
    ranges[_gap_mask(settings, elapsed)] = np.nan
    for name, table in tables.items():
        fields[name] = table[margin : margin + size]
        fields[name][gaps] = np.nan

    if settings.lagrange_order is not None:
        passband = min(
            passband, lagrange_bandwidth(dt / settings.oversampling, settings.lagrange_order, _DELAY_TOLERANCE)
        )
    return Measurement(
        dt=float(dt),
        t0=float(t0),
        pseudoranges=ranges,
        pseudorange_times=t0 + elapsed,
        time_lag=lag,
        max_frequency=passband,
        noise=noise,
        orbits=orbits,
        **fields,
    )


def record_size(duration: float, dt: float, t0: float, settings: Settings) -> int:
    """Number of samples in a record, or an error if these times cannot make one."""
    if not (0 < dt < math.inf and 0 < duration < math.inf and math.isfinite(t0)):
        raise InputError(
            f"duration, dt and t0 are {duration}, {dt} and {t0}, but finite seconds are needed, the first two above 0"
        )
    needed = duration / dt * (_BYTES_PER_SAMPLE + _BYTES_PER_FAST_SAMPLE * settings.oversampling)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
    if needed > memory:
        raise InputError(
            f"{duration:g} s at dt = {dt:g} s needs about {needed / 1e9:.3g} GB, but this machine has "
            f"{memory / 1e9:.3g} GB; lower the duration or the oversampling, or raise dt"
        )
    size = round(duration / dt)
    if size < _MIN_SAMPLES:
        raise InputError(
            f"{duration:g} s at dt = {dt:g} s makes {size} samples, but {_MIN_SAMPLES} or more are needed; "
            "both are in seconds"
        )
    return size


def _check_noise(noise: NoiseLevels) -> None:
    levels = np.hstack([np.ravel(level) for level in noise])
    if np.shape(noise.factors) != (6,) or not (np.isfinite(levels) & (levels >= 0)).all():
        raise InputError(f"noise is {noise}, but six factors are needed, and all numbers finite and 0 or more")


def _check_binaries(binaries: Sequence[Binary], duration: float, passband: float) -> None:
    if isinstance(binaries, Binary):
        raise InputError("binaries is one Binary, but a sequence of them is needed; pass [binary]")
    for binary in binaries:
        if any(np.ndim(value) or not np.isfinite(value) for value in binary):
            raise InputError(f"a binary is {binary}, but each parameter must be one finite number")
        first, fdot = np.asarray(binary[:2], float)
        if not (0 < first < passband and 0 < first + fdot * duration < passband):
            raise InputError(
                f"a binary runs from {first:g} to {first + fdot * duration:g} Hz, but this record holds 0 to "
                f"{passband:g} Hz; give f0 in Hz and fdot in Hz/s, or lower dt"
            )


def _gap_mask(settings: Settings, elapsed: np.ndarray) -> np.ndarray:
    mask = np.zeros(len(elapsed), bool)
    for start, stop in settings.gaps:
        if stop <= 0 or start > elapsed[-1] * (1 + 1e-12):
            raise InputError(
                f"the gap from {start:g} to {stop:g} s lies outside the record, 0 to {elapsed[-1]:g} s; "
                "count gaps in seconds from the first sample"
            )
        mask |= (start <= elapsed) & (elapsed < stop)
    return mask
