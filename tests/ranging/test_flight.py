"""Clocks, biases and tilts on lisainstrument's files, with all its noises on."""

import json
import shutil
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest

import pci_jax
from pci_jax.cli.main import main
from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.streams.clock_noise import remove_clock_noise
from pci_jax.streams.synchronisation import synchronise
from pci_jax.terms.tilts import KINDS
from studies.tdi_residual import sensitivity_ratios
from tests import peers

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
BIASES, COUPLINGS = RNG.uniform(-600, 600, 6) / SPEED_OF_LIGHT, RNG.uniform(-2.3e-3, 2.3e-3, (4, 6))
FLIGHT = {"size": 8192, "dt": 0.25, "filtered": True, "flexing": True, "proper_time": True, "lock": "N1-12"}
FLIGHT |= {"complete": True, "clock_offsets": {"1": 3.2, "2": -2.1, "3": 0.4}}


def by_link(values):
    return dict(zip(LINKS, values.tolist(), strict=True))


def assert_within(found, sd, truth, largest):
    assert np.abs((found - truth) / sd).max() < 4
    assert np.max(sd) < largest


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    options = {"noises": None, "ranging_biases": by_link(BIASES), "ttl_coeffs": tuple(map(by_link, COUPLINGS))}
    run = peers.simulate(tmp_path_factory.mktemp("flight"), **FLIGHT, **options)
    with h5py.File(run.path, "r+") as file:
        del file["debug"]
    return run, pci_jax.read_measurement(run.path), peers.middle_pseudoranges(run.path) - BIASES


def test_the_command_fits_all_of_it(flight, tmp_path, capsys):
    run, _, delays = flight
    assert main(["inspect", str(run.path)]) == 0
    assert "remove clock noise with the sidebands, fit 24 tilt-to-length couplings" in capsys.readouterr().out
    assert main(["range", str(run.path), "--orbits", str(run.orbits), "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))

    def estimates(*groups):
        return (np.array([[group[link][name] for link in LINKS] for group in groups]) for name in ("mean", "sd"))

    assert summary["warnings"] == []
    assert 0.95 < summary["diagnostics"]["residual_to_floor"] < 1.05
    assert_within(*estimates(summary["delays"]), delays, 2.6 / SPEED_OF_LIGHT)
    assert_within(*estimates(summary["ranging_biases"]), BIASES, 2.6 / SPEED_OF_LIGHT)
    assert_within(*estimates(*(summary["ttl"][kind] for kind in KINDS)), COUPLINGS, 7e-5)
    light_times, sd = (values[0] for values in estimates(summary["light_times"]))
    # Two correlations half an hour apart tell the clocks' rate, and so the scale of all six, to 1e-7 only.
    assert_within(light_times, sd, run.delays, 1e-5)
    assert np.ptp(light_times - run.delays) * SPEED_OF_LIGHT < 15
    assert {"steps.png", "clocks.png", "couplings.png"} <= {path.name for path in tmp_path.iterdir()}


def test_the_steps_called_alone_give_the_same_fit(flight):
    _, record, _ = flight
    whole, steps = (pci_jax.estimate_delays(each) for each in (record, remove_clock_noise(synchronise(record))))
    assert np.abs(steps.delays - 8.3).max() < 0.1 < np.abs(whole.delays - 8.3).max()
    np.testing.assert_allclose(steps.biases.values, whole.biases.values, rtol=0, atol=1e-13)
    with pytest.raises(pci_jax.InputError, match="call synchronise first"):
        remove_clock_noise(record)


@pytest.mark.long
def test_the_ranging_codes_ambiguity_is_resolved(flight, tmp_path):
    run, record, _ = flight
    with h5py.File(path := shutil.copy(run.path, tmp_path), "r+") as file:
        file.attrs["metadata_json"] = json.dumps(json.loads(file.attrs["metadata_json"]) | {"prn_ambiguity": 3e5})
        for link in LINKS:
            file[f"mprs/{link}"][...] %= 3e5 / SPEED_OF_LIGHT
    expected, found = (pci_jax.estimate_delays(each) for each in (record, pci_jax.read_measurement(path)))
    assert np.abs((found.delays - expected.delays) / expected.errors).max() < 0.01
    assert np.abs((found.biases.values - expected.biases.values) / expected.errors).max() < 0.01


def test_a_record_without_sidebands_or_correlations_says_so_and_stays_honest(flight):
    _, record, delays = flight
    estimate = pci_jax.estimate_delays(replace(record, sidebands=None, clocks=Clocks()))
    assert ["no sidebands" in estimate.caveats[0], "no time correlations" in estimate.caveats[1]] == [True, True]
    assert estimate.residual_to_floor > 3
    assert_within(estimate.delays, estimate.errors, delays, 10 / SPEED_OF_LIGHT)


@pytest.mark.long
def test_the_residual_is_that_of_clock_corrected_tdi(tmp_path):
    noises = (*peers.NOISES, "clock", "modulation", "moc-time-correlation")
    run = peers.simulate(tmp_path, **FLIGHT | {"size": 16_000}, noises=noises, seed=3)
    np.testing.assert_allclose(sensitivity_ratios(run.path, (0.003, 0.05, 0.3, 0.9)), 1, atol=0.05)


@pytest.mark.long
def test_a_binarys_errors_include_the_tie_to_tcb(tmp_path):
    options = {"size": 2**16, "flexing": True, "proper_time": True, "complete": True, "telemetry_downsampling": 2048}
    run = peers.simulate(tmp_path, source=peers.BINARY, **options)
    record, orbits = pci_jax.read_measurement(run.path), pci_jax.read_orbits(run.orbits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        tied, untied = (
            pci_jax.sample(pci_jax.prepare_binary(each, (6.12e-3, 6.32e-3), orbits=orbits))
            for each in (record, replace(record, clocks=Clocks(noisy=False)))
        )
    found, wider = (fit.summary["source"]["f0"] for fit in (tied, untied))
    assert abs(found["mean"] - peers.BINARY["f0"]) < 4 * found["sd"]
    # Without correlations, the clocks' rate is known to 1e-6.
    assert np.sqrt(wider["sd"] ** 2 - found["sd"] ** 2) == pytest.approx(1e-6 * peers.BINARY["f0"], rel=0.25)
    assert ["no time correlations" in " ".join(fit.warnings) for fit in (tied, untied)] == [False, True]
