"""Write a synthetic measurement: by default the paper's year of HM Cnc, sampled at 20 mHz."""

import argparse
import dataclasses
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pci_jax.cli.options import add_output
from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS, YEAR
from pci_jax.io.atomic import refuse_overwrite

if TYPE_CHECKING:
    from pci_jax.sources.binary import Binary

_BINARY = ("F0", "FDOT", "LAT", "LON", "AMPLITUDE", "INCLINATION", "POLARISATION", "PHASE")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "FILE")

    record = parser.add_argument_group("record")
    record.add_argument("--duration", type=float, default=YEAR, help="seconds (default: one year)")
    record.add_argument("--dt", type=float, default=50.0, help="sampling interval in seconds (default: 50)")
    record.add_argument("--t0", type=float, default=0.0, help="time stamp of the first sample in seconds (default: 0)")
    record.add_argument(
        "--oversampling",
        type=int,
        default=1,
        metavar="N",
        help="make the noise at N times the sampling rate, then Kaiser-filter and downsample it",
    )
    record.add_argument("--lagrange-order", type=int, metavar="N", help="delay by Lagrange filters instead of exactly")
    record.add_argument("--periodic", action="store_true", help="make the noise periodic over the record")
    record.add_argument(
        "--gap",
        type=float,
        nargs=2,
        action="append",
        default=[],
        metavar=("START", "STOP"),
        help="leave out this interval, in seconds after the first sample; may be repeated",
    )

    sources = parser.add_argument_group("binaries").add_mutually_exclusive_group()
    sources.add_argument(
        "--binary",
        type=float,
        nargs=8,
        action="append",
        metavar=_BINARY,
        help="a binary in place of HM Cnc, in Hz, Hz/s, ecliptic radians and strain; may be repeated",
    )
    sources.add_argument("--no-binary", action="store_true", help="noise only")

    noise = parser.add_argument_group("noise")
    noise.add_argument("--laser", type=float, default=1.0, help="laser noise amplitude over the paper's (default: 1)")
    factors = noise.add_mutually_exclusive_group()
    factors.add_argument("--factors", type=float, nargs=6, metavar=LINKS, help="factor on each link's noise power")
    factors.add_argument("--unequal-noise", action="store_true", help="use the paper's unequal factors")

    noise.add_argument(
        "--test-masses",
        type=float,
        nargs=6,
        metavar=LINKS,
        help="factor on each test mass's power; both links of an arm then see it",
    )
    noise.add_argument(
        "--loudness",
        type=float,
        nargs=2,
        action="append",
        default=[],
        metavar=("TIME", "FACTOR"),
        help="factor on the secondary noise's amplitude, so many seconds after the first sample; repeat it for a course",
    )
    noise.add_argument(
        "--background", type=float, nargs=2, metavar=("OMEGA", "SLOPE"), help="add a power law, with Ω at 3 mHz"
    )
    noise.add_argument("--foreground", action="store_true", help="add the Galaxy's unresolved binaries")

    arms = parser.add_argument_group("constellation")
    arms.add_argument("--delays", type=float, nargs=6, metavar=LINKS, help="seconds, at the middle of the record")
    arms.add_argument("--rates", type=float, nargs=6, metavar=LINKS, help="drift of the delays in seconds per second")
    arms.add_argument("--orbits", type=Path, metavar="ORBIT_FILE", help="orbits to use in place of the built-in ones")
    arms.add_argument("--flexing", action="store_true", help="let the delays follow the orbits' light travel times")
    arms.add_argument(
        "--clocks", action="store_true", help="give each spacecraft a noisy clock that is offset and drifts"
    )
    arms.add_argument("--tilts", action="store_true", help="add angular jitter, with random tilt-to-length couplings")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from pci_jax.blocks.noise.component import NoiseComponent
    from pci_jax.blocks.noise.sky import Background, Foreground
    from pci_jax.instrument.links import SPEED_OF_LIGHT
    from pci_jax.instrument.noise import NoiseLevels
    from pci_jax.instrument.orbits import analytic_orbits
    from pci_jax.io.formats.lisaorbits import read_orbits
    from pci_jax.io.write import write_measurement
    from pci_jax.simulation.arms import DEFAULT_DELAYS, Arms, Drift, true_delays
    from pci_jax.simulation.clocks import ClockErrors
    from pci_jax.simulation.settings import UNEQUAL_FACTORS, Settings
    from pci_jax.simulation.simulate import record_size, simulate
    from pci_jax.sources.binary import HM_CNC, Binary
    from pci_jax.terms.tilts import KINDS, PRIOR_SD

    if not arguments.overwrite:
        refuse_overwrite(arguments.out)
    if arguments.flexing and (arguments.delays or arguments.rates):
        raise InputError("--flexing takes the delays from the orbits, so --delays and --rates cannot go with it")
    settings = Settings(
        laser=arguments.laser,
        lagrange_order=arguments.lagrange_order,
        oversampling=arguments.oversampling,
        periodic=arguments.periodic,
        gaps=tuple(map(tuple, arguments.gap)),
        test_mass_factors=tuple(arguments.test_masses or [1.0] * 6),
        loudness=tuple(map(tuple, arguments.loudness)),
    )
    size = record_size(arguments.duration, arguments.dt, arguments.t0, settings)
    binaries = [] if arguments.no_binary else [Binary(*values) for values in arguments.binary or [HM_CNC]]
    noise = NoiseLevels(factors=UNEQUAL_FACTORS if arguments.unequal_noise else tuple(arguments.factors or [1.0] * 6))
    if arguments.test_masses:
        noise = noise._replace(acceleration=0.0, test_mass=noise.acceleration)
    orbits = read_orbits(arguments.orbits) if arguments.orbits else None
    components: list[NoiseComponent] = []
    background = dict(zip(("omega", "slope"), arguments.background or (), strict=False))
    if background:
        components.append(Background(**background))
    if arguments.foreground:
        orbits = orbits or analytic_orbits(arguments.t0, arguments.duration)
        components.append(Foreground(orbits))
    constants = tuple(arguments.delays or DEFAULT_DELAYS)
    delays: Arms = Drift(constants, tuple(arguments.rates)) if arguments.rates else constants
    if arguments.flexing:
        delays = orbits or analytic_orbits(arguments.t0, arguments.duration)

    # The biases are those that `simulate` would draw itself.
    rng = np.random.default_rng(arguments.seed)
    biases = settings.ranging_bias * rng.uniform(-1, 1, 6) / SPEED_OF_LIGHT
    couplings = rng.spawn(1)[0].normal(0, PRIOR_SD, (4, 6)) if arguments.tilts else None
    clocks = ClockErrors() if arguments.clocks else None

    measurement = simulate(
        arguments.duration,
        arguments.dt,
        seed=arguments.seed,
        delays=delays,
        binaries=binaries,
        noise=noise,
        orbits=orbits,
        t0=arguments.t0,
        settings=settings,
        clocks=clocks,
        couplings=couplings,
        ranging_biases=biases,
        components=components,
    )
    truth = {
        "delays_at_middle": _by_link(true_delays(delays, measurement, clocks)),
        "ranging_biases": _by_link(biases),
        "ttl": None if couplings is None else dict(zip(KINDS, map(_by_link, couplings), strict=True)),
        "clocks": clocks and clocks._asdict(),
        "rates": arguments.rates and _by_link(arguments.rates),
        "flexing": arguments.flexing,
        "binaries": [binary._asdict() for binary in binaries],
        "background": background or None,
        "foreground": arguments.foreground,
        "seed": arguments.seed,
        "settings": dataclasses.asdict(settings),
    }
    write_measurement(arguments.out, measurement, overwrite=arguments.overwrite, truth=truth)

    arms = "flexing" if arguments.flexing or arguments.rates else "rigid"
    print(
        f"Wrote {arguments.out}: {size:,} samples of six links, {arguments.dt:g} s apart, with {arms} arms and "
        f"{len(binaries)} {'binary' if len(binaries) == 1 else 'binaries'}. True values: attribute 'truth'."
    )
    command = _fit_command(arguments.out, binaries, size * arguments.dt, measurement.max_frequency or 0.0)
    if components and not binaries:
        command = command.replace("range", "noise", 1) + " --background" * bool(background)
    print(f"Fit {'the first binary' if len(binaries) > 1 else 'it'} with:\n  {command}")


def _by_link(values: Iterable[float]) -> dict[str, float]:
    return dict(zip(LINKS, map(float, values), strict=True))


def _fit_command(path: Path, binaries: "list[Binary]", duration: float, max_frequency: float) -> str:
    out = ["--out", f"{path.with_suffix('')}-fit"]
    if not binaries:
        return shlex.join(["pci-jax", "range", str(path), *out])
    f0, fdot = (float(value) for value in binaries[0][:2])  # type: ignore[arg-type]
    # The paper's 40 µHz, widened to hold some hundred bins, the Doppler side bands and the chirp.
    half = max(2e-5, 128 / duration, 1e-3 * f0, 2 * abs(fdot) * duration)
    band = max(f0 - half, f0 / 2), min(f0 + half, max_frequency)
    return shlex.join(["pci-jax", "infer", str(path), "--band", *(f"{edge:.6g}" for edge in band), *out])
