"""Short files written by the LISA consortium's own packages, with the values that went into them."""

import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from pci_jax.instrument.links import LINKS, NOMINAL_ARM, SPEED_OF_LIGHT

START = 100_000.0
ORBIT_STEP = 20_000.0
NOISES = ("laser", "test-mass", "oms", "ranging")
BINARY = {
    "f0": 6.22e-3,
    "fdot": 7.5e-16,
    "ecliptic_latitude": 0.4,
    "ecliptic_longitude": 2.1,
    "amplitude": 2e-21,
    "inclination": 0.6,
    "polarisation": 0.8,
    "phase": 1.3,
}
"""Like HM Cnc, but loud enough to be found in a few days."""


class Simulation(NamedTuple):
    path: Path
    orbits: Path | None
    delays: np.ndarray
    """Seconds, in link order, at the middle of the record on the file's own time stamps."""
    source: dict | None


@contextmanager
def _quiet():
    """The peers' own warnings are not this package's concern."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@_quiet()
def write_orbits(path, duration, *, flexing=True, phase=1.0):
    """Write Keplerian or equal-arm orbits that cover `duration` from START, and return the lisaorbits object."""
    import lisaorbits

    model = (lisaorbits.KeplerianOrbits if flexing else lisaorbits.EqualArmlengthOrbits)(m_init1=phase)
    model.write(str(path), t0=0.0, dt=ORBIT_STEP, size=int((duration + 2 * START) // ORBIT_STEP) + 2, mode="w")
    return model


def _orientation(source):
    """Sky position and polarisation in the axes of the installed lisagwresponse."""
    import lisagwresponse

    latitude, longitude = source["ecliptic_latitude"], source["ecliptic_longitude"]
    if lisagwresponse.__version__.startswith("2"):
        return {"gw_beta": latitude, "gw_lambda": longitude, "psi": source["polarisation"]}
    from astropy.coordinates import SkyCoord

    sky, pole = SkyCoord([longitude, 0], [latitude, np.pi / 2], unit="rad", frame="barycentricmeanecliptic").icrs
    # The polarisation angle is counted from the local meridian, which turns with the pole.
    turn = sky.position_angle(pole).rad
    return {"ra": sky.ra.rad, "dec": sky.dec.rad, "psi": source["polarisation"] + turn}


@_quiet()
def write_response(path, orbits, source, size, dt, timeframe="tcb"):
    """Write the six links' response to a binary whose f0, fdot and phase hold at START."""
    from lisagwresponse import GalacticBinary

    binary = GalacticBinary(
        A=source["amplitude"],
        f=source["f0"],
        df=source["fdot"],
        iota=source["inclination"],
        phi0=source["phase"],
        t_init=START,
        orbits=str(orbits),
        **_orientation(source),
    )
    margin = 300
    binary.write(str(path), t0=START - margin * dt, dt=dt, size=size + 2 * margin, mode="w", timeframe=timeframe)


@_quiet()
def simulate(
    folder,
    *,
    size=8192,
    dt=20.0,
    flexing=False,
    lock="six",
    source=None,
    filtered=False,
    noises=NOISES,
    complete=False,
    seed=0,
    proper_time=False,
    **options,
):
    """Have lisainstrument write `folder`/measurements.h5, and orbits.h5 if the arms flex or there is a `source`.

    The cheap default simulates at the output rate, which is good up to about 0.19 / dt. `filtered` uses the default
    anti-aliasing filter instead, and needs dt=0.25. `noises=None` leaves every noise and clock drift on. Sidebands and
    other datasets that no fit needs are left out unless `complete`. `options` go to Instrument.
    """
    from lisainstrument import Instrument
    from lisainstrument.instru import store_instru_hdf5

    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    path, orbits = folder / "measurements.h5", None
    settings = {"ranging_biases": _by_link(rng.uniform(-500, 500, 6) / SPEED_OF_LIGHT)}
    if not filtered:
        settings |= {"physics_upsampling": 1, "aafilter": None}
    if flexing or source:
        orbits = folder / "orbits.h5"
        model = write_orbits(orbits, size * dt, flexing=flexing, phase=rng.uniform(0, 2 * np.pi))
    if flexing:
        settings |= {"orbits": str(orbits), "orbit_dataset": "tps/ppr" if proper_time else "tcb/ltt"}
    else:
        arms = NOMINAL_ARM * rng.uniform(0.994, 1.006, 3)
        delays = (np.append(arms, arms[::-1]) + rng.uniform(-2e5, 2e5, 6)) / SPEED_OF_LIGHT
        settings["orbits"] = _by_link(delays)
    if source:
        write_response(folder / "response.h5", orbits, source, size, dt, "both" if proper_time else "tcb")
        settings["gws"] = str(folder / "response.h5")

    # By default a whole day of clocks is simulated for the telemetry, however short the record.
    settings |= {"telemetry_downsampling": size} | options
    instrument = Instrument(size=size, dt=float(dt), t0=START, lock=lock, seed=seed, **settings)
    if noises is not None:
        instrument.disable_all_noises(excluding=list(noises))
    if complete:
        instrument.export_hdf5(path, overwrite=True)
    else:
        groups = [("mprs",)]
        for name in ("sci", "tmi", "ref"):
            groups += [(f"{name}_carriers",), ("debug", f"{name}_carrier_fluctuations")]
        wanted = {(*group, link) for group in groups for link in LINKS}
        store_instru_hdf5(path, instrument.stream_bundle(), instrument.metadata_dict(), datasets=wanted, overwrite=True)
    if flexing:
        middle = START + size * dt / 2 - instrument.aafilter_group_delay
        delays = model.compute_ltt(np.array([middle]), np.array(LINKS, int))[0]
    return Simulation(path, orbits, delays, source)


def middle_pseudoranges(path):
    """The file's own pseudoranges at the middle of the record, smoothed, and with their biases still in."""
    with h5py.File(path) as file:
        ranges = np.stack([file[f"mprs/{link}"][()] for link in LINKS], 1)
    return np.polynomial.polynomial.polyfit(np.arange(len(ranges)) / len(ranges) - 0.5, ranges, 3)[0]


def _by_link(values):
    return dict(zip(LINKS, values.tolist(), strict=True))
