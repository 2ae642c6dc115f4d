"""Several kinds of source in one fit, and each of them with each noise model, gaps, clocks and a mesh."""

import functools
import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.distributions import Normal
from numpyro.infer import MCMC

import pci_jax
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.fit.earlier import resumed_chains
from pci_jax.simulation.arms import DEFAULT_DELAYS
from tests import fits
from tests.blocks import cases
from tests.fit.test_protocols import one_level
from tests.samplers.agreement import assert_agree
from tests.test_lowering import host_calls

pytestmark = pytest.mark.filterwarnings(
    "ignore:(The sky position is unresolved|NOT CONVERGED. R-hat):pci_jax.FitWarning"
)
SAMPLER = pci_jax.Sampler(chains=2, warmup=50, draws=600, mesh=jax.make_mesh((1,), ("chains",)))


@functools.cache
def fit():
    return pci_jax.sample(cases.problem(), seed=1, sampler=SAMPLER)


def assert_right(fit):
    scores = cases.scores(fit)
    print({name: round(float(score), 1) for name, score in scores.items()})
    assert np.abs(list(scores.values())).max() < 4
    assert fit.summary["diagnostics"]["residual_to_floor"] == pytest.approx(1, abs=0.08)
    assert fit.summary["diagnostics"]["max_rhat"] < 1.2
    assert [words for words in fit.warnings if "unresolved" not in words and "R-hat" not in words] == []


@pytest.mark.slow
def test_two_binaries_a_burst_over_them_and_a_users_block_are_fitted_and_written(tmp_path):
    assert_right(fit())
    assert len(cases.scores(fit())) == 20 and fit().draws["frequency"].std() < 2e-6
    assert fit().summary["diagnostics"]["compression_error"] < 0.01
    pci_jax.write_results(tmp_path, fit())
    pci_jax.write_report(tmp_path, fit())
    assert {"source", "sources", "blocks"} <= json.loads((tmp_path / "summary.json").read_text()).keys()
    assert "line sizes[1]" in (tmp_path / "report.html").read_text("utf-8")
    assert fit().to_datatree()["posterior"]["line_frequency"].attrs["units"] == "Hz"


@pytest.mark.long
@pytest.mark.slow
def test_a_resumed_fit_is_the_same_fit(tmp_path):
    checkpoint = pci_jax.CheckpointFile(tmp_path / "checkpoint.npz", {})
    resumed_chains(cases.problem(), 1, replace(SAMPLER, draws=50), checkpoint)
    # The seed only starts the chains, so another one shows that they go on from the checkpoint.
    resumed = pci_jax.sample(cases.problem(), seed=2, sampler=SAMPLER, checkpoint=checkpoint)
    for name in ("delays", "frequency", "f0", "line_sizes"):
        np.testing.assert_array_equal(resumed.draws[name], fit().draws[name])


@pytest.mark.slow
@pytest.mark.long
def test_the_gibbs_step_leaves_the_residual_of_its_state_and_stays_on_the_device():
    posterior = cases.problem().posterior

    def books(posterior):
        state, held = posterior.advanced(jax.random.key(0), posterior.initial_position, posterior.initial_state())
        return held.taken, posterior.at_state(state).taken

    assert host_calls(books, posterior) == []
    stepped, afresh = quick_jit(books)(posterior)
    # A catalogue's binaries are computed in float32, and all else in float64.
    rounding = 10 * np.finfo(np.float32).eps * np.linalg.norm(posterior.movers["binaries"].reference)
    assert np.linalg.norm(stepped - afresh) < rounding < 1e-3 and 1 < np.linalg.norm(afresh) < 6
    others = {name: mover for name, mover in posterior.movers.items() if name != "binaries"}
    stepped, afresh = quick_jit(books)(replace(posterior, movers=others))
    assert np.linalg.norm(stepped - afresh) < 1e-6 < 0.1 < np.linalg.norm(afresh)


@pytest.mark.slow
@pytest.mark.long
def test_numpyro_gives_the_posterior_that_sample_gives():
    posterior = cases.problem().posterior
    mcmc = MCMC(pci_jax.pci_kernel(posterior), num_warmup=200, num_samples=4000, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):
        mcmc.run(jax.random.key(0), posterior)
    ours, theirs = pci_jax.sample(cases.problem(), seed=1).draws, jax.device_get(mcmc.get_samples())
    names = {name: name for name in ("delays", "arrival", "frequency", "width", "line_frequency", "line_sizes")}
    # The slots have no order.
    slots = np.abs(theirs["binaries_f0"][..., None] - ours["f0"][:1, :1]).argmin(1)
    for name in ("f0", "amplitude", "inclination"):
        names[name], theirs[name] = name, np.take_along_axis(theirs[f"binaries_{name}"], slots, 1)
    assert_agree(
        {name: np.reshape(theirs[site], (4, 1000, -1)) - ours[name][0, 0] for name, site in names.items()},
        {name: np.reshape(ours[name], (4, 1000, -1)) - ours[name][0, 0] for name in names},
    )


