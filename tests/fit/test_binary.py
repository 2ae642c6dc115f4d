"""One binary in a month, where the Doppler shift says little of the sky. The records share their shapes."""

import functools
import logging
from dataclasses import replace

import numpy as np
import pytest
import scipy.special
from numpyro.distributions import Normal, Uniform

import pci_jax
from pci_jax.cli.main import main
from pci_jax.fit.earlier import resumed_chains
from pci_jax.samplers.convergence import convergence
from pci_jax.sources.sky import direction, even_sky, sky_angles
from studies import injections

pytestmark = pytest.mark.slow
MONTH, BAND = 30 * 86_400.0, (6.17e-3, 6.27e-3)
FLAT = pci_jax.Model(amplitude_prior="flat")
SAMPLER = pci_jax.Sampler(chains=2, warmup=50, draws=1450)


def month(seed, amplitude=1e-21, others=(), **fixed):
    binary = injections.draw_binary(injections.generator(seed))._replace(amplitude=amplitude, **{"fdot": 7e-16} | fixed)
    return pci_jax.simulate(MONTH, 50.0, seed=seed, binaries=[binary, *others]), binary


def prepare(record, **priors):
    return pci_jax.prepare_binary(record, BAND, model=replace(FLAT, priors=priors))


def best(problem):
    return {name: np.asarray(x) for name, x in problem.posterior.parameters(problem.posterior.initial_position).items()}


def angles_from(binary, latitude, longitude):
    return np.arccos(np.minimum(direction(latitude, longitude) @ direction(*binary[2:4]), 1))


@functools.cache
def faint_fit():
    with pytest.warns(pci_jax.FitWarning, match="The sky position is unresolved"):
        return pci_jax.sample(prepare(month(1, 5e-23)[0]), seed=1, sampler=SAMPLER)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "fdot"), [*((seed, 7e-16) for seed in range(5)), (5, -1.5e-13), (6, 6e-13)])
def test_the_search_finds_the_true_mode_even_of_an_unusual_chirp(seed, fdot):
    record, binary = month(seed, fdot=fdot)
    modes = prepare(record).parts[0].modes
    near = angles_from(binary, *modes.places.T[2:]) < 0.3
    assert scipy.special.softmax(modes.log_weights)[near].sum() > 0.01
    assert abs(modes.places[near][0, 1] - fdot) < 5e-14


@pytest.mark.long
def test_the_draws_of_an_unresolved_sky_have_the_weights_of_a_quadrature():
    fit = faint_fit()
    problem, modes = fit.problem, fit.summary["sky_modes"]
    assert fit.summary["verdict"]["converged"] and len(modes) > 1
    assert np.bincount(fit.draws["sky_mode"].ravel()) / fit.draws["f0"].size == pytest.approx(
        [m["weight"] for m in modes]
    )

    # The prior on fdot is far narrower than the likelihood, so its centre stands for it.
    sky, f0 = even_sky(900), fit.draws["f0"].mean() + np.linspace(-2.6, 2.6, 131) / MONTH
    places = np.stack(np.broadcast_arrays(f0, 6e-16, *(angle[:, None] for angle in sky_angles(sky))), -1)
    landscape = problem.parts[0].fitter.landscape(problem.parts[0].modes.places[0], problem.posterior)
    weights = scipy.special.softmax(landscape(places).log_density).sum(1)
    drawn = direction(fit.draws["ecliptic_latitude"], fit.draws["ecliptic_longitude"])
    for axis in even_sky(7):
        hill = np.exp(2 * (drawn @ axis - 1))
        error = hill.std() / convergence(hill)["ess_bulk"] ** 0.5
        # The chains also draw the noise, which the quadrature holds fixed.
        assert hill.mean() == pytest.approx(weights @ np.exp(2 * (sky @ axis - 1)), abs=4 * error, rel=0.1)


