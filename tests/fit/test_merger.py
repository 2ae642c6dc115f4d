"""Whole fits of a merger from LALSuite, and what `prepare_merger` refuses."""

import json
import re

import numpy as np
import pytest
import xarray
from numpyro.distributions import Normal, Uniform

import pci_jax
from pci_jax.blocks.one_merger.detection import find_merger
from pci_jax.cli.main import main
from pci_jax.fit.delays import model_delays
from pci_jax.streams.layout import Layout
from studies import merger_prior
from studies.mergers import CHECKED, judged, merger_record
from tests.peers import START

DURATION, SHORT = 172_800.0, 43_200.0


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pci_jax.Model(exact=True), "drop --exact"),
        (pci_jax.Model(taper=("hann", 2)), "drop the taper"),
        (pci_jax.Model(priors={"fdot": None}), "prior for fdot"),
    ],
)
def test_a_model_that_does_not_suit_a_merger_is_refused(model, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.prepare_merger(pci_jax.Measurement(np.ones((100, 6)), 1.0), model=model)


@pytest.mark.slow
@pytest.mark.long
def test_a_template_a_fifth_too_light_leads_to_the_merger():
    record, truth = merger_prior.injection(6)
    estimate = model_delays(record, Layout(narrow=merger_prior.BAND), False, None, pci_jax.Model(glitches=False))
    peak = find_merger(estimate, pci_jax.Merger(record.orbits, record.t0, merger_prior.DURATION)).peak
    assert peak.reference.values["chirp_mass"] == pytest.approx(truth["chirp_mass"], rel=0.01)


@pytest.mark.slow
@pytest.mark.long
def test_a_merger_is_fitted_past_a_gap_and_a_glitch():
    record, truth = merger_record(0, DURATION, gap=3600.0, kick=1e-10)
    fit = pci_jax.sample(pci_jax.prepare_merger(record), sampler=pci_jax.Sampler(draws=400, warmup=20))
    row = judged(fit, truth)
    assert row["converged"] and row["source_found"] and row["glitches"] == 1 and row["sky"] < 0.5
    assert set(CHECKED) <= row["errors"].keys() and max(map(abs, row["errors"].values())) < 4
    assert fit.draws["chirp_mass"].std() < 2e-3 * truth["chirp_mass"] and fit.draws["spin_1"].std() < 0.2
    assert 0.9 < row["residual_to_floor"] < 1.1 and sum(row["weights"]) == pytest.approx(1)
    assert np.all(fit.draws["mass_1"] >= fit.draws["mass_2"])


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("found", [True, False])
def test_the_command_writes_a_merger_or_says_that_there_is_none(found, tmp_path, capsys):
    record, truth = merger_record(1, DURATION, **({} if found else {"distance_mpc": 1e12, "kick": 1e-11}))
    pci_jax.write_measurement(tmp_path / "record.h5", record)
    command = ["infer", str(tmp_path / "record.h5"), "--source", "merger", "--draws", "400", "--out", str(tmp_path)]
    assert main(command) == 0
    summary, page = json.loads((tmp_path / "summary.json").read_text()), (tmp_path / "report.html").read_text("utf-8")
    assert summary["verdict"]["source_found"] == ("merger" in summary) == ("Modes on the sky" in page) == found
    assert ("NO SOURCE FOUND" in capsys.readouterr().err) != found
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior") as draws:
        for name in CHECKED if found else ():
            assert abs(draws[name].mean() - truth[name]) < 4 * summary["merger"][name]["sd"]
            assert summary["merger"]["chirp_mass"]["sd"] < 2e-3 * truth["chirp_mass"]


def said(record, **model):
    """The refusal of a record, or else its problem's caveats."""
    try:
        return " ".join(pci_jax.prepare_merger(record, model=pci_jax.Model(**model)).caveats)
    except pci_jax.InputError as error:
        return str(error)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("changes", "glitches", "message"),
    [
        ({"time": START + SHORT + 3600, "distance_mpc": 3e4}, False, "the record's end"),
        ({"time": START + SHORT + 600, "distance_mpc": 2e4}, True, "the record's (start or )?end"),
        ({"gap": 450.0}, False, r"the gap from \d+ to \d+ s"),
        ({"mass_1": 2e6, "mass_2": 2e6 / 30, "distance_mpc": 2e4}, True, "mass ratio of 1/1[78]"),
        ({"mass_1": 3e7, "mass_2": 1.5e7, "distance_mpc": 2e5}, True, r"1e\+05 to 1e\+07 solar masses"),
    ],
)
def test_a_merger_beyond_the_fit_is_named_before_the_sampling(changes, glitches, message):
    record, _ = merger_record(2, SHORT, 5.0, **changes)
    assert re.search(message, said(record, glitches=glitches))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tight_priors_on_other_branches_give_a_fit():
    record, truth = merger_record(3, SHORT, 5.0)
    longitude, latitude = truth["ecliptic_longitude"] - 2 * np.pi, truth["ecliptic_latitude"]
    priors = {
        "ecliptic_longitude": Uniform(longitude - 0.02, longitude + 0.02),
        "ecliptic_latitude": Uniform(latitude - 0.02, latitude + 0.02),
        "polarisation": Normal(truth["polarisation"] + np.pi / 2, 0.1),
        "phase": Normal(truth["phase"] + np.pi / 2, 0.1),
    }
    problem = pci_jax.prepare_merger(record, model=pci_jax.Model(priors=priors))
    fit = pci_jax.sample(problem, sampler=pci_jax.Sampler(draws=400, warmup=20))
    row = judged(fit, truth)
    assert row["converged"] and max(map(abs, row["errors"].values())) < 4 and len(row["weights"]) == 1
    assert np.abs(fit.draws["ecliptic_latitude"] - latitude).max() <= 0.02
    for name in ("polarisation", "phase"):
        assert np.abs(np.sin(fit.draws[name] - priors[name].loc)).max() < 0.4
