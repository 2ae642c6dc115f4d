"""`prepare_likelihood`, against the exact likelihood and against NumPy."""

import functools
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal

import pci_jax
from pci_jax.posterior.likelihood import operator_error
from pci_jax.posterior.preparation import with_reference
from pci_jax.simulation.arms import DEFAULT_DELAYS
from studies import fast_likelihood
from tests.fit import burst

pytestmark = pytest.mark.slow

DT, SIZE, BAND = 150.0, 2**15, (1.45e-3, 1.55e-3)
DRIFT = pci_jax.Drift(tuple(DEFAULT_DELAYS), (8e-9, -12e-9, 4e-9, 4e-9, -12e-9, 8e-9))
GAPS = ((1e6, 1e6 + 300), (2.2e6, 2.2e6 + 7 * 3600), (4e6, 4.01e6))
LOUD = pci_jax.HM_CNC._replace(f0=1.51e-3, fdot=0.0, ecliptic_latitude=0.7, amplitude=4e-21)
"""Of SNR near 500, with only 200 bins between it and the band's edge."""


@functools.cache
def plain():
    return pci_jax.prepare_likelihood(burst.record(1), burst.BAND)


def wave(**changes):
    return np.asarray(jax.jit(burst.signal)(burst.TRUTH | changes, plain().frequencies))


log_prob = jax.jit(pci_jax.Likelihood.log_prob)


def twin(signal, delays):
    """The whitened streams less a signal, from the raw links and a new projection for each set of delays."""
    record, frequencies = burst.record(1), np.asarray(plain().frequencies)
    spectra = np.fft.rfft(record.links, axis=0)[np.rint(frequencies * burst.DURATION).astype(int)]
    basis = np.asarray(jax.jit(pci_jax.null_basis)(frequencies, delays))
    covariance = np.asarray(jax.jit(pci_jax.stream_covariance)(frequencies, delays, np.asarray(nominal_psd())))
    residual = np.einsum("fls,fl->fs", basis.conj(), spectra * np.sqrt(2 * burst.DT / len(record.links)) - signal)
    streams = np.linalg.solve(np.linalg.cholesky(covariance), residual[..., None])[..., 0]
    terms = len(frequencies) - round(float(plain().noise.counts[0]))
    edges = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(frequencies)), terms - 1)
    return streams - edges @ np.linalg.lstsq(edges, streams, rcond=None)[0]


@functools.cache
def nominal_psd():
    return jax.jit(pci_jax.link_psd)(plain().frequencies, plain().delays, pci_jax.NoiseLevels())


def test_log_prob_and_inner_match_numpy():
    likelihood, best = plain(), np.asarray(plain().delays)
    cases = [(wave(), best), (wave(time=8770.0), best), (0 * wave(), best), (wave(), best + 3e-7 * np.eye(6)[2])]
    expected = []
    for signal, delays in cases:
        streams = twin(signal, delays)
        scale = np.asarray(likelihood.noise.scale[0]) + streams.T @ streams.conj()
        expected.append(-(5 + float(likelihood.noise.counts[0])) * np.linalg.slogdet(scale)[1])
    found = [float(log_prob(likelihood, *case)) for case in cases]
    assert np.abs(np.diff(expected)).min() > 1
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=2e-3)
    assert log_prob(likelihood, wave()) == pytest.approx(found[0], abs=1e-9)
    a, b = (twin(0 * wave(), best) - twin(signal, best) for signal in (wave(), wave(angle=0.3)))
    inner = jax.jit(pci_jax.Likelihood.inner)(likelihood, wave(), wave(angle=0.3))
    assert inner == pytest.approx(2 * np.vdot(a, b).real, rel=1e-5)
    assert likelihood.check(wave()) == 0


