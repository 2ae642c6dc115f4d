import jax
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.lagrange import lagrange_response
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.noise import NoiseLevels, link_psd
from pci_jax.instrument.orbits import analytic_orbits
from pci_jax.projection.mixing import mixing_matrix
from pci_jax.simulation.arms import DEFAULT_DELAYS, Drift
from pci_jax.simulation.settings import UNEQUAL_FACTORS, Settings
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC

DELAYS = DEFAULT_DELAYS
SILENT = NoiseLevels(0.0, 0.0)
LASER_PSD = (28.2 / 281_759e9) ** 2
SIZE, DT = 8192, 5.0
FREQUENCIES = np.fft.rfftfreq(SIZE, DT)
BAND = slice(4, 3277)  # 0.1 to 80 mHz
F = FREQUENCIES[BAND]


def record(noise=NoiseLevels(), **settings):  # noqa: B008
    return simulate(SIZE * DT, DT, seed=1, noise=noise, settings=Settings(**settings))


def spectra(measurement):
    return np.fft.rfft(measurement.links, axis=0)[BAND] * np.sqrt(2 * DT / SIZE)


def assert_white(vectors):
    """The sample covariance is the identity, within 4.5 standard errors in every entry."""
    covariance = vectors.T @ vectors.conj() / len(vectors)
    assert np.abs(covariance - np.eye(len(covariance))).max() < 4.5 / np.sqrt(len(vectors))


def whiten(covariance, vectors):
    return np.linalg.solve(np.linalg.cholesky(covariance), vectors[..., None])[..., 0]


@pytest.fixture(scope="module")
def mixing():
    return np.asarray(jax.jit(mixing_matrix)(F, DELAYS))


@pytest.fixture(scope="module")
def psd():
    return jax.jit(lambda levels: link_psd(F, DELAYS, levels))


@pytest.mark.parametrize(
    "levels",
    [
        NoiseLevels(factors=UNEQUAL_FACTORS),
        NoiseLevels(4e-12, 0.0, test_mass=3e-15, test_mass_readout=5e-12, reference_readout=6e-12, backlink=9e-12),
    ],
    ids=["the paper's", "split interferometers"],
)
def test_secondary_noise_has_the_nominal_spectral_matrix(levels, psd):
    white = whiten(np.asarray(psd(levels)), spectra(record(levels, laser=0.0, periodic=True)))
    assert_white(white)
    assert_white(white[F < 3e-3])


@pytest.mark.parametrize("settings", [{}, {"oversampling": 10}, {"oversampling": 10, "lagrange_order": 31}], ids=str)
def test_three_white_lasers_cancel_to_the_floor(settings, mixing, psd):
    measurement = record(periodic=True, **settings)
    links, null = spectra(measurement), np.linalg.svd(mixing)[0][..., 3:]
    assert measurement.max_frequency >= F[-1]
    assert_white(np.einsum("fij,fj->fi", np.linalg.pinv(mixing), links) / np.sqrt(LASER_PSD))
    covariance = null.conj().mT @ np.asarray(psd(NoiseLevels())) @ null
    assert_white(whiten(covariance, np.einsum("fij,fi->fj", null.conj(), links)))


def test_records_have_edges_by_default_and_a_window_removes_them(psd):
    links, floor = record().links, np.asarray(psd(NoiseLevels()))[:, 0, 0].real

    def excess(window):
        # Each window moves with its term in X = (1 − D121)(y13 + D13 y31) − (1 − D131)(y12 + D12 y21).
        t12, _, t31, t13, _, t21 = DELAYS
        arm2, arm3 = t12 + t21, t13 + t31
        terms = [(1, 3, 0), (1, 2, t13), (-1, 3, arm2), (-1, 2, t13 + arm2)]
        terms += [(-1, 0, 0), (-1, 5, t12), (1, 0, arm3), (1, 5, t12 + arm3)]
        x = sum(
            sign
            * np.exp(-2j * np.pi * F * delay)
            * np.fft.rfft(links[:, link] * window((np.arange(SIZE) + delay / DT) / SIZE))[BAND]
            for sign, link, delay in terms
        )
        power = np.abs(x) ** 2 * 2 * DT / SIZE / np.mean(window(np.arange(SIZE) / SIZE) ** 2)
        return np.mean((power / (16 * np.sin(np.pi * F * arm2) ** 2 * floor))[(F > 1e-3) & (F < 0.05)])

    assert excess(np.ones_like) > 1e6
    assert excess(lambda x: np.sin(np.pi * x) ** 8) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("order", [1, 4])
