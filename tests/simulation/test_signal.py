import h5py
import lisagwresponse
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from pci_jax.instrument.links import LINKS, YEAR
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.instrument.orbits import analytic_orbits
from pci_jax.io.formats.lisaorbits import read_orbits
from pci_jax.simulation.settings import Settings
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC, Binary
from tests import peers

T0 = peers.START
OTHER = Binary(7.1e-3, -3e-13, 1.1, -0.7, 1e-22, 2.4, 0.3, 1.0)


def signal(binaries, duration, **options):
    settings = Settings(laser=0.0, oversampling=options.pop("oversampling", 1))
    return simulate(
        duration, 50.0, seed=0, t0=T0, binaries=binaries, noise=NoiseLevels(0.0, 0.0), settings=settings, **options
    )


def peer_signal(binary, orbits, times):
    """Given its orbits as functions, either version of the peer measures its angles in those orbits' axes."""
    knots = orbits.t0 + orbits.dt * np.arange(len(orbits.positions))
    positions, light_times = np.asarray(orbits.positions), np.asarray(orbits.light_times)
    names = ("gw_lambda", "gw_beta") if lisagwresponse.__version__.startswith("2") else ("ra", "dec")
    source = lisagwresponse.GalacticBinary(
        A=binary.amplitude,
        f=binary.f0,
        df=binary.fdot,
        phi0=binary.phase,
        iota=binary.inclination,
        psi=binary.polarisation,
        t_init=T0,
        orbits="",
        ltt={int(link): CubicSpline(knots, light_times[:, k]) for k, link in enumerate(LINKS)},
        **dict(zip(names, (binary.ecliptic_longitude, binary.ecliptic_latitude), strict=True)),
        **{
            name: {craft + 1: CubicSpline(knots, positions[:, craft, axis]) for craft in range(3)}
            for axis, name in enumerate("xyz")
        },
    )
    return source.compute_gw_response(times, np.array(LINKS, int))


@pytest.mark.parametrize(
    ("binaries", "duration", "options"),
    [
        ([HM_CNC], YEAR / 4, {}),
        ([HM_CNC, OTHER], 1e6, {"orbits": analytic_orbits(0.0, 2e6, phase=2.0)}),
        ([OTHER], 1e5, {"oversampling": 4}),
    ],
    ids=["HM Cnc", "two binaries on the caller's orbits", "late by the filter's lag"],
)
def test_signal_matches_lisagwresponse(binaries, duration, options):
    measurement = signal(binaries, duration, **options)
    samples = np.arange(0, len(measurement.links), 97)
    times = T0 + 50.0 * samples - measurement.time_lag
    expected = sum(peer_signal(binary, measurement.orbits, times) for binary in binaries)
    assert measurement.orbits is options.get("orbits", measurement.orbits)
    np.testing.assert_allclose(measurement.links[samples], expected, atol=1e-8 * np.abs(expected).max(), rtol=0)


def test_signal_matches_a_response_file_on_keplerian_orbits(tmp_path):
    peers.write_orbits(tmp_path / "orbits.h5", 1e5)
    peers.write_response(tmp_path / "response.h5", tmp_path / "orbits.h5", OTHER._asdict(), 2000, 50.0)
    with h5py.File(tmp_path / "response.h5") as file:
        expected = file["tcb/y"][round((T0 - file.attrs["t0"]) / 50) :][:2000]
    found = signal([OTHER], 1e5, orbits=read_orbits(tmp_path / "orbits.h5")).links
    # Definitions of the ecliptic differ by 1e-7 rad, on a Doppler phase of 22 rad.
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max(), rtol=0)


def test_no_orbits_are_attached_without_need():
    assert signal([], 1e4).orbits is None
