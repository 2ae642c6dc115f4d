"""Mergers with harmonics: a user's waveform, the scan beyond a record's end, and IMRPhenomXHM against LALSuite."""

import json
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Uniform

import pci_jax
from pci_jax.blocks.mergers.bank import GRID, Bank, trial_shapes
from pci_jax.blocks.mergers.refinement import anchored
from pci_jax.blocks.mergers.scan import scan
from pci_jax.blocks.mergers.signal import HarmonicBand
from pci_jax.blocks.mergers.surrogate import Nodes, Surrogate, intrinsic_covariance
from pci_jax.cli.main import main
from pci_jax.fit.delays import model_delays
from pci_jax.sources.mergers.harmonics import Harmonics
from pci_jax.streams.layout import Layout
from studies import harmonics as study
from studies import merger_prior
from studies.mergers import merger_record
from tests.peers import START
from tests.sources.mergers.injections import peer_links

VALUES = {"chirp_mass": 6e5, "mass_ratio": 0.3, "spin_1": 0.2, "spin_2": -0.1, "distance_mpc": 2e4, "inclination": 1.1}
VALUES |= {"ecliptic_latitude": 0.4, "ecliptic_longitude": 2.0, "polarisation": 2.1, "phase": 4.0, "dipole": 0.002}


def chirp(parameters, frequencies):
    """Two harmonics of an inspiral, with a further parameter."""
    total, m = parameters["mass_1"] + parameters["mass_2"], np.array([[2], [3]])
    eta, angle = parameters["mass_1"] * parameters["mass_2"] / total**2, parameters["inclination"]
    v = (2 * np.pi * 4.9255e-6 * total * frequencies[None] / m) ** (1 / 3)
    series = 1 + parameters["dipole"] / v**2 + 6 * v**2 + (12 * parameters["spin_1"] + parameters["spin_2"] - 20) * v**3
    size = 4e-13 * (total / 1e6) ** 2 * eta**0.5 * v**-3.5 * jnp.exp(-((v / 0.5) ** 8)) / parameters["distance_mpc"]
    strain = (
        size
        * (v * jnp.sin(angle)) ** (m - 2)
        * jnp.exp(1j * m * (parameters["phase"] - 3 * series / (256 * eta * v**5)))
    )
    return strain * (1 + jnp.cos(angle) ** 2) / 2, -1j * jnp.cos(angle) * strain


@pytest.mark.slow
@pytest.mark.parametrize("wait", [-2e4, pytest.param(1e4, marks=pytest.mark.long)], ids=["inside", "after the end"])
def test_a_users_waveform_has_the_signal_of_a_merger_and_a_fast_one_near_it(wait):
    record, _ = merger_record(1, 86_400.0, 10.0, distance_mpc=1e12)
    point = model_delays(record, Layout(narrow=(1e-4, 0.015)), False, None, pci_jax.Model(glitches=False)).point
    merger, harmonics = (
        pci_jax.Merger(record.orbits, START, 86_400.0, chirp),
        Harmonics.of(chirp, {"dipole": Uniform(0, 0.004)}),
    )
    band, values = (
        HarmonicBand(point, merger, harmonics),
        jax.tree.map(np.float64, VALUES | {"time": START + 86_400 + wait}),
    )
    assert harmonics.orders.tolist() == [2, 3]
    if wait < 0:
        masses = harmonics.values(harmonics.point(values))
        theirs = band.seen(jax.jit(pci_jax.Merger.links)(merger, values | masses, band.signal_frequencies))
        assert np.linalg.norm(band.streams(values) - theirs) < 1e-3 * np.linalg.norm(theirs)

    reference = anchored(band, values, 100.0)
    # The amplitudes count in units of their noise, which is where their prior's spike is flattened.
    assert 0.5 < np.linalg.norm(reference.target.origin[7:11]) / np.linalg.norm(reference.streams) < 1.5
    offsets = np.array([[2e-3, 0.02, 2e-3, 1e-4, 1.0, 0.02, -0.02, *0.01 * reference.target.origin[7:11], 1e-5]])
    rows, moved, _ = reference.target.evaluated(offsets)
    for departure, own in zip(rows[0], moved[0], strict=True):
        exact = band.streams(reference.named(own)) - reference.streams
        assert np.linalg.norm(reference.basis.streams(departure) - exact) < 0.15 * np.linalg.norm(exact)


def test_the_polynomials_hold_over_a_wide_range_of_a_waveform_that_ends_and_has_a_ridge():
    def rough(parameters, frequencies):
        ridge = jnp.exp(3j * jnp.exp(-(((parameters["spin_1"] + 0.3) / 0.01) ** 2)))
        ended = frequencies * (parameters["mass_1"] + parameters["mass_2"]) < 1.1e4
        return tuple(part * ridge * ended[None] for part in chirp(parameters | {"dipole": 0.0}, frequencies))

    harmonics, frequencies = Harmonics.of(rough, {}), np.geomspace(1e-3, 6.4e-3, 40)
    origin = harmonics.point(VALUES)
    table = harmonics.table(origin[None], frequencies)
    shares = np.exp(-((np.log(frequencies / 2.2e-3) / 0.3) ** 2))
    nodes = Nodes(frequencies, np.zeros(40, int), table.phases[0, 0], shares / shares.sum())
    surrogate, root = Surrogate.fit(harmonics, nodes, origin, 0.3), intrinsic_covariance(harmonics, nodes, origin, 0.05)
    points = harmonics.allowed(np.random.default_rng(1).multivariate_normal(origin, root, 20))
    errors = []
    for point, exact in zip(points, nodes.strains(harmonics, points), strict=True):
        slow, phases, lag, turn = surrogate(point - origin)
        found = slow * np.exp(1j * (phases + 2 * np.pi * frequencies * lag - 2 * turn))
        errors.append(np.sqrt(nodes.shares @ np.abs(found - exact) ** 2 / (nodes.shares @ np.abs(exact) ** 2)))
    # Less than the points differ from the origin. Plain least squares are off by over a radian.
    assert np.quantile(errors, 0.8) < 0.05


