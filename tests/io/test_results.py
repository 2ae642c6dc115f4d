"""Results open again, those of earlier releases too."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.cli.main import main
from tests.fits import ranging_fit

DATA = Path(__file__).parent / "data"


@pytest.mark.slow
def test_a_fit_opens_as_it_was_written(tmp_path):
    fit = ranging_fit()
    pci_jax.write_results(tmp_path, fit)
    results = pci_jax.read_results(tmp_path)
    assert results.draws.keys() == fit.draws.keys() and results.units.items() <= fit.units.items()
    assert all(np.array_equal(results.draws[name], values) for name, values in fit.draws.items())
    assert results.statistics["diverging"].dtype == bool and results.summary["delays"] == fit.summary["delays"]
    assert results.to_datatree().equals(fit.to_datatree())


@pytest.mark.slow
@pytest.mark.arviz
def test_the_log_likelihood_is_that_of_the_streams():
    fit = ranging_fit()
    band, terms = fit.problem.estimate.band, fit.to_arviz().log_likelihood["streams"].values
    inverse = np.linalg.inv(fit.spectra.psi_roots)
    psi = inverse @ (fit.draws["psi_real"] + 1j * fit.draws["psi_imag"])[1, 7] @ inverse.conj().mT
    streams, subbands = (
        np.asarray(jax.jit(type(band).streams)(band, fit.draws["delays"][1, 7][None])),
        np.asarray(band.subbands),
    )
    misfits = np.sum(streams.conj() * np.linalg.solve(psi[subbands], streams[..., None])[..., 0], 1).real
    expected = -np.bincount(subbands, misfits) - np.asarray(band.counts) * np.linalg.slogdet(np.pi * psi)[1]
    assert terms[1, 7] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", ["format-1-fit", pytest.param("format-1-infer", marks=pytest.mark.long)])
def test_an_earlier_releases_results_get_a_report(name, tmp_path):
    for file in ("summary.json", "posterior.nc"):
        shutil.copy(DATA / name / file, tmp_path)
    results = pci_jax.read_results(tmp_path)
    assert results.draws["delays"].mean((0, 1))[0] == pytest.approx(results.summary["delays"]["12"]["mean"], abs=1e-12)
    assert main(["report", str(tmp_path)]) == 0 and "Posterior" in (tmp_path / "report.html").read_text()
    (tmp_path / "report.html").write_text("mine")
    assert main(["report", str(tmp_path)]) == 0 and (tmp_path / "report.html").read_text() == "mine"


def test_what_is_no_result_is_refused(tmp_path):
    with pytest.raises(pci_jax.InputError, match="no folder with"):
        pci_jax.read_results(tmp_path)
    shutil.copy(DATA / "format-1-fit" / "posterior.nc", tmp_path)
    other = json.loads((DATA / "format-1-infer" / "summary.json").read_text())
    for text, message in (
        ("{", "damaged"),
        (json.dumps(other | {"format_version": 9}), "newer"),
        (json.dumps(other), "one fit"),
    ):
        (tmp_path / "summary.json").write_text(text)
        with pytest.raises(pci_jax.InputError, match=message):
            pci_jax.read_results(tmp_path)
