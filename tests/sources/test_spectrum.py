import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.baselines import fastgb_links
from pci_jax.errors import InputError
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.orbits import analytic_orbits, interpolate, link_geometry
from pci_jax.io.formats.lisaorbits import read_orbits
from pci_jax.sources.binary import HM_CNC, Binary, circular_amplitudes, physical_amplitudes
from pci_jax.sources.envelope import link_envelopes, sky_axes
from pci_jax.sources.spectrum import binary_links, binary_templates, prepare_response
from tests import peers

ORBITS = analytic_orbits(0.0, YEAR + 2 * peers.START, phase=0.7)


def error(found, expected):
    """Relative power of the difference: at least twice the mismatch, and sensitive to scale as well."""
    return np.sum(abs(found - expected) ** 2) / np.sum(abs(expected) ** 2)


def twin(binary, size, dt, bins):
    """DFT of the positive-frequency half of (h(emission) − h(reception)) : n n / 2(1 − k·n), sample by sample."""
    elapsed = dt * np.arange(size)
    middle, n, light_times = map(np.asarray, jax.jit(link_geometry)(ORBITS, elapsed))
    k, u, v = np.asarray(sky_axes(*binary[2:4]))
    psi, cos = binary.polarisation, np.cos(binary.inclination)
    p, q = n @ (np.cos(psi) * u + np.sin(psi) * v), n @ (np.cos(psi) * v - np.sin(psi) * u)

    def strain(t):
        wave = -binary.amplitude * np.exp(1j * (np.pi * (2 * binary.f0 + binary.fdot * t) * t - binary.phase))
        return wave * ((1 + cos**2) * (p * p - q * q) - 2j * cos * 2 * p * q)

    centre, half = elapsed[:, None] - middle @ k - light_times / 2, light_times * (1 - n @ k) / 2
    series = (strain(centre - half) - strain(centre + half)) / (2 * (1 - n @ k))
    return np.fft.fft(series / 2, axis=0)[bins] * fourier_scale(size, dt)


def band(frequency, size, dt, count):
    return round(frequency * size * dt) - count // 2 + np.arange(count)


@pytest.mark.parametrize("place", [0.0, 0.3, 700.499, 700.501, 1998.6])
def test_whole_band_with_its_tails(place):
    size, dt, bins = 40_000, 50.0, 12_000 + np.arange(2000)
    binary = HM_CNC._replace(f0=(bins[0] + place) / (size * dt), fdot=0.0)
    response = prepare_response(ORBITS, bins / (size * dt), t0=0.0, dt=dt, size=size)
    found, expected = binary_links(response, binary), twin(binary, size, dt, bins)
    assert error(found, expected) < 1e-9
    far = abs(bins - bins[0] - place) > 1000
    assert error(found[far], expected[far]) < 1e-8
    templates = np.asarray(binary_templates(response, *binary[:4]))
    assert error(templates @ np.asarray(circular_amplitudes(binary)), found) < 1e-24


@pytest.mark.parametrize(("f0", "fdot"), [(1e-3, -8e-15), (6.22e-3, 8e-15), (20e-3, 3e-13)])
def test_default_nodes_suffice_for_the_widest_signals_of_a_year(f0, fdot):
    size = 1_500_000
    bins = band(f0, size, YEAR / size, 1500)
    response = prepare_response(ORBITS, bins / YEAR, t0=0.0, dt=YEAR / size, size=size)
    dense = prepare_response(ORBITS, bins / YEAR, t0=0.0, dt=YEAR / size, size=size, nodes=4096)
    for longitude in np.linspace(0, 2 * np.pi, 8, endpoint=False):
        binary = HM_CNC._replace(f0=f0, fdot=fdot, ecliptic_latitude=0.0, ecliptic_longitude=float(longitude))
        assert error(binary_links(response, binary), binary_links(dense, binary)) < 2e-8


def peer_links(binary, orbits, times):
    """lisagwresponse's series, for an orbit file or for a table in ecliptic axes."""
    from scipy.interpolate import CubicSpline

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import lisagwresponse

        if isinstance(orbits, str):
            options = peers._orientation(binary._asdict()) | {"orbits": orbits}
        else:
            # The response does not care which axes these are, as long as the sky angles are in the same ones.
            names = ("gw_beta", "gw_lambda") if lisagwresponse.__version__.startswith("2") else ("dec", "ra")
            options = dict(zip(names, binary[2:4], strict=True)) | {"psi": binary.polarisation, "orbits": None}
            grid = orbits.t0 + orbits.dt * np.arange(len(orbits.positions))
            for axis, name in enumerate("xyz"):
                options[name] = {k + 1: CubicSpline(grid, orbits.positions[:, k, axis]) for k in range(3)}
            links = enumerate((12, 23, 31, 13, 32, 21))
            options["ltt"] = {link: CubicSpline(grid, orbits.light_times[:, k]) for k, link in links}
        source = {"A": binary.amplitude, "f": binary.f0, "df": binary.fdot, "iota": binary.inclination}
        peer = lisagwresponse.GalacticBinary(**source, phi0=binary.phase, t_init=peers.START, **options)
        return peer.compute_gw_response(times)