@pytest.mark.slow
@pytest.mark.long
def test_all_blocks_under_a_users_noise_with_gaps_and_flexing_arms():
    drift = pci_jax.Drift(tuple(DEFAULT_DELAYS), (8e-9, -12e-9, 4e-9, 4e-9, -12e-9, 8e-9))
    record = cases.record(2, delays=drift, settings=pci_jax.Settings(gaps=((3e5, 3.1e5), (1.5e6, 1.502e6))))
    model = pci_jax.Model(covariance=cases.sloped, glitches=False)
    problem = pci_jax.prepare_fit(record, cases.blocks(), cases.BAND, model=model)
    fit = pci_jax.sample(problem, sampler=replace(SAMPLER, mesh=jax.make_mesh((1, 1), ("chains", "bins"))))
    assert_right(fit)
    assert np.abs(fit.draws["noise_levels"] - 1).max() < 0.2


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        {"covariance": "full"},
        {"covariance": "diagonal"},
        {"covariance": "regression"},
        {"covariance": one_level},
        {"whole_band": True},
        {"basis": "xyz"},
    ],
    ids=lambda model: "-".join(f"{name}-{getattr(value, '__name__', value)}" for name, value in model.items()),
)
def test_all_blocks_with_each_model(model):
    problem = pci_jax.prepare_fit(cases.record(), cases.blocks(), cases.BAND, model=pci_jax.Model(**model))
    assert_right(pci_jax.sample(problem, sampler=SAMPLER))


@pytest.mark.slow
@pytest.mark.long
def test_all_blocks_with_clocks_and_tilts():
    """At half the other cases' step, since resampling to one clock spoils the top of the band."""
    options = {"delays": cases.ORBITS, "clocks": pci_jax.ClockErrors(), "couplings": np.full((4, 6), 1e-3)}
    plain = pci_jax.simulate(cases.DURATION, 25.0, seed=3, binaries=cases.BINARIES, orbits=cases.ORBITS, **options)
    record = replace(plain, links=plain.links + cases.burst_series(np.arange(0, cases.DURATION, 25.0)))
    blocks = [pci_jax.Binaries(), pci_jax.Signal(cases.Burst(), cases.START)]
    fit = pci_jax.sample(pci_jax.prepare_fit(record, blocks, cases.BAND), sampler=SAMPLER)
    assert_right(fit)
    assert {"clocks synchronised", "tilts fitted"} <= set(fit.summary["corrections"])


@pytest.mark.slow
@pytest.mark.long
def test_a_users_block_beside_binaries_alone_in_either_order():
    blocks, record = [pci_jax.Binaries(), cases.Line()], cases.record(burst=False)
    first, second = (
        pci_jax.sample(pci_jax.prepare_fit(record, each, cases.BAND), sampler=SAMPLER)
        for each in (blocks, blocks[::-1])
    )
    assert_right(first)
    np.testing.assert_array_equal(first.draws["line_sizes"], second.draws["line_sizes"])


@pytest.mark.parametrize(
    ("blocks", "priors", "cause"),
    [
        (pci_jax.Binaries(), {}, "a list is needed"),
        ([pci_jax.Binaries], {}, "a list is needed"),
        ([pci_jax.Binaries(), pci_jax.Binaries()], {}, "a name of its own"),
        ([pci_jax.Binaries((0.005, 0.015))], {}, "must lie inside the fit's"),
        ([pci_jax.Binaries(priors={"f0": Normal()})], {}, "a prior for f0"),
        ([cases.Line()], {"frequency": Normal()}, "a prior for frequency"),
        ([pci_jax.Binaries(), pci_jax.Signal(np.sin, {"fdot": 0.0})], {"fdot": Normal()}, "several blocks have"),
        (
            [pci_jax.Signal(np.sin, {"x": 0.0}, {"x": Normal()}), pci_jax.Signal(np.sin, {"x": 0.0})],
            {},
            "no prior for x_1",
        ),
    ],
)
def test_faulty_lists_are_refused_before_the_ranging(blocks, priors, cause):
    with pytest.raises(pci_jax.InputError, match=cause):
        pci_jax.prepare_fit(fits.ranging_record(), blocks, (0.01, 0.02), model=pci_jax.Model(priors=priors))
