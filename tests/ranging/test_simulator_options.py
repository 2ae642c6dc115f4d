"""Fits of lisainstrument's files with its less usual orbits, plans and outputs, and all its noises on."""

import warnings
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from tests import peers

pytestmark = [pytest.mark.slow, pytest.mark.long]
EPOCH = datetime(2036, 1, 1, tzinfo=UTC)


def static(folder):
    import lisaorbits

    lisaorbits.StaticConstellation.from_armlengths(2.49e9, 2.51e9, 2.5e9).write(
        folder / "orbits.h5", t0=0.0, dt=2e4, size=30
    )
    return {"orbits": str(folder / "orbits.h5"), "t0": 2e5}


def oem(folder):
    """Ephemerides as ESA gives them, whose times count from 1970."""
    import lisaorbits

    days, model = np.arange(20), lisaorbits.KeplerianOrbits()
    states = (
        np.concatenate([model.compute_position(86_400.0 * days), model.compute_velocity(86_400.0 * days)], -1) / 1e3
    )
    stamps = [f"{EPOCH + timedelta(days=int(day)):%Y-%m-%dT%H:%M:%S.000}" for day in days]
    for k in range(3):
        head = f"CCSDS_OEM_VERS = 2.0\nCREATION_DATE = {stamps[0]}\nORIGINATOR = test\nMETA_START\nOBJECT_NAME = LISA\n"
        head += f"OBJECT_ID = {k}\nCENTER_NAME = SUN\nREF_FRAME = EME2000\nTIME_SYSTEM = TDB\n"
        head += f"START_TIME = {stamps[0]}\nSTOP_TIME = {stamps[-1]}\nMETA_STOP\n"
        rows = (
            f"{stamp} {' '.join(map(repr, state.tolist()))}\n"
            for stamp, state in zip(stamps, states[:, k], strict=True)
        )
        (folder / f"{k}.oem").write_text(head + "".join(rows))
    orbits = lisaorbits.OEMOrbits(*(folder / f"{k}.oem" for k in range(3)))
    orbits.write(folder / "orbits.h5", t0=orbits.t_start + 1000, dt=2e4, size=60)
    return {"orbits": str(folder / "orbits.h5"), "t0": float(orbits.t_start + 3e5)}


def planned(folder):
    """A plan that turns in the middle of the record."""
    peers.write_orbits(folder / "orbits.h5", 2e5)
    with h5py.File(folder / "plan.h5", "w") as file:
        file.attrs.update(version="1.1", dt=86_400.0, size=5)
        for k, name in enumerate([f"isi_{link}" for link in LINKS] + [f"rfi_{link}" for link in LINKS[:3]]):
            file[f"N1-12/{name}"] = 12 + np.sin(2 * np.arange(5) + k)
    return {"orbits": str(folder / "orbits.h5"), "fplan": str(folder / "plan.h5"), "t0": 2 * 86_400.0 - 1000}


@pytest.mark.parametrize(("options", "keep_all"), [(static, False), (oem, False), (planned, True)])
def test_the_floor_is_reached(tmp_path, options, keep_all):
    from lisainstrument import Instrument

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        instrument = Instrument(size=8192, seed=1, telemetry_downsampling=8192, **options(tmp_path))
        instrument.export_hdf5(path := tmp_path / "record.h5", keep_all=keep_all)
    record = pci_jax.read_measurement(path)
    estimate = pci_jax.estimate_delays(record, orbits=pci_jax.read_orbits(tmp_path / "orbits.h5"))
    assert (estimate.converged, estimate.caveats, record.notes) == (True, (), ())
    assert 0.95 < estimate.residual_to_floor < 1.05
    assert np.abs((estimate.delays - peers.middle_pseudoranges(path)) / estimate.errors).max() < 4
    assert estimate.errors.max() * SPEED_OF_LIGHT < 2.6