@pytest.mark.parametrize("from_file", [False, True])
def test_matches_lisagwresponse_over_the_sky_from_1_to_20_millihertz(from_file, tmp_path):
    rng, size, lag = np.random.default_rng(int(from_file)), 30_000, 4.5
    orbits = theirs = ORBITS
    if from_file:
        theirs = str(tmp_path / "orbits.h5")
        peers.write_orbits(theirs, YEAR / 2)
        orbits = read_orbits(theirs)
    for f0, latitude in zip(np.geomspace(1e-3, 20e-3, 5), rng.permutation([-1.57, -0.7, 0.0, 0.4, 1.2]), strict=True):
        dt = 0.25 / f0 * rng.uniform(0.9, 1.1)
        angles = map(float, rng.uniform(0, [2 * np.pi, np.pi, np.pi, 2 * np.pi]))
        binary = Binary(float(f0), float(2 / (size * dt) ** 2), float(latitude), next(angles), 1e-22, *angles)
        bins = band(f0, size, dt, 64)
        response = prepare_response(
            orbits, bins / (size * dt), t0=peers.START, dt=dt, size=size, time_lag=lag, nodes=32
        )
        series = peer_links(binary, theirs, peers.START - lag + dt * np.arange(size))
        # What remains is the image at −f0, of relative power 64 bins / size² or so.
        assert error(binary_links(response, binary), np.fft.rfft(series, axis=0)[bins] * fourier_scale(size, dt)) < 1e-6


@pytest.fixture(scope="module")
def year():
    bins = band(HM_CNC.f0, 525_960, 60.0, 256)
    return prepare_response(ORBITS, bins / YEAR, t0=0.0, dt=60.0, size=525_960)


def test_no_step_where_the_carrier_changes(year):
    edge = (round(HM_CNC.f0 * YEAR) + 0.5) / YEAR
    below, above = (binary_links(year, HM_CNC._replace(f0=edge + shift / YEAR, fdot=0.0)) for shift in (-1e-8, 1e-8))
    assert error(below, above) < 1e-10


def test_derivatives_match_differences(year):
    weights = np.random.default_rng(0).normal(size=(256, 6, 2))

    def overlap(x):
        templates = binary_templates(year, HM_CNC.f0 + x[0] / YEAR, x[1] / YEAR**2, x[2], x[3])
        return jnp.sum(templates.real * weights)

    def differences(function):
        return np.array([function(x + step) - function(x - step) for step in 1e-4 * np.eye(4)]) / 2e-4

    x, gradient = np.array([0.1, 0.7, 0.5, 2.1]), jax.jit(jax.value_and_grad(overlap))
    assert error(gradient(x)[1], differences(lambda x: gradient(x)[0])) < 1e-10
    assert error(jax.jit(jax.hessian(overlap))(x), differences(lambda x: gradient(x)[1])) < 1e-10


def test_the_benchmarks_baseline_makes_the_same_signal(year):
    times = np.arange(512) * YEAR / 512
    positions, light_times = (np.asarray(interpolate(ORBITS, table, times)) for table in ORBITS[2:])
    baseline = fastgb_links(HM_CNC, positions, light_times, np.asarray(year.bins, int), YEAR)
    assert error(baseline, binary_links(year, HM_CNC)) < 1e-3


def test_envelope_in_single_precision_and_along_a_link():
    geometry = jax.jit(link_geometry)(ORBITS, np.linspace(0, YEAR, 8))
    x, y, z = -np.asarray(geometry.directions[0, 0])
    arguments = jnp.full(8, 6e-3), sky_axes(np.arcsin(z), np.arctan2(y, x)), geometry, jnp.linspace(0, 1, 8)
    double = jax.jit(link_envelopes)(*arguments)
    single = jax.jit(link_envelopes)(*jax.tree.map(lambda array: array.astype(np.float32), arguments))
    assert single.dtype == np.complex64
    assert error(single, double) < 1e-10
    assert abs(double[0, 0]).max() < 1e-15


def test_amplitudes_round_trip():
    binary = HM_CNC._replace(polarisation=0.83)
    np.testing.assert_allclose(physical_amplitudes(circular_amplitudes(binary)), binary[4:], rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequencies": np.array([1e-3, 3e-3])}, "consecutive bins"),
        ({"frequencies": np.array([1.05e-3])}, "consecutive bins"),
        ({"frequencies": np.array([0.051])}, "consecutive bins"),
        ({"frequencies": np.array([np.nan])}, "consecutive bins"),
        ({"frequencies": np.zeros(0)}, "at least one bin"),
        ({"dt": -10.0}, "positive"),
        ({"nodes": 33}, "even number"),
        ({"t0": 2 * YEAR}, "orbits cover"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        prepare_response(ORBITS, **{"frequencies": np.array([1e-3]), "t0": 0.0, "dt": 10.0, "size": 100} | change)
