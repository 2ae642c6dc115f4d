"""Whole fits of the noise's components."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray
from numpyro.distributions import LogNormal

import pci_jax
from pci_jax.cli.main import main
from tests import peers

pytestmark = pytest.mark.slow
DAY = 86_400.0
LEVELS = pci_jax.NoiseLevels(readout=8e-12, acceleration=0.0, test_mass=2.4e-15)
SHORT = pci_jax.Sampler(chains=2, warmup=50, draws=100)


def scores(estimates, truths):
    return np.array([(each["mean"] - truth) / each["sd"] for each, truth in zip(estimates, truths, strict=True)])


def fit(*arguments, **options):
    with pytest.warns(pci_jax.FitWarning):
        return pci_jax.sample(pci_jax.prepare_noise(*arguments, **options), sampler=SHORT)


def test_the_command_finds_unequal_noise_and_a_background(tmp_path):
    readouts, masses = np.array([1, 4, 0.5, 2, 1, 3]), np.array([3, 1, 1, 0.5, 2, 5])
    record = pci_jax.simulate(
        2 * DAY,
        10.0,
        seed=1,
        noise=LEVELS._replace(factors=tuple(readouts)),
        settings=pci_jax.Settings(test_mass_factors=tuple(masses)),
        components=[pci_jax.Background(omega=5e-10, slope=0.5)],
    )
    pci_jax.write_measurement(tmp_path / "record.h5", replace(record, noise=LEVELS))
    options = ["--background", "--chains", "2", "--warmup", "50", "--draws", "100", "--quiet"]
    assert main(["noise", str(tmp_path / "record.h5"), *options, "--out", str(tmp_path)]) == 0

    summary = json.loads((tmp_path / "summary.json").read_text())
    noise, background = summary["noise"], summary["background"]
    assert np.abs(scores(noise["readout"].values(), 8e-12 * readouts**0.5)).max() < 4
    arms = 2.4e-15 * np.sqrt((masses + masses[::-1])[:3] / 2)
    assert np.abs(scores(noise["arm_test_mass"].values(), arms)).max() < 4
    assert np.median([each["sd"] / each["mean"] for each in noise["readout"].values()]) < 0.12
    assert np.abs(scores([background["omega"], background["slope"]], [5e-10, 0.5])).max() < 4
    assert background["log_bayes_factor"] > 5 and summary["verdict"]["laser_noise_removed"]
    with xarray.open_datatree(tmp_path / "posterior.nc") as tree:
        assert tree["noise_spectra"]["readout"].dims == ("quantile", "frequency", "link")
    assert "Each noise against its requirement" in (tmp_path / "report.html").read_text()


@pytest.mark.long
def test_lisainstruments_noise_holds_no_background(tmp_path):
    asds = dict(zip(pci_jax.LINKS, 6.35e-12 * np.array([1, 2, 0.7, 1.4, 1, 1.7]), strict=True))
    path = peers.simulate(tmp_path, size=2**16, dt=5.0, flexing=True, oms_asds=(asds, 0, 0, 0, 0, 0)).path
    record = pci_jax.read_measurement(path)
    summary = fit(replace(record, noise=record.noise._replace(factors=(1.0,) * 6)), [pci_jax.Background()]).summary
    assert np.abs(scores(summary["noise"]["readout"].values(), asds.values())).max() < 4
    assert np.abs(scores(summary["noise"]["arm_test_mass"].values(), [2.4e-15] * 3)).max() < 4
    assert summary["background"]["log_bayes_factor"] < 2 and summary["background"]["upper_limit"] < 2e-10


@pytest.mark.long
def test_a_users_component_beside_gaps_a_lost_link_and_a_loud_stretch():
    path = np.array([1.0, 0, 0, 1, 0, 0])

    def thermal(prior):
        def patterns(frequencies, time, delays):
            return np.broadcast_to(np.outer(path, path), (len(frequencies), 6, 6))

        return pci_jax.NoiseComponent("thermal", patterns, lambda p, f: p["psd"] * (f / 1e-3) ** -1, {"psd": prior})

    loudness = ((2.6 * DAY, 1.0), (2.61 * DAY, 2.5))
    settings = pci_jax.Settings(gaps=((5e4, 6e4),), loudness=loudness)
    record = pci_jax.simulate(4 * DAY, 10.0, seed=2, noise=LEVELS, settings=settings, components=[thermal(2e-41)])
    record.links[11_000:14_000, 2] = np.nan
    summary = fit(record, [thermal(LogNormal(np.log(1e-42), 3.0))]).summary
    assert abs(scores([summary["components"]["thermal"]["psd"]], [2e-41])) < 4
    assert np.abs(scores(summary["noise"]["readout"].values(), [8e-12] * 6)).max() < 4
    (loud,) = summary["noise"]["other_epochs"]
    assert np.abs(scores(loud["readout"].values(), [2e-11] * 6)).max() < 4


@pytest.mark.long
def test_a_foreground_is_added_if_the_data_call_for_it():
    orbits = pci_jax.analytic_orbits(0.0, 20 * DAY)
    record = pci_jax.simulate(
        20 * DAY, 20.0, seed=3, noise=LEVELS, orbits=orbits, components=[pci_jax.Foreground(orbits)]
    )
    found = fit(record).summary["foreground"]
    assert abs(scores([found["level"]], [0.0])) < 4 and max(found["over_instrument"]) > 1
    quiet = pci_jax.simulate(20 * DAY, 20.0, seed=3, noise=LEVELS, orbits=orbits)
    assert len(pci_jax.prepare_noise(quiet).components.found.components) == 1
