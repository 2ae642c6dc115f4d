"""Signals that the user writes."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.distributions import Uniform

import pci_jax
from pci_jax.instrument.links import YEAR
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.simulation.paper import PAPER_BAND
from pci_jax.sources.angles import contiguous_angles
from tests.fit import burst

pytestmark = pytest.mark.slow

# Each is Doppler-shifted by ±0.5 µHz, and they lie 0.3 µHz apart.
PAIR = (
    pci_jax.Binary(6.2200e-3, 7e-16, 0.6, 2.1, 8e-23, 1.2, 0.4, 5.8),
    pci_jax.Binary(6.2203e-3, 2e-16, -0.5, 2.9, 5e-23, 1.9, 1.1, 2.0),
)


def to_time(spectra, size, dt):
    return np.fft.irfft(spectra, size, axis=0) * np.sqrt(size / (2 * dt))


@pytest.mark.long
def test_burst_is_recovered_from_a_coarse_grid():
    # The exact likelihood is costly, so the chains are too short for the verdict on convergence.
    with pytest.warns(pci_jax.FitWarning, match="Take more draws"):
        fit = pci_jax.sample(burst.problem(), seed=1, sampler=burst.SAMPLER)
    assert fit.summary["diagnostics"]["max_rhat"] < 1.1
    assert fit.summary["diagnostics"]["residual_to_floor"] == pytest.approx(1, abs=0.17)
    truth = burst.TRUTH | {"delays": np.asarray(DEFAULT_DELAYS)}
    truth["angle"] += 2 * np.pi * np.rint((fit.draws["angle"].mean() - truth["angle"]) / (2 * np.pi))
    for name, value in truth.items():
        assert np.all(np.abs(fit.draws[name].mean((0, 1)) - value) < 4 * fit.draws[name].std((0, 1))), name
    for name, largest in {"strain": 0.1 * truth["strain"], "time": 30, "frequency": 1e-4, "width": 30}.items():
        assert fit.draws[name].std() < largest, name
    frequencies = fit.spectra.frequencies
    basis = np.asarray(jax.jit(pci_jax.null_basis)(frequencies, DEFAULT_DELAYS))
    expected = np.einsum("fls,fl->fs", basis.conj(), jax.jit(burst.signal)(burst.TRUTH, frequencies))
    assert np.linalg.norm(fit.spectra.signal - expected) < 0.3 * np.linalg.norm(expected)


@pytest.mark.long
def test_two_overlapping_binaries_are_fitted_together():
    record = pci_jax.simulate(YEAR, 50.0, seed=1, binaries=PAIR)
    size, found, rest = len(record.links), [], record
    for _ in PAIR:
        problem = pci_jax.prepare_binary(rest, PAPER_BAND, model=pci_jax.Model(amplitude_prior="flat"))
        marginal, frequencies = pci_jax.marginalise(problem.posterior), np.asarray(problem.estimate.band.frequencies)
        best = jax.jit(pci_jax.MarginalPosterior.parameters)(marginal, marginal.initial_position)
        found.append({name: float(best[name]) for name in pci_jax.Binary._fields})
        response = pci_jax.prepare_response(record.orbits, frequencies, t0=record.t0, dt=record.dt, size=size)
        links = pci_jax.binary_links(response, pci_jax.Binary(**found[-1]))
        spectra = np.pad(links, ((round(frequencies[0] * size * record.dt), 0), (0, 0)))
        rest = replace(rest, links=rest.links - np.asarray(to_time(spectra, size, record.dt)))

    def numbered(binaries):
        return {f"{name}_{k}": binary[name] for k, binary in enumerate(binaries) for name in found[0]}

    start = numbered(found)
    reach = numbered(2 * [pci_jax.Binary(1e-7, 5e-15, 0.5, 0.5, 4e-23, 1.0, 1.0, 2.0)._asdict()])
    # The first is the built-in source, whose amplitudes are integrated out, and the second a plain function.
    pair = [pci_jax.GalacticBinary(response, "flat"), lambda p, _: pci_jax.binary_links(response, pci_jax.Binary(**p))]
    sampled = {
        name: value for name, value in start.items() if name[:-2] in pci_jax.Binary._fields[:4] or name[-1] == "1"
    }
    priors = {name: Uniform(value - reach[name], value + reach[name]) for name, value in sampled.items()}
    problem = pci_jax.prepare_signal(
        record, PAPER_BAND, pci_jax.sum_sources(pair), sampled, model=pci_jax.Model(priors=priors)
    )
    marginal, position = pci_jax.marginalise(problem.posterior), jax.jit(pci_jax.MarginalPosterior.position)

    def position_of(values):
        return np.asarray(position(marginal, values | {"delays": np.asarray(DEFAULT_DELAYS)}))

    like = [{name: np.array(value) for name, value in binary.items()} for binary in found]
    truth = numbered([contiguous_angles(binary._asdict(), near) for binary, near in zip(PAIR, like, strict=True)])
    distances = [np.sum(position_of(values) ** 2) for values in (truth, start)]
    print("χ² of the truth and of the start:", distances)
    # The limits hold 99.9% of a χ² with 22 degrees of freedom.
    assert 6.4 < distances[0] < 50.5
    assert distances[1] > distances[0], "fitting one binary at a time should be worse"


@pytest.mark.parametrize(
    "signal, priors, message",
    [
        (burst.signal, {}, "no prior for strain"),
        (burst.signal, burst.PRIORS | {"mass": Uniform()}, "prior for mass"),
        (lambda p, f: burst.signal(p, f).T, burst.PRIORS, "one row per frequency"),
        (burst.signal, burst.PRIORS | {"strain": Uniform(5e-20, 1e-19)}, "outside its prior"),
    ],
)
def test_bad_signals_are_refused(signal, priors, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.prepare_signal(burst.record(1), burst.BAND, signal, burst.TRUTH, model=pci_jax.Model(priors=priors))


def test_a_tight_prior_gives_a_fit_inside_it():
    priors = burst.PRIORS | {"time": Uniform(burst.TRUTH["time"] - 1e-3, burst.TRUTH["time"] + 1e-3)}
    problem = pci_jax.prepare_signal(
        burst.record(1), burst.BAND, burst.signal, burst.TRUTH, model=pci_jax.Model(priors=priors)
    )
    anywhere = 10 * np.random.default_rng(0).normal(size=(20, len(problem.posterior.mode)))
    times = jax.jit(jax.vmap(problem.posterior.parameters))(anywhere)["time"]
    assert np.abs(times - burst.TRUTH["time"]).max() <= 1e-3 and np.ptp(times) > 1e-3


def power_law(parameters, frequencies):
    shape = (frequencies / 1e-3) ** (-4 / 3) * jax.numpy.exp(-2j * np.pi * frequencies * parameters["time"])
    return 1e-20 * parameters["size"] * shape[:, None] * np.array([[1, -0.5, 0.2, 0.7, -1, 0.3]])


def prepare_power_law(signal):
    record, truth = pci_jax.simulate(40_000.0, 5.0, seed=1), {"size": 3.0, "time": 20_000.0}
    frequencies = np.fft.rfftfreq(len(record.links), record.dt)
    spectra = np.asarray(power_law(truth, np.maximum(frequencies, 1e-9))) * (frequencies > 2e-4)[:, None]
    record = replace(record, links=record.links + to_time(spectra, len(record.links), record.dt))
    model = pci_jax.Model(priors={"size": Uniform(0, 10), "time": Uniform(19_900, 20_100)}, glitches=False)
    return pci_jax.prepare_signal(record, (5e-4, 0.05), signal, {"size": 2.0, "time": 20_003.0}, model=model), truth


@pytest.mark.long
@pytest.mark.parametrize("signal", [power_law, lambda p, f: power_law(p, f) + 0 * jax.numpy.log(f - 3e-4)[:, None]])
def test_a_signal_need_be_finite_in_the_band_alone(signal):
    problem, truth = prepare_power_law(signal)
    distances = problem.posterior.position(truth)[-2:]
    assert np.abs(distances).max() < 4 and np.asarray(problem.posterior.scale)[-2, -2] < 0.3


@pytest.mark.long
def test_a_signal_that_is_not_finite_is_named_with_the_frequency():
    with pytest.raises(pci_jax.InputError, match=r"the signal is not finite at 0\.010025 Hz"):
        prepare_power_law(lambda p, f: power_law(p, f) * jax.numpy.sqrt(0.01001 - f)[:, None])
