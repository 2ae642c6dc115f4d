"""A record is put on the time that its simulator kept."""

import warnings

import h5py
import numpy as np
import pytest

import pci_jax
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from tests import peers

LATE = 3e7
"""By now proper time is 0.44 s behind TCB."""


@pytest.mark.parametrize(
    "clocks",
    [{}, {"clock_offsets": 0.3, "clock_freqoffsets": 2e-7, "clock_asds": 0.0}],
    ids=["perfect clocks", "drifting clocks"],
)
def test_a_wave_without_proper_times_stays_where_the_simulator_put_it(tmp_path, monkeypatch, clocks):
    monkeypatch.setattr(peers, "START", LATE)
    monkeypatch.setattr(peers, "ORBIT_STEP", 1e5)
    peers.write_orbits(orbits := tmp_path / "orbits.h5", 0.0)
    peers.write_response(wave := tmp_path / "wave.h5", orbits, peers.BINARY, 400, 5.0)
    record = simulated(tmp_path, orbits, (), size=400, dt=5.0, t0=LATE, gws=str(wave), **clocks)
    links = pci_jax.synchronise(record, orbits=pci_jax.read_orbits(orbits)).links
    with h5py.File(wave) as file:
        response = file["tcb/y"][300:700]
    # The three proper times differ by milliseconds, or 1e-4 rad. Their lag behind TCB would be 0.02 rad.
    assert np.abs(links - response)[50:-50].max() < 3e-4 * response.max()
    assert any("no proper times" in note for note in record.notes) == bool(clocks)


def simulated(folder, orbits, noises, **options):
    from lisainstrument import Instrument

    perfect = dict.fromkeys(("clock_freqoffsets", "clock_freqlindrifts", "clock_freqquaddrifts"), 0.0)
    plain = {"physics_upsampling": 1, "aafilter": None, "telemetry_downsampling": options["size"], "lock": "six"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        instrument = Instrument(orbits=str(orbits), seed=1, **(perfect | plain | options))
        instrument.disable_all_noises(excluding=[*noises, *["clock"] * ("clock_offsets" in options)])
        instrument.export_hdf5(folder / "record.h5")
    return pci_jax.read_measurement(folder / "record.h5")


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("given", [True, False], ids=["with orbits", "without"])
def test_a_static_constellation_keeps_tcb(tmp_path, given):
    import lisaorbits

    model = lisaorbits.StaticConstellation.from_armlengths(2.49e9, 2.51e9, 2.5e9)
    model.write(orbits := tmp_path / "orbits.h5", t0=0.0, dt=2e4, size=30)
    record = simulated(tmp_path, orbits, (*peers.NOISES, "moc-time-correlation"), size=16_384, dt=0.25, t0=2e5)
    fit = pci_jax.sample(pci_jax.prepare_ranging(record, orbits=pci_jax.read_orbits(orbits) if given else None))
    errors = (
        fit.draws["light_times"] - model.compute_ltt(np.array([2e5]), np.array(LINKS, int))[None]
    ) * SPEED_OF_LIGHT
    # Without orbits only an arm's mean is known well. A heliocentric rate would add 37 m to it.
    arms = (errors + errors[..., ::-1]) / 2
    assert arms.std(axis=(0, 1)).max() < 2
    assert np.abs(arms.mean(axis=(0, 1)) / arms.std(axis=(0, 1))).max() < 4
