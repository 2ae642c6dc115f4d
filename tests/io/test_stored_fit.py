"""Results and checkpoints of format 1. Later releases must still open them, so never write these files again.

Release 0.1.0 wrote data/format-1-fit with the commands below. The checkpoint is from a second run of the fit,
interrupted after 50 of its 100 steps.

    pci-jax simulate --duration 600 --dt 0.5 --no-binary --seed 1 --out record.h5
    pci-jax range record.h5 --out DIR --seed 1 --chains 2 --warmup 30 --draws 70

data/format-1-infer is the same for a binary:

    pci-jax simulate --duration 100000 --dt 50 --binary 6.22e-3 0 0.6 2.1 3e-21 1.2 0.4 5.8 --seed 1 --out record.h5
    pci-jax infer record.h5 --band 5e-3 7.5e-3 --out DIR --seed 1 --chains 2 --warmup 30 --draws 70

data/format-1-catalogue and data/format-1-merger are from commit 52e30f5: `prepare_binaries` on the record of
tests/fit/crowd.py and `prepare_merger` on the stored one, each sampled with seed 1 and two chains after 20 steps of warm-up.
"""

import json
import shutil
from pathlib import Path

import arviz
import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.cli.main import main
from pci_jax.instrument.links import LINKS
from pci_jax.io.checkpoint import CheckpointFile
from pci_jax.io.fingerprint import fingerprint
from pci_jax.samplers import chains
from tests.fit import crowd

