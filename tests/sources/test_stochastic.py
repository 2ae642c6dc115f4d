"""The response to waves from the whole sky, against lisagwresponse's response to each direction."""

import warnings

import numpy as np
import pytest

import pci_jax
from pci_jax.sources.sky import direction, sky_angles
from pci_jax.sources.stochastic import galactic_response, galaxy_map, isotropic_response
from tests import peers

FREQUENCIES = np.array([1e-3, 1.2e-2, 4e-2])


def peer_response(path, sky, weights):
    """Two waves a quarter of a cycle apart give a tone's complex response. Their polarisations differ by 45°."""
    from lisagwresponse import GalacticBinary

    total, times = np.zeros((len(FREQUENCIES), 6, 6), complex), np.array([peers.START])
    links = np.array(pci_jax.LINKS, int)
    for latitude, longitude, weight in zip(*sky_angles(sky), weights / weights.sum(), strict=True):
        place = peers._orientation({"ecliptic_latitude": latitude, "ecliptic_longitude": longitude, "polarisation": 0})
        wave = GalacticBinary(A=1.0, f=1.0, iota=np.pi / 2, t_init=peers.START, orbits=path, **place)
        for k, frequency in enumerate(FREQUENCIES):
            for turn in (0, np.pi / 4):
                parts = []
                for phase in (0, np.pi / 2):
                    wave.f, wave.phi0, wave.psi = frequency, phase, place["psi"] + turn
                    parts.append(wave.compute_gw_response(times, links)[0])
                response = parts[0] + 1j * parts[1]
                total[k] += weight / 2 * np.outer(response, response.conj())
    return total


@pytest.fixture(scope="module")
def orbit_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("orbits") / "orbits.h5"
    return str(path), peers.write_orbits(path, 1000.0)


def errors(ours, theirs):
    return np.abs(ours - theirs).max((1, 2)) / np.abs(theirs).max((1, 2))


def test_the_isotropic_response(orbit_file):
    path, model = orbit_file
    heights, weights = np.polynomial.legendre.leggauss(6)
    latitudes, longitudes = np.meshgrid(np.arcsin(heights), np.arange(12) * np.pi / 6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = peer_response(path, direction(latitudes.ravel(), longitudes.ravel()), np.tile(weights, 12))
    delays = model.compute_ltt(np.array([peers.START]), np.array(pci_jax.LINKS, int))[0]
    assert errors(isotropic_response(FREQUENCIES, delays), theirs).max() < 2e-3


@pytest.mark.slow
@pytest.mark.long
def test_the_galaxys_response(orbit_file):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = peer_response(orbit_file[0], *galaxy_map())
    ours = galactic_response(FREQUENCIES, pci_jax.read_orbits(orbit_file[0]), peers.START)
    assert errors(ours, theirs).max() < 2e-3


def test_the_galaxy_is_brightest_toward_its_centre():
    sky, weights = galaxy_map()
    assert sky[weights.argmax()] @ direction(*np.radians([-5.5, 266.8])) > np.cos(0.15)