def test_derivatives_match_finite_differences():
    likelihood = plain()

    def value(x):
        signal = burst.signal(burst.TRUTH | {"strain": 1e-20 * x[0], "angle": x[1]}, likelihood.frequencies)
        return likelihood.log_prob(signal, likelihood.delays + 1e-7 * x[2] * np.eye(6)[1])

    x, steps = np.array([1.02, 1.05, 0.5]), 1e-3 * np.vstack([np.eye(3), -np.eye(3)])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.vstack([x + steps, x]))
    np.testing.assert_allclose(gradients[6], (values[:3] - values[3:6]) / 2e-3, rtol=1e-4)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(value))(x), (gradients[:3] - gradients[3:6]) / 2e-3, rtol=1e-3, atol=1e-3
    )


def test_subtracting_a_signal_is_adding_it_to_the_template():
    other = wave(time=3000.0)
    rest = jax.jit(pci_jax.Likelihood.subtract)(plain(), other)
    assert log_prob(rest, wave()) == pytest.approx(float(log_prob(plain(), wave() + other)), abs=1e-8)


def test_bad_arguments_are_named():
    for arguments, message in [
        ((wave().T,), "a row for each"),
        ((wave().astype(np.complex64),), "double precision"),
        ((wave(), np.ones(3)), r"\(6,\) is needed"),
    ]:
        with pytest.raises(pci_jax.InputError, match=message):
            plain().log_prob(*arguments)
    with pytest.raises(pci_jax.InputError, match="use prepare_signal"):
        pci_jax.prepare_likelihood(burst.record(1), burst.BAND, model=pci_jax.Model(covariance="regression"))
    assert log_prob(plain(), np.nan * wave()) == -np.inf
    with pytest.raises(pci_jax.InputError, match=r"not finite at .* Hz"):
        plain().check(np.nan * wave())


WORKER = """
import pickle, sys, numpy as np, pci_jax
likelihood, posterior, response = pickle.load(sys.stdin.buffer)
signal, position = np.zeros((len(likelihood.frequencies), 6), complex), np.zeros(len(posterior.mode))
for call in (
    lambda: likelihood.log_prob(signal), lambda: likelihood.inner(signal, signal), lambda: likelihood.delays,
    lambda: posterior.parameters(position), lambda: posterior.log_prior(position), posterior.initial_state,
    lambda: pci_jax.marginalise(posterior).log_density(position),
    lambda: pci_jax.binary_links(response, pci_jax.HM_CNC), lambda: pci_jax.binary_templates(response, 1e-2, 0, 0, 0),
    lambda: pci_jax.circular_amplitudes(pci_jax.HM_CNC), lambda: pci_jax.eigh3(np.eye(3)),
    lambda: pci_jax.orthogonalise(np.ones((1, 3)), np.eye(3)[None]),
    lambda: pci_jax.draw_inverse_wishart(None, np.eye(3) + 0j, 5),
    lambda: pci_jax.covariance_regression(np.eye(3), np.ones((9, 1))),
):
    try:
        print("computed", call())
    except pci_jax.InputError as error:
        print("jax_enable_x64" in str(error))
"""


@pytest.mark.long
def test_a_worker_without_64_bit_mode_is_refused():
    response = pci_jax.prepare_response(
        pci_jax.analytic_orbits(0.0, burst.DURATION), plain().frequencies, t0=0.0, dt=burst.DT, size=4000
    )
    sent = pickle.dumps((plain(), pci_jax.prepare_ranging(burst.record(1), burst.BAND).posterior, response))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run([sys.executable, "-c", WORKER], input=sent, capture_output=True, env=environment, check=True)
    assert done.stdout.decode().split() == ["True"] * 14


class Line:
    """A real tone in link 31, close to the source, so that integrating it out changes the source's likelihood."""

    coefficients = pci_jax.Coefficients(("line",), ("cosine",), 1e-19)

    def columns(self, frequencies):
        spectrum = np.fft.rfft(np.cos(2 * np.pi * 1.5101e-3 * DT * np.arange(SIZE))) * np.sqrt(2 * DT / SIZE)
        return (spectrum[np.rint(frequencies * SIZE * DT).astype(int), None] * np.eye(6)[2])[..., None]


