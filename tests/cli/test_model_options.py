"""The options of `infer` that choose the model, each against the default fit of the same file."""

import json

import numpy as np
import pytest

import pci_jax
from pci_jax.cli.main import main
from tests import fits

pytestmark = pytest.mark.slow
BAND = ["--band", "6.20e-3", "6.24e-3"]


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    pci_jax.write_measurement(path := tmp_path_factory.mktemp("record") / "year.h5", fits.binary_problem().measurement)
    return path


@pytest.fixture
def infer(record, tmp_path, monkeypatch):
    """Runs the command, and gives each parameter's shift in σ and its σ, both against the default fit's."""
    monkeypatch.setattr("pci_jax.report.html.write_report", lambda *arguments, **options: [])

    def run(options):
        assert (
            main(["infer", str(record), *BAND, "--out", str(tmp_path), "--seed", "1", "--quiet", *options.split()]) == 0
        )
        summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
        (mean, sd), (usual_mean, usual_sd) = map(_estimates, (summary, fits.binary_fit().summary))
        return summary, np.abs(mean - usual_mean) / usual_sd, sd / usual_sd

    return run


def _estimates(summary):
    entries = [*summary["delays"].values(), *(summary["source"][name] for name in pci_jax.Binary._fields[:4])]
    return np.array([[entry[key] for entry in entries] for key in ("mean", "sd")])


@pytest.mark.long
def test_a_tdi_basis_with_its_full_covariance_changes_nothing(infer):
    summary, shifts, widths = infer("--basis xyz")
    assert summary["warnings"] == [] and shifts.max() < 0.15
    np.testing.assert_allclose(widths, 1, atol=0.1)


@pytest.mark.long
def test_aet_with_a_diagonal_covariance_loses_information_in_unequal_noise(infer):
    summary, shifts, widths = infer("--basis aet --covariance diagonal")
    assert summary["verdict"]["converged"] and widths[:6].max() > 1.2 and 0.15 < shifts.max() < 4


@pytest.mark.long
def test_the_whole_band_narrows_the_delays_and_leaves_the_binary(infer):
    summary, shifts, widths = infer("--whole-band")
    assert summary["warnings"] == [] and widths[:6].max() < 0.15 and shifts[:6].max() < 4 and shifts[6:].max() < 0.3
    np.testing.assert_allclose(widths[6:], 1, atol=0.1)


@pytest.mark.long
def test_the_taper_costs_its_loss_of_bins(infer):
    summary, shifts, widths = infer("--taper hann2 --p0 2")
    assert summary["verdict"]["converged"] and (shifts / widths).max() < 4
    np.testing.assert_allclose(widths[:6], np.sqrt(2.6265), rtol=0.15)


@pytest.mark.long
def test_the_regression_finds_a_flat_noise_flat(infer):
    summary, shifts, widths = infer("--covariance regression --draws 300")
    assert summary["provenance"]["options"]["covariance"] == "regression" and shifts.max() < 0.6
    np.testing.assert_allclose(widths, 1, atol=0.2)


@pytest.mark.long
def test_the_exact_likelihood_gives_the_same_posterior(infer):
    summary, shifts, widths = infer("--exact --chains 2 --warmup 100 --draws 300")
    assert summary["diagnostics"]["likelihood"] == "exact" and shifts.max() < 0.25
    np.testing.assert_allclose(widths, 1, atol=0.2)
