import jax
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.noise import NoiseLevels, independent_psd
from pci_jax.instrument.orbits import analytic_orbits
from pci_jax.projection.mixing import mixing_matrix
from pci_jax.projection.snr import generalised_snr
from pci_jax.projection.tdi import BASES, aet
from pci_jax.simulation.settings import UNEQUAL_FACTORS, Settings
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC
from pci_jax.sources.sensitivity import sensitivity

DELAYS = np.array([8.31, 8.37, 8.34, 8.3404, 8.3693, 8.3106])
F = np.array([1e-3, 6.22e-3, 0.05, 0.31])
SIGNAL = 1e-20 * np.random.default_rng(0).normal(size=(4, 12)).view(complex)
EQUAL = 1e-42 * np.outer([1.0, 2.0, 3.0, 4.0], np.ones(6))
UNEQUAL = EQUAL * UNEQUAL_FACTORS
SPAN = (0.0, 2e6)
# Optimising the derivatives would take most of this file's time.
QUICK = {"xla_backend_optimization_level": 0}


def optimal_snr(delays, psd):
    """What is left of the whitened signal once the lasers are fitted out."""
    mixing, signal = np.asarray(mixing_matrix(F, delays)) / np.sqrt(psd)[..., None], SIGNAL / np.sqrt(psd)
    return np.sqrt(2 * sum(np.linalg.lstsq(m, h)[1][0] for m, h in zip(mixing, signal, strict=True)))


@pytest.mark.parametrize("name", ["pci", "xyz"])
def test_any_basis_is_optimal_with_the_true_covariance(name):
    found = jax.jit(lambda delays: generalised_snr(F, delays, SIGNAL, UNEQUAL, basis=BASES[name]))(DELAYS)
    assert found == pytest.approx(optimal_snr(DELAYS, UNEQUAL), rel=1e-10)


@jax.jit
def unoptimised(delays, psd, model_psd):
    return generalised_snr(F, delays, SIGNAL, psd, basis=aet, diagonal=True, model_psd=model_psd)


def test_diagonal_aet_is_optimal_for_equal_arms_and_equal_noise():
    delays = np.full(6, 8.34)
    assert unoptimised(delays, EQUAL, EQUAL) == pytest.approx(optimal_snr(delays, EQUAL), rel=1e-10)


@pytest.mark.parametrize("model_psd", [UNEQUAL, EQUAL], ids=["true diagonal", "equal-noise diagonal"])
def test_snr_is_the_inverse_scatter_of_the_amplitude_estimate(model_psd):
    matrix, draws = np.asarray(jax.jit(aet)(F, DELAYS)), 40_000
    noise = np.random.default_rng(1).normal(size=(draws, 4, 12)).view(complex) * np.sqrt(UNEQUAL / 2)
    template, streams = (np.einsum("fij,...fi->...fj", matrix.conj(), y) for y in (SIGNAL, SIGNAL + noise))
    weights = template.conj() / np.einsum("fij,fi->fj", np.abs(matrix) ** 2, model_psd)
    estimates = (weights * streams).real.sum((1, 2)) / (weights * template).real.sum()
    found = unoptimised(DELAYS, UNEQUAL, model_psd)
    assert found == pytest.approx(1 / estimates.std(), rel=4 / np.sqrt(2 * draws))
    assert found < 0.95 * optimal_snr(DELAYS, UNEQUAL)


def test_no_signal_has_no_snr():
    assert jax.jit(lambda signal: generalised_snr(F, DELAYS, signal, EQUAL, basis=aet))(0 * SIGNAL) == 0


def psd(frequencies):
    return independent_psd(frequencies, NoiseLevels(factors=UNEQUAL_FACTORS))


@pytest.mark.parametrize("diagonal", [False, True])
def test_sensitivity_is_the_snr_of_a_simulated_binary(diagonal):
    # On a bin, so that little of the power leaks out of the band.
    binary, options = HM_CNC._replace(f0=6.22e-3, fdot=0.0), {"basis": aet, "diagonal": diagonal}
    record = simulate(
        SPAN[1], 50.0, seed=0, binaries=[binary], noise=NoiseLevels(0.0, 0.0), settings=Settings(laser=0.0)
    )
    band = slice(12_440 - 300, 12_440 + 300)
    frequencies, signal = np.fft.rfftfreq(40_000, 50.0)[band], np.fft.rfft(record.links, axis=0)[band] * 0.05
    expected = jax.jit(lambda f: generalised_snr(f, DELAYS, signal, psd(f), **options))(frequencies)
    found = jax.jit(lambda f: sensitivity(f, DELAYS, binary, record.orbits, psd(f), span=SPAN, **options))(F)
    assert found[1] == pytest.approx(float(expected), rel=1e-3)


def test_sensitivity_differentiates():
    orbits = analytic_orbits(*SPAN)

    def total(x):
        binary, noise = HM_CNC._replace(ecliptic_latitude=0.3 + x), UNEQUAL * (1 + x * np.arange(6.0)[None])
        return sensitivity(F, DELAYS + x, binary, orbits, noise, span=SPAN, basis=aet, diagonal=True).sum()

    line = jax.jit(jax.value_and_grad(total), compiler_options=QUICK)
    assert line(0.0)[1] == pytest.approx(float(line(1e-5)[0] - line(-1e-5)[0]) / 2e-5, rel=1e-6)


def test_a_span_beyond_the_orbits_is_refused():
    with pytest.raises(InputError, match="within the orbits"):
        sensitivity(F, DELAYS, HM_CNC, analytic_orbits(*SPAN), EQUAL)


def test_vmap_over_delays_matches_a_loop():
    batch = np.stack([DELAYS, DELAYS[::-1]])
    mapped = jax.jit(jax.vmap(unoptimised, (0, None, None)), compiler_options=QUICK)(batch, UNEQUAL, EQUAL)
    np.testing.assert_allclose(mapped, [unoptimised(delays, UNEQUAL, EQUAL) for delays in batch], rtol=1e-11)