@functools.cache
def broken(gaps=GAPS, **model):
    settings = pci_jax.Settings(gaps=gaps)
    record = pci_jax.simulate(SIZE * DT, DT, seed=1, delays=DRIFT, binaries=[LOUD], settings=settings)
    return record, *fast_likelihood.prepare(record, BAND, record.orbits, pci_jax.Model(**model))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="gaps"),
        pytest.param({"gaps": ()}, id="flexing", marks=pytest.mark.long),
        pytest.param({"whole_band": True, "terms": (Line(),), "basis": "xyz"}, id="everything", marks=pytest.mark.long),
    ],
)
def test_differences_are_those_of_the_exact_likelihood(options):
    record, estimate, likelihood = broken(**options)
    row = fast_likelihood.compare(estimate, likelihood, record.orbits, list(LOUD[:4]), 6)
    print(row)
    assert row["snr"] > 300 and row["least drop"] > 5
    assert row["error"] < 0.05


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The noise changes in time:pci_jax.FitWarning")
def test_tails_beyond_the_band_are_in_the_stated_error():
    """Twelve times as loud, the source has tails that the gaps scatter into the band, and which pass for unsteady noise."""
    record, loud = broken()[0], LOUD._replace(amplitude=11 * LOUD.amplitude)
    estimate, likelihood = fast_likelihood.prepare(
        fast_likelihood.with_binary(record, record.orbits, loud), BAND, record.orbits
    )
    row = fast_likelihood.compare(estimate, likelihood, record.orbits, list(LOUD[:4]), 6)
    print(row)
    assert row["error"] < row["stated error"] < 10 * row["error"]
    with pytest.warns(pci_jax.FitWarning, match="What this band holds is too loud"):
        pci_jax.prepare_likelihood(estimate.record, BAND)


@pytest.mark.long
def test_a_signal_too_loud_is_warned_of_and_a_reference_mends_it():
    record, estimate, likelihood = broken()
    response = pci_jax.prepare_response(record.orbits, likelihood.frequencies, t0=0.0, dt=DT, size=SIZE)
    elsewhere = pci_jax.binary_links(response, LOUD._replace(f0=1.46e-3, amplitude=1e-15))
    assert likelihood.check(pci_jax.binary_links(response, LOUD)) < 0.05
    with pytest.warns(pci_jax.FitWarning, match="too loud or too wide"):
        likelihood.check(elsewhere)

    # With the signal's exact streams added to the data, subtracting it again must leave what was there.
    band, first = estimate.band, int(estimate.band.bins[0])
    links = jnp.pad(elsewhere, ((first, len(band.links.frequencies) - first - len(elsewhere)), (0, 0)))
    added = likelihood.data.rows + jax.jit(type(band).signal_streams)(band, likelihood.coefficients, links)
    loud, truth = replace(likelihood, data=replace(likelihood.data, rows=added)), pci_jax.binary_links(response, LOUD)
    mended = with_reference(loud, estimate.point, elsewhere, links)
    before, spoiled, after = (
        log_prob(likelihood, truth),
        log_prob(loud, truth + elsewhere),
        log_prob(mended, truth + elsewhere),
    )
    assert abs(after - before) < 1e-3 < 1 < abs(spoiled - before)
    assert operator_error(mended, truth + elsewhere) < 0.05 < operator_error(loud, truth + elsewhere)


@pytest.mark.long
def test_a_source_on_a_record_with_gaps_has_the_exact_posterior():
    record, _, likelihood = broken()
    response = pci_jax.prepare_response(record.orbits, likelihood.frequencies, t0=0.0, dt=DT, size=SIZE)

    def signal(p, frequencies):
        return pci_jax.binary_links(response, LOUD._replace(amplitude=p["factor"] * LOUD.amplitude))

    problem = pci_jax.prepare_signal(
        record, BAND, signal, {"factor": 0.9}, model=pci_jax.Model(priors={"factor": Normal()})
    )
    posterior, density = problem.posterior, jax.jit(pci_jax.Posterior.log_density)
    assert not posterior.residual.exact
    assert np.abs(posterior.position({"factor": 1.0})).max() < 4
    state, positions = posterior.initial_state(), np.random.default_rng(0).normal(size=(4, 7))
    assert np.ptp([density(posterior, x, state) - density(problem.exact_posterior, x, state) for x in positions]) < 0.01
