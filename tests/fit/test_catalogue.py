import csv
import json

import numpy as np
import pytest
import xarray
from numpyro.distributions import Uniform

import pci_jax
from pci_jax.cli.main import main
from tests import fits
from tests.fit import crowd

NONLINEAR = pci_jax.Binary._fields[:4]
TWO = [pci_jax.HM_CNC._replace(f0=f0, amplitude=size) for f0, size in ((6.1e-3, 6e-22), (6.3e-3, 2e-22))]
FDOTS = (-2.5e-12, 2.5e-12)


def response(frequencies):
    record = crowd.record()
    return pci_jax.prepare_response(record.orbits, frequencies, t0=record.t0, dt=record.dt, size=len(record.links))


@pytest.mark.slow
def test_the_command_lists_two_binaries(tmp_path, capsys):
    (tmp_path / "search.npz").write_text("damaged")
    pci_jax.write_measurement(tmp_path / "two.h5", pci_jax.simulate(2e6, 50.0, seed=1, binaries=TWO))
    command = f"infer {tmp_path}/two.h5 --band 6e-3 6.4e-3 --source binaries --isotropic --warmup 20 --draws 80 --out {tmp_path}"
    assert main([*command.split(), "--fdot", *map(str, FDOTS)]) == 0
    printed = capsys.readouterr()
    assert "catalogue.csv" in printed.out and "early.json" in printed.out + printed.err
    assert pci_jax.CheckpointFile(tmp_path / "search.npz", {}).read()[1] and not (tmp_path / "early.json").exists()
    with (tmp_path / "catalogue.csv").open() as file:
        for row, binary in zip(csv.DictReader(file), TWO, strict=True):
            assert abs(float(row["f0"]) - binary.f0) < 4 * float(row["f0_sd"]) < 6 / 2e6
            assert float(row["probability"]) > 0.99
    # With any chirp allowed, in 23 days the weaker one looks the same from the opposite side of the sky,
    # and each chain must find that.
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior", engine="h5netcdf") as draws:
        opposite = (np.cos(draws["ecliptic_longitude"][..., 1] - TWO[1].ecliptic_longitude) < 0).mean("draw")
    assert np.all((opposite > 0.2) & (opposite < 0.8))