@pytest.mark.filterwarnings("ignore::pci_jax.FitWarning")
def test_jumping_chains_resume_on_their_own_record_alone(tmp_path):
    whole, checkpoint = faint_fit(), pci_jax.CheckpointFile(tmp_path / "checkpoint.npz", {})
    resumed_chains(whole.problem, 1, replace(SAMPLER, draws=50), checkpoint)
    with pytest.raises(pci_jax.InputError, match="other data"):
        pci_jax.sample(prepare(month(2, 5e-23)[0]), seed=1, sampler=SAMPLER, checkpoint=checkpoint)
    resumed = pci_jax.sample(whole.problem, seed=2, sampler=replace(SAMPLER, draws=150), checkpoint=checkpoint)
    np.testing.assert_allclose(resumed.draws["f0"], whole.draws["f0"][:, :150], rtol=1e-14)


@pytest.mark.filterwarnings("ignore::pci_jax.FitWarning")
def test_an_earlier_checkpoint_without_a_frame_is_kept_and_not_used(tmp_path):
    checkpoint = pci_jax.CheckpointFile(tmp_path / "checkpoint.npz", {})
    checkpoint.save(earlier := {"draws/position": np.ones((2, 50, 10))})
    fit = pci_jax.sample(faint_fit().problem, seed=1, sampler=replace(SAMPLER, draws=50), checkpoint=checkpoint)
    assert any("the sampling started anew" in warning for warning in fit.warnings)
    np.testing.assert_array_equal(checkpoint.load()["draws/position"], earlier["draws/position"])
    np.testing.assert_allclose(fit.draws["f0"], faint_fit().draws["f0"][:, :50], rtol=1e-14)


def test_the_report_lists_the_modes(tmp_path):
    pci_jax.write_report(tmp_path, faint_fit())
    assert "The weights of the modes on the sky" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
def test_tight_priors_across_the_longitudes_seam_give_a_fit():
    record, binary = month(3, 2e-21, ecliptic_longitude=0.0)
    latitudes = binary.ecliptic_latitude + np.array([-1e-3, 2e-3])
    problem = prepare(record, ecliptic_latitude=Uniform(*latitudes), ecliptic_longitude=Uniform(-np.pi, np.pi))
    draws = pci_jax.sample(problem, seed=1, sampler=SAMPLER).draws
    # The data hardly vary over so narrow a prior, so the draws must fill it evenly.
    quartiles = np.quantile((draws["ecliptic_latitude"] - latitudes[0]) / 3e-3, [0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(quartiles, [0, 0.25, 0.5, 0.75, 1], atol=0.06)
    assert 0.001 < np.mean(np.sin(draws["ecliptic_longitude"]) > 0) < 0.999


@pytest.mark.long
@pytest.mark.parametrize(
    "names", [("f0",), ("fdot",), ("ecliptic_latitude", "ecliptic_longitude"), pci_jax.Binary._fields[:4]]
)
@pytest.mark.parametrize("kind", ["uniform", "normal"])
@pytest.mark.filterwarnings("ignore:The sky position is unresolved")
def test_any_tight_prior_gives_a_fit(names, kind):
    record, binary = month(4, 2e-22)
    widths = {"f0": 1e-11, "fdot": 1e-18, "ecliptic_latitude": 1e-4, "ecliptic_longitude": 1e-4}
    truth = binary._asdict() | {"ecliptic_longitude": binary.ecliptic_longitude - 2 * np.pi}
    ranges = {name: (truth[name] - widths[name], truth[name] + widths[name]) for name in names}
    priors = {name: Normal(truth[name], widths[name]) if kind == "normal" else Uniform(*ranges[name]) for name in names}
    fit = pci_jax.sample(prepare(record, **priors), seed=1, sampler=replace(SAMPLER, draws=2950))
    for name, value in fit.on_branch(binary._asdict()).items():
        assert 0 < np.mean(fit.draws[name] < value) < 1, name
    for name in names:
        assert fit.draws[name].std() / float(priors[name].variance) ** 0.5 == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_a_prior_on_f0_picks_the_fainter_of_two_binaries():
    record, binary = month(5, 2e-22, [pci_jax.HM_CNC._replace(f0=6.19e-3, amplitude=4e-22)], f0=6.25e-3)
    assert abs(best(prepare(record))["f0"] - 6.19e-3) < 2e-6
    assert abs(best(prepare(record, f0=Uniform(6.24e-3, 6.26e-3)))["f0"] - binary.f0) < 2e-6


@pytest.mark.long
def test_a_prior_that_the_data_exclude_is_kept_and_named(caplog):
    with caplog.at_level(logging.INFO, "pci_jax"):
        problem = prepare(month(6)[0], fdot=Uniform(4e-13, 5e-13))
    assert 4e-13 < best(problem)["fdot"] < 5e-13
    assert "WARNING: The data conflict with the prior on fdot" in caplog.text


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"fdot": Uniform(-9e-10, 9e-10)}, "the limit is 4,000"),
        ({"f0": Uniform(1e-3, 2e-3)}, "must reach into the band"),
    ],
)
def test_a_hopeless_prior_is_refused_before_the_ranging(priors, cause):
    with pytest.raises(pci_jax.InputError, match=cause):
        prepare(pci_jax.Measurement(np.ones((51_840, 6)), 50.0), **priors)