def test_a_waveform_that_is_no_sum_of_harmonics_is_refused():
    with pytest.raises(pci_jax.InputError, match="needs the parameter 'dipole'"):
        Harmonics.of(chirp, {})
    with pytest.raises(pci_jax.InputError, match="rows each go as"):
        Harmonics.of(lambda *arguments: tuple(part.sum(0) for part in chirp(*arguments)), {"dipole": Uniform(0, 0.004)})
    with pytest.raises(pci_jax.InputError, match="prior for dipol, but the waveform does not depend"):
        Harmonics.of(chirp, dict.fromkeys(("dipole", "dipol"), Uniform(0, 0.004)))
    with pytest.raises(pci_jax.InputError, match="prior for distance, but the parameters are"):
        pci_jax.Mergers(priors={"distance": Uniform(0, 1e5)})
    with pytest.raises(pci_jax.InputError, match="lists no mergers"):
        pci_jax.Mergers(start=SimpleNamespace(summary={}))


def test_the_scan_finds_an_inspiral_that_merges_after_the_end_and_nothing_in_noise():
    """In closed form, at leading order."""
    duration, shapes, rng = 4e5, trial_shapes(4, 0.5), np.random.default_rng(0)
    etas, frequencies = (1 - shapes[:, :1] ** 2) / 4, np.arange(40, 2400) / duration
    leads = -5 / 256 / etas * (np.pi * GRID[None]) ** (-8 / 3)
    bank = Bank(shapes, np.tile(GRID ** (-7 / 6), (4, 1)), leads, (5e5, 3e6), duration)
    gain, chirp_time = (frequencies / (frequencies + 2e-3)) ** 3, 4.9255e-6 * 6e5
    times = 4.3e5 - 5 / 256 * chirp_time ** (-5 / 3) * (np.pi * frequencies) ** (-8 / 3)
    phases = -2 * np.pi * frequencies * 4.3e5 - 3 / 128 * (np.pi * chirp_time * frequencies) ** (-5 / 3)
    signal = gain * frequencies ** (-7 / 6) * (times > 0) * (times < duration) * np.exp(1j * phases)
    noise = rng.normal(size=(2, len(gain), 2)).view(complex)[..., 0] / 2**0.5
    (loudest, *_), threshold = scan(bank, frequencies, noise, gain, [(duration, np.inf)])
    assert 5 < loudest.snr < threshold < 9
    noise[0] += 20 / 2**0.5 * signal / np.linalg.norm(signal)
    (loudest, *_), _ = scan(bank, frequencies, noise, gain, [(duration, np.inf)])
    assert 15 < loudest.snr < 24 and abs(loudest.elapsed - 4.3e5) < 5e3


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.timeout(1800)
def test_the_command_lists_two_mergers_from_lalsuite_and_goes_on_from_them(tmp_path):
    record, first = merger_record(1, 172_800.0, 10.0, harmonics=True, time=START + 5e4)
    second = first | {"time": START + 1.8e5, "distance_mpc": 1e4, "ecliptic_longitude": 1.0}
    links = record.links + peer_links(record.orbits, second, START + np.arange(0, 172_800, 10.0))
    for name, size in (("early", 17_280 - 1000), ("late", 17_280)):
        pci_jax.write_measurement(
            tmp_path / f"{name}.h5", replace(record, links=links[:size], pseudoranges=record.pseudoranges[:size])
        )
        start = ["--start", str(tmp_path / "early")] * (name == "late")
        assert (
            main(["infer", str(tmp_path / f"{name}.h5"), "--source", "mergers", "--out", str(tmp_path / name), *start])
            == 0
        )
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        for entry, truth in zip(summary["mergers"], (first, second), strict=True):
            assert max(map(abs, study.errors(entry, truth).values())) < 4
        assert ["time_to_merger" in entry for entry in summary["mergers"]] == [False, True] and not summary["glitches"]


@pytest.mark.slow
@pytest.mark.long
def test_one_harmonic_alone_says_what_it_lacks():
    record, _ = merger_record(1, 86_400.0, 10.0, harmonics=True, distance_mpc=1e5)
    assert any("a harmonic that the waveform lacks" in words for words in pci_jax.prepare_merger(record).warnings)


@pytest.mark.slow
@pytest.mark.long
def test_like_masses_each_get_their_own_spin():
    """The climb alone ends at a mass ratio of 0.99, with the spins exchanged."""
    record, truth = merger_prior.injection(1018, harmonics=True)
    (part,) = pci_jax.prepare_fit(record, [pci_jax.Mergers()]).stepped.values()
    assert truth["mass_ratio"] > 0.95 and truth["spin_1"] - truth["spin_2"] > 0.7
    for name, error in (("mass_ratio", 0.025), ("spin_1", 0.1), ("spin_2", 0.1)):
        assert part.reference.values[name] == pytest.approx(truth[name], abs=error)