@pytest.mark.slow
@pytest.mark.long
def test_the_catalogue_holds_the_truth_and_is_written(tmp_path):
    fit = crowd.fit()
    assert fit.warnings == []
    assert all(source["probability"] > 0.95 for source in fit.summary["sources"])
    assert fit.summary["diagnostics"]["residual_to_floor"] == pytest.approx(1, abs=0.05)
    for source, binary in zip(fit.summary["sources"], crowd.BINARIES, strict=True):
        for name in pci_jax.Binary._fields[:6]:
            assert abs(source[name]["mean"] - getattr(binary, name)) < 4 * source[name]["sd"]
        assert source["amplitude"]["sd"] < 0.4 * binary.amplitude and source["ecliptic_longitude"]["sd"] < 0.3
        assert source["f0"]["sd"] * len(crowd.record().links) * 50 * source["snr"] < 15
    pci_jax.write_results(tmp_path, fit)
    assert {"sky.png", "subtraction.png"} <= {path.name for path in pci_jax.write_report(tmp_path, fit)}
    assert "5 sources found" in (tmp_path / "report.html").read_text("utf-8")
    with (tmp_path / "catalogue.csv").open() as file:
        listed = [float(row["f0"]) for row in csv.DictReader(file)]
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior", engine="h5netcdf") as draws:
        assert draws["f0"].dims == ("chain", "draw", "source")
        np.testing.assert_allclose(draws["f0"].mean(("chain", "draw")), listed, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The residual")
def test_the_pair_has_the_posterior_that_nuts_gives_for_their_sum():
    """That fit has no windows, no proposals and no turns."""
    band, chirps = (6.2e-3, 6.22e-3), Uniform(-1e-14, 1e-14)
    blocks = [pci_jax.Binaries(priors={"fdot": chirps}, galactic=False)]
    fit = pci_jax.sample(pci_jax.prepare_fit(crowd.record(), blocks, crowd.BAND))
    duration = len(crowd.record().links) * 50
    frequencies = np.arange(np.ceil(band[0] * duration), np.floor(band[1] * duration) + 1) / duration
    found = {f"{name}_{k}": fit.draws[name][..., 1 + k] for k in (0, 1) for name in pci_jax.Binary._fields[:6]}
    start = {name: draws.mean() for name, draws in found.items() if name[:-2] in NONLINEAR}

    priors = {}
    for k in (0, 1):
        f0 = found[f"f0_{k}"]
        priors[f"f0_{k}"] = Uniform(f0.mean() - 12 * f0.std(), f0.mean() + 12 * f0.std())
        priors[f"fdot_{k}"] = chirps
    pair = pci_jax.sum_sources([pci_jax.GalacticBinary(response(frequencies))] * 2)
    problem = pci_jax.prepare_signal(crowd.record(), band, pair, start, model=pci_jax.Model(priors=priors))
    theirs, weights = pci_jax.sample(problem, seed=2).draws, 1.0
    for k in (0, 1):
        # Their prior is uniform in the amplitude. The catalogue's is a power law in the rms of both polarisations.
        cosine = np.cos(theirs[f"inclination_{k}"])
        gain = np.hypot((1 + cosine**2) / 2, cosine)
        weights *= gain * (1e23 * theirs[f"amplitude_{k}"] * gain) ** -2.2
    for name, draws in found.items():
        mean = np.average(theirs[name], weights=weights)
        sd = np.sqrt(np.average((theirs[name] - mean) ** 2, weights=weights))
        print(name, (draws.mean() - mean) / sd, draws.std() / sd)
        # The narrower band has its own estimate of the noise and of the edge terms.
        assert abs(draws.mean() - mean) < 0.3 * sd
        assert draws.std() == pytest.approx(sd, rel=0.15, abs=0)


@pytest.mark.slow
@pytest.mark.long
def test_in_one_day_each_chain_finds_where_a_binary_is_face_on():
    """That is a narrow spike on the sky, beside a plateau on which the binary is seen from the side."""
    binary = pci_jax.Binary(7e-3, 1e-15, 1.0, 1.3, 1e-20, 0.2, 0.3, 1.0)
    record = pci_jax.simulate(86_400.0, 10.0, seed=1, binaries=[binary])
    problem = pci_jax.prepare_fit(record, [pci_jax.Binaries(galactic=False)], (5e-3, 1e-2))
    with pytest.warns(pci_jax.FitWarning):
        draws = pci_jax.sample(problem, sampler=pci_jax.Sampler(warmup=30, draws=1000)).draws
    true = np.linalg.norm(np.stack([draws[name][..., 0] - getattr(binary, name) for name in NONLINEAR[2:]]), axis=0)
    shares = np.mean((true < 0.1) & (draws["inclination"][..., 0] < 0.5), 1)
    print(shares)
    assert shares.min() > 0


@pytest.mark.slow
@pytest.mark.long
def test_noise_alone_gives_an_empty_catalogue(tmp_path, capsys):
    pci_jax.write_measurement(tmp_path / "noise.h5", pci_jax.simulate(2e6, 20.0, seed=2))
    command = ["infer", str(tmp_path / "noise.h5"), "--band", "6e-3", "6.5e-3", "--source", "binaries"]
    assert main([*command, "--out", str(tmp_path / "out")]) == 0
    assert "NO SOURCE FOUND" in capsys.readouterr().err
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["sources"] == []
    assert summary["verdict"] == {"converged": True, "laser_noise_removed": True, "source_found": False}
    assert len((tmp_path / "out" / "catalogue.csv").read_text().splitlines()) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"false_alarm": 0.0}, "between 0 and 1"),
        ({"model": pci_jax.Model(taper=("hann", 2))}, "drop the taper"),
        ({"model": pci_jax.Model(exact=True)}, "drop --exact"),
        ({"model": pci_jax.Model(priors={"f0": None})}, "a prior for f0"),
    ],
)
def test_what_a_catalogue_cannot_do_is_refused(options, cause):
    with pytest.raises(pci_jax.InputError, match=cause):
        pci_jax.prepare_binaries(fits.ranging_record(), (0.01, 0.02), **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--source binary", "give --band"),
        ("--source binaries --background", "needs --source all"),
        ("--band 0.01 0.02 --false-alarm 0.1", "needs --source binaries"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, cause, tmp_path, capsys):
    assert main(["infer", __file__, *options.split(), "--out", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pci_jax.FitWarning")
def test_a_catalogue_that_is_cut_short_or_inexact_says_so(monkeypatch):
    monkeypatch.setattr("pci_jax.blocks.galaxy.survey.MOST_ROUNDS", 1)
    monkeypatch.setattr("pci_jax.fit.sample.compression_error", lambda *arguments: 0.3)
    problem = pci_jax.prepare_binaries(
        pci_jax.simulate(2e6, 50.0, seed=1, binaries=TWO),
        (6e-3, 6.4e-3),
        model=pci_jax.Model(priors={"fdot": Uniform(*FDOTS)}),
    )
    fit = pci_jax.sample(problem, sampler=pci_jax.Sampler(warmup=20, draws=30))
    assert not fit.summary["verdict"]["converged"]
    for words in ("the search still changed the catalogue", "the exact one would take hours"):
        assert any(words in warning for warning in fit.warnings)