STORED = Path(__file__).parent / "data" / "format-1-fit"
SUMMARY = json.loads((STORED / "summary.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def stored():
    return arviz.from_netcdf(STORED / "posterior.nc")


def test_the_result_opens_whole(stored):
    shapes = {
        group: {name: values.values.shape for name, values in stored[group].data_vars.items()}
        for group in ("posterior", "sample_stats", "delay_course")
    }
    assert shapes == {
        "posterior": {"delays": (2, 70, 6), "psi_real": (2, 70, 1, 3, 3), "psi_imag": (2, 70, 1, 3, 3)},
        "sample_stats": dict.fromkeys(("diverging", "n_steps", "acceptance_rate", "energy", "step_size"), (2, 70)),
        "delay_course": {"mean": (201, 6), "sd": (201, 6)},
    }
    posterior = stored["posterior"]
    assert posterior.attrs["format_version"] == SUMMARY["format_version"] == 1
    assert json.loads(posterior.attrs["provenance"]) == SUMMARY["provenance"]
    for link in LINKS:
        draws, entry = posterior["delays"].sel(link=link).values, SUMMARY["delays"][link]
        assert abs(draws.mean() - entry["mean"]) < 1e-5 * entry["sd"]
        assert draws.std(ddof=1) == pytest.approx(entry["sd"], rel=1e-5, abs=0)


def test_the_checkpoint_opens_whole_and_holds_the_results_first_draws(stored):
    identity = SUMMARY["provenance"]["options"] | {"file": fingerprint(STORED / "record.h5")}
    saved = CheckpointFile(STORED / "checkpoint.npz", identity).load()
    with np.load(STORED / "checkpoint.npz") as archive:
        assert set(saved) == set(archive) - {"header"}
    delays = saved["frame/delays"] + saved["frame/mode"] + saved["draws/position"][:, 30:] @ saved["frame/scale"].T
    np.testing.assert_allclose(delays, stored["posterior"]["delays"].values[:, :20], rtol=0, atol=1e-14)
    np.testing.assert_array_equal(saved["state/.z['position']"], saved["draws/position"][:, -1])


@pytest.mark.slow
def test_the_checkpoint_resumes(stored, tmp_path, monkeypatch, capsys):
    # No other test shares these shapes, and 50 steps do not repay the optimiser.
    jax.config.update("jax_disable_most_optimizations", True)
    advance, calls = chains.advance_chains, []
    monkeypatch.setattr(chains, "advance_chains", lambda *arguments: calls.append(None) or advance(*arguments))
    monkeypatch.setattr("pci_jax.report.html.write_report", lambda *arguments, **options: [])
    options = "--seed 1 --chains 2 --warmup 30 --draws 70 --resume"
    command = ["range", str(STORED / "record.h5"), "--out", str(tmp_path), *options.split()]

    with np.load(STORED / "checkpoint.npz") as archive:
        saved = dict(archive)
    scale = saved["frame/scale"]
    for foreign in ({"frame/delays": saved["frame/delays"] + scale[:, 0]}, {"frame/scale": 1.3 * scale}):
        np.savez(tmp_path / "checkpoint.npz", **saved | foreign)
        assert main(command) == 2
        assert "comes from other data" in capsys.readouterr().err

    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    assert main(command) == 0
    assert len(calls) == 1
    resumed = arviz.from_netcdf(tmp_path / "posterior.nc")
    before, now = (result["posterior"]["delays"].values for result in (stored, resumed))
    assert np.abs((now - before) / before.std(axis=(0, 1)))[:, :20].max() < 0.1
    assert set(resumed["posterior"].data_vars) >= set(stored["posterior"].data_vars)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert all(set(summary[name]) >= set(entry) for name, entry in SUMMARY.items() if isinstance(entry, dict))


@pytest.mark.slow
def test_a_binarys_checkpoint_resumes(tmp_path, monkeypatch):
    jax.config.update("jax_disable_most_optimizations", True)
    folder, advance, calls = STORED.with_name("format-1-infer"), chains.advance_chains, []
    monkeypatch.setattr(chains, "advance_chains", lambda *arguments: calls.append(None) or advance(*arguments))
    monkeypatch.setattr("pci_jax.report.html.write_report", lambda *arguments, **options: [])
    shutil.copy(folder / "checkpoint.npz", tmp_path)
    options = "--band 5e-3 7.5e-3 --seed 1 --chains 2 --warmup 30 --draws 70 --resume"
    assert main(["infer", str(folder / "record.h5"), "--out", str(tmp_path), *options.split()]) == 0
    assert len(calls) == 1

    before, now = (arviz.from_netcdf(each / "posterior.nc")["posterior"] for each in (folder, tmp_path))
    assert set(now.data_vars) >= set(before.data_vars)
    # The first 20 draws are the checkpoint's. The amplitudes are drawn anew for each.
    for name in ("delays", "f0", "fdot", "ecliptic_latitude"):
        assert np.abs((now[name].values - before[name].values) / before[name].values.std((0, 1)))[:, :20].max() < 0.1
    old, new = (json.loads((each / "summary.json").read_text("utf-8")) for each in (folder, tmp_path))
    assert all(set(new[name]) >= set(entry) for name, entry in old.items() if isinstance(entry, dict))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pci_jax.FitWarning")
@pytest.mark.parametrize("kind", ["catalogue", "merger"])
def test_a_catalogues_and_a_mergers_checkpoints_resume_twice(kind, tmp_path):
    folder = STORED.with_name(f"format-1-{kind}")
    if kind == "merger":
        problem, names = (
            pci_jax.prepare_merger(pci_jax.read_measurement(folder / "record.h5")),
            ("chirp_mass", "spin_2", "time"),
        )
    else:
        problem, names = crowd.problem(), ("f0", "ecliptic_latitude", "amplitude")
    checkpoint = CheckpointFile(shutil.copy(folder / "checkpoint.npz", tmp_path), {})
    first, second = (
        pci_jax.sample(
            problem, seed=1, sampler=pci_jax.Sampler(chains=2, warmup=20, draws=draws), checkpoint=checkpoint
        )
        for draws in (130, 230)
    )
    assert not any("started anew" in warning for warning in second.warnings)
    before = arviz.from_netcdf(folder / "posterior.nc")["posterior"]
    assert set(second.draws) >= set(before.data_vars)
    # A catalogue goes on under today's priors, so its later draws are those of a new fit.
    sampler = pci_jax.Sampler(chains=2, warmup=20, draws=230)
    later = before if kind == "merger" else pci_jax.sample(problem, seed=2, sampler=sampler).draws
    for name in ("delays", *names):
        old, now = before[name].values, second.draws[name]
        assert np.abs((now[:, : old.shape[1]] - old) / old.std((0, 1))).max() < 0.2
        np.testing.assert_array_equal(now[:, :130], first.draws[name])
        expected = np.asarray(later[name])
        assert np.abs((now[:, 130:].mean((0, 1)) - expected.mean((0, 1))) / expected.std((0, 1))).max() < 1