@pytest.mark.parametrize("seed", [-1, 1.5, 2**64])
def test_a_bad_seed_is_refused_before_the_sampling(seed):
    with pytest.raises(pci_jax.InputError, match="seed is"):
        pci_jax.sample(None, seed=seed)


def test_a_caveat_is_printed_before_the_search(tmp_path, monkeypatch, capsys):
    pci_jax.write_measurement(tmp_path / "month.h5", replace(month(1)[0], orbits=None))

    def interrupted(self):
        raise KeyboardInterrupt

    monkeypatch.setattr("pci_jax.blocks.binaries.detection.BinaryFitter.detect", interrupted)
    assert main(["infer", str(tmp_path / "month.h5"), "--band", *map(str, BAND), "--out", str(tmp_path / "out")]) == 130
    assert "WARNING: No orbits were given" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The sky position is unresolved")
def test_binaries_outside_a_band_are_reported_apart():
    loud = [pci_jax.HM_CNC._replace(f0=f0, amplitude=3e-21) for f0 in (2.5e-3, 3.5e-3)]
    record, _ = month(0, 3e-22, loud)
    fit = pci_jax.sample(pci_jax.prepare_binary(record, BAND, model=replace(FLAT, whole_band=True)))
    found = fit.summary["diagnostics"]
    assert found["residual_to_floor"] == pytest.approx(1, abs=0.15) and found["outside_band_to_floor"] > 5
    assert [warning for warning in fit.warnings if "residual" in warning] == []


@pytest.mark.long
@pytest.mark.parametrize(("seed", "snr"), [(0, 14), (1, 300)])
def test_a_fast_chirp_in_a_long_record_is_found_by_way_of_its_middle(seed, snr):
    duration, dt = 1.5 * 365.25 * 86_400, 25.0
    orbits = pci_jax.analytic_orbits(0.0, duration)
    binary = injections.draw_binary(injections.generator(seed))._replace(f0=0.012, fdot=4e-14, amplitude=1.0)
    binary = binary._replace(amplitude=snr / injections.optimal_snrs([binary], np.full(6, 8.3), orbits, duration)[0])
    record = pci_jax.simulate(duration, dt, seed=seed, binaries=[binary], noise=injections.NOISE, orbits=orbits)
    found = best(pci_jax.prepare_binary(record, injections.band_of(duration, dt)))
    assert abs(found["fdot"] - binary.fdot) * duration**2 < 30 / snr
    assert angles_from(binary, found["ecliptic_latitude"], found["ecliptic_longitude"]) < 0.3