def test_lagrange_delays_have_the_filters_response(order, mixing):
    lasers = np.einsum("fij,fj->fi", np.linalg.pinv(mixing), spectra(record(SILENT, periodic=True)))
    measurement = record(SILENT, periodic=True, lagrange_order=order)
    response = jax.jit(lagrange_response, static_argnums=(2, 3))(F, DELAYS[0], DT, order)
    np.testing.assert_allclose(spectra(measurement)[:, 0], response * lasers[:, 1] - lasers[:, 0], atol=1e-24, rtol=0)
    assert measurement.max_frequency < 0.01


def test_the_seed_alone_fixes_the_noise():
    plain = record().links
    np.testing.assert_array_equal(record().links, plain)
    assert (simulate(SIZE * DT, DT, seed=2).links != plain).all()
    signal = simulate(SIZE * DT, DT, seed=1, binaries=[HM_CNC], noise=SILENT, settings=Settings(laser=0.0)).links
    np.testing.assert_array_equal(simulate(SIZE * DT, DT, seed=1, binaries=[HM_CNC]).links, plain + signal)


def test_gaps_blank_their_samples_and_nothing_else():
    gapped, plain = record(gaps=((100.0, 120.0), (40_950.0, 1e9))), record()
    missing = np.isnan(gapped.links).all(1)
    assert np.flatnonzero(missing).tolist() == [20, 21, 22, 23, 8190, 8191]
    np.testing.assert_array_equal(gapped.links[~missing], plain.links[~missing])
    assert np.isnan(gapped.pseudoranges[-1]).all()


def test_pseudoranges_are_biased_and_noisy():
    measurement = record(ranging_bias=100.0, ranging_noise=2.0)
    errors = (measurement.pseudoranges - DELAYS) * SPEED_OF_LIGHT
    assert 10 < np.abs(errors.mean(0)).max() < 100.2
    np.testing.assert_allclose(errors.std(0), 2.0, rtol=0.05)
    assert measurement.pseudorange_times[[0, -1]].tolist() == [0, (SIZE - 1) * DT]


def test_defaults_follow_the_paper():
    assert UNEQUAL_FACTORS == (4, 0.25, 16, 0.1, 1, 0.4)
    assert np.ptp(DELAYS) > 0.01
    # 4ΩA/c² for a triangle of 2.5e9 m that turns once a year.
    assert DELAYS[:3].sum() - DELAYS[3:].sum() == pytest.approx(24e-6, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0.0}, "above 0"),
        ({"duration": np.nan}, "finite"),
        ({"duration": 30.0}, "6 samples"),
        ({"dt": 1e-9}, "GB"),
        ({"seed": -1}, "seed"),
        ({"delays": DELAYS[:3]}, "six finite"),
        ({"delays": DELAYS * SPEED_OF_LIGHT}, "divide metres"),
        ({"delays": Drift(DELAYS, np.full(6, 5.0))}, "divide m/s"),
        ({"delays": Drift(DELAYS, np.full(6, 1e-3))}, "Lagrange order"),
        ({"delays": Drift(DELAYS, np.full(6, 1e-8)), "settings": Settings(periodic=True)}, "constant"),
        ({"noise": NoiseLevels(factors=(1.0, 1.0))}, "six factors"),
        ({"noise": NoiseLevels(readout=-1.0)}, "0 or more"),
        ({"binaries": [HM_CNC._replace(f0=6.22)]}, "f0 in Hz"),
        ({"binaries": [HM_CNC._replace(phase=np.nan)]}, "finite"),
        ({"binaries": [HM_CNC], "orbits": analytic_orbits(1e6, 1e5)}, "orbits cover"),
        ({"settings": Settings(gaps=((1e6, 2e6),))}, "outside the record"),
        ({"settings": Settings(gaps=((0.0, 2e6),))}, "whole record"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"duration": SIZE * DT, "dt": DT, "seed": 0} | arguments)


@pytest.mark.parametrize(
    "options", [{"oversampling": 0}, {"lagrange_order": 0}, {"laser": -1.0}, {"gaps": ((2.0, 1.0),)}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError, match="is needed"):
        Settings(**options)


def test_single_precision_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        record()
