"""Whole fits of known binaries, and what is done with their results."""

import csv
import json
import warnings

import h5py
import numpy as np
import pandas
import pytest
from numpyro.distributions import LogNormal, Normal

import pci_jax
from pci_jax.cli.main import main
from pci_jax.sources.spectrum import record_response

LOUD = pci_jax.HM_CNC._replace(amplitude=1e-21, inclination=1.1)
LOW = pci_jax.Binary(3.1e-3, 0.0, 0.9, 5.0, 1.5e-21, 2.0, 0.4, 1.0)
PLACE = ("f0", "ecliptic_latitude", "ecliptic_longitude")


def record(*binaries):
    return pci_jax.simulate(2e6, 50.0, seed=1, binaries=binaries)


def placed(binary, *names):
    return {name: getattr(binary, name) for name in (*PLACE, *names)}


def score(source, binary, name):
    return abs(source[name]["mean"] - getattr(binary, name)) / source[name]["sd"]


@pytest.mark.slow
def test_the_commands_fit_a_table_extend_the_fit_and_open_it_again(tmp_path, capsys):
    pci_jax.write_measurement(tmp_path / "record.h5", record(LOUD, LOW))
    rows = [["name", *PLACE], ["HM Cnc", *placed(LOUD).values()], ["007", *placed(LOW).values()], ["=<b>1", 5e-3, 0, 0]]
    (tmp_path / "known.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    out = tmp_path / "out"
    command = [
        "infer",
        str(tmp_path / "record.h5"),
        "--known",
        str(tmp_path / "known.csv"),
        "--out",
        str(out),
        "--quiet",
    ]
    command += ["--chains", "2", "--warmup", "50", "--l1", "007", "--draws"]
    assert main([*command, "100"]) == 0
    short = pci_jax.read_results(out)
    assert main([*command, "100", "--resume"]) == 2 and main([*command, "200", "--resume"]) == 0

    results = pci_jax.read_results(out)
    assert results.draws["amplitude"].shape == (2, 200, 3)
    assert np.array_equal(results.draws["amplitude"][:, :100], short.draws["amplitude"])
    first, second, absent = results.summary["sources"]
    for source, binary in ((first, LOUD), (second, LOW)):
        assert (
            source["detected"] and score(source, binary, "amplitude") < 4 and score(source, binary, "inclination") < 4
        )
        assert source["amplitude"]["sd"] < 0.1 * binary.amplitude and source["f0"]["sd"] == 0
    assert not absent["detected"] and 1e-23 < absent["upper_limit"] < 2e-22
    assert [row["name"] for row in csv.DictReader((out / "catalogue.csv").read_text().splitlines())] == [
        "HM Cnc",
        "007",
        "'=<b>1",
    ]
    assert (out / "l1-source-1.h5").exists()

    page = (out / "report.html").read_text()
    assert "=&lt;b&gt;1" in page and "<b>1" not in page and "The binary in the streams" in page
    (out / "report.html").unlink()
    assert main(["report", str(out), "--lisacattools"]) == 0 and (out / "report.html").read_text() == page
    detections = pandas.read_hdf(out / "lisacattools" / "catalogue.h5", "detections")
    chain = pandas.read_hdf(out / "lisacattools" / detections["chain file"].iloc[1], f"{detections.index[1]}_chain")
    assert np.array_equal(chain["Amplitude"], results.draws["amplitude"][..., 1].ravel())
    with h5py.File(out / "lisacattools" / "catalogue.h5") as file:
        assert file["metadata"].attrs["pandas_version"] == b"0.15.2"
    assert json.loads((out / "summary.json").read_text())["provenance"]["options"]["draws"] == 200


@pytest.mark.slow
@pytest.mark.long
def test_posteriors_under_mixed_priors_are_those_of_importance_sampling():
    """The reference weighs draws of the prior by `prepare_likelihood`, on all bins and in physical parameters."""
    import jax

    faint = LOUD._replace(amplitude=4e-23)
    data, band, rng, count = record(faint), (6.15e-3, 6.3e-3), np.random.default_rng(0), 60_000
    likelihood = pci_jax.prepare_likelihood(data, band)
    response = record_response(data, data.orbits, likelihood.frequencies)
    log_probs = jax.jit(
        lambda binaries: jax.lax.map(
            lambda each: likelihood.log_prob(pci_jax.binary_links(response, each)), binaries, batch_size=100
        )
    )
    defaults = {
        "amplitude": rng.uniform(0, 2e-22, count),
        "inclination": np.arccos(rng.uniform(-1, 1, count)),
        "polarisation": rng.uniform(0, np.pi, count),
        "phase": rng.uniform(0, 2 * np.pi, count),
    }
    own = {"f0": Normal(faint.f0, 1e-7), "inclination": Normal(1.0, 0.2), "amplitude": LogNormal(np.log(3e-23), 0.7)}
    for priors in ({}, own, {"inclination": 1.1, "phase": faint.phase}):
        block = pci_jax.KnownBinaries({"faint": placed(faint, "fdot") | priors})
        draws = pci_jax.sample(pci_jax.prepare_fit(data, [block], band)).draws
        given = {
            name: each.sample(jax.random.key(k), (count,)) if hasattr(each, "sample") else each
            for k, (name, each) in enumerate(priors.items())
        }
        points = {name: np.broadcast_to(value, count) for name, value in (faint._asdict() | defaults | given).items()}
        weights = np.asarray(jax.nn.softmax(log_probs(pci_jax.Binary(**points))))
        for name in ("f0", "amplitude", "inclination"):
            mean = weights @ (points[name] - points[name][0]) + points[name][0]
            sd = np.sqrt(weights @ (points[name] - mean) ** 2)
            assert abs((draws[name] - mean).mean()) <= 0.15 * sd + 1e-14 * mean
            assert (draws[name] - mean).std() == pytest.approx(sd, rel=0.12, abs=1e-14 * mean)


@pytest.mark.slow
@pytest.mark.long
def test_a_neighbour_is_warned_of_or_else_fitted():
    neighbour = LOUD._replace(f0=LOUD.f0 + 3 / 2e6, ecliptic_latitude=0.7, amplitude=8e-22)
    data, known = record(LOUD, neighbour), pci_jax.KnownBinaries({"HM Cnc": placed(LOUD)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        alone, both = (
            pci_jax.sample(pci_jax.prepare_fit(data, [known, *more], (6.1e-3, 6.35e-3)))
            for more in ([], [pci_jax.Binaries()])
        )
    assert any("Beside these known" in message for message in alone.warnings)
    assert score(alone.summary["sources"][0], LOUD, "amplitude") < 4
    found, listed = both.summary["sources"]
    assert score(found, neighbour, "f0") < 4 and score(listed, LOUD, "amplitude") < 4
    assert (
        both.draws["f0"].shape[-1] == 2 and listed["amplitude"]["sd"] < alone.summary["sources"][0]["amplitude"]["sd"]
    )


def test_what_cannot_be_fitted_is_refused_before_the_ranging():
    data = pci_jax.Measurement(
        np.random.default_rng(0).normal(size=(40_000, 6)), 50.0, orbits=pci_jax.analytic_orbits(0, 2e6)
    )
    for given, message in (({"f0": 0.02}, "usable band"), ({"f0": Normal(3e-3, 1e-5)}, "without a search")):
        with pytest.raises(pci_jax.InputError, match=message):
            pci_jax.prepare_fit(data, [pci_jax.KnownBinaries({"A": placed(LOW) | given})])
    with pytest.raises(pci_jax.InputError, match="needs f0"):
        pci_jax.KnownBinaries({"A": {"f0": 1e-3}})
