"""A merger from LALSuite and lisagwresponse among binaries, in one fit."""

import json
from dataclasses import replace

import healpy
import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.blocks.galaxy.survey import Survey
from pci_jax.cli.main import main
from pci_jax.io.results import write_preview
from pci_jax.samplers.batching import start_chains, sweep_chains
from pci_jax.samplers.chains import chain_starts
from pci_jax.samplers.targets import target_of
from pci_jax.sources.mergers.phenomd import imr_phenom_d
from studies.mergers import CHECKED, merger_record
from tests.blocks import cases
from tests.peers import START
from tests.test_lowering import host_calls

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:(The sky position is unresolved|NOT CONVERGED. R-hat):pci_jax.FitWarning"),
]


MERGERS = pci_jax.Mergers(imr_phenom_d)


def crowded(seed, duration, count, **changes):
    """The binaries lie anywhere on the sky, from 4 to 9 mHz where the merger is loud too, with SNRs of 30 to 100."""
    (record, truth), rng = merger_record(seed, duration, 10.0, **changes), np.random.default_rng(seed)
    binaries = [
        pci_jax.Binary(f0, 3e-16, np.arcsin(sine), 3 * (1 + turn), 5e-19 / duration**0.5, np.arccos(cosine), 1.0, 2.0)
        for f0, (sine, turn, cosine) in zip(
            np.linspace(4e-3, 9e-3, count), rng.uniform(-0.9, 0.9, (count, 3)), strict=True
        )
    ]
    with_them, without = (
        pci_jax.simulate(duration, 10.0, seed=seed, delays=record.orbits, t0=START, binaries=each).links
        for each in (binaries, ())
    )
    return replace(record, links=record.links + (with_them - without)), truth, binaries


def assert_right(fit, truth, binaries):
    (merger,) = fit.summary["mergers"]
    pairs = [(merger[name], truth[name]) for name in (*CHECKED, "distance_mpc")]
    for source, binary in zip(fit.summary["sources"], binaries, strict=True):
        # In a day, a binary's modes on the sky lie far apart. A row whose chains disagree on them vouches only for f0.
        names = ("f0", "amplitude", "inclination", "ecliptic_latitude") if source["converged"] else ("f0",)
        pairs += [(source[name], getattr(binary, name)) for name in names]
    scores = [(entry["mean"] - value) / entry["sd"] for entry, value in pairs]
    print(
        np.round(scores, 1),
        fit.summary["diagnostics"],
        [round(each["snr"]) for each in (merger, *fit.summary["sources"])],
    )
    assert np.abs(scores).max() < 4 and merger["chirp_mass"]["sd"] < 0.01 * truth["chirp_mass"]
    assert fit.summary["diagnostics"]["residual_to_floor"] == pytest.approx(1, abs=0.1) and not fit.summary["glitches"]
    assert [words for words in fit.warnings if "unresolved" not in words and "R-hat" not in words] == []


def test_a_merger_two_binaries_and_the_noises_components_past_a_gap(tmp_path, monkeypatch):
    monkeypatch.setattr("pci_jax.blocks.mergers.part.PARTICLES", 1024)
    record, truth, binaries = crowded(1, 86_400.0, 2, gap=7200.0)
    problem = pci_jax.prepare_fit(record, [pci_jax.Binaries((3e-3, 0.01), galactic=False), MERGERS], components=[])
    fit = pci_jax.sample(problem, sampler=pci_jax.Sampler(chains=2, warmup=20, draws=180))
    assert_right(fit, truth, binaries)
    assert write_preview(tmp_path / "early.json", problem)
    early = json.loads((tmp_path / "early.json").read_text())
    assert early["mergers"][0]["best"] == fit.summary["mergers"][0]["best"]
    assert [each["best"]["f0"] for each in early["sources"]] == pytest.approx([each.f0 for each in binaries], abs=1e-5)
    for readout in fit.summary["noise"]["readout"].values():
        assert abs(readout["mean"] - record.noise.readout) < 4 * readout["sd"] < 2 * record.noise.readout
    assert {"delays", "merger 0", "binaries", "noise"} <= fit.summary["converged_blocks"].keys()
    written = {path.name for path in pci_jax.write_report(tmp_path, fit)}
    assert {"merger-sky.png", "sky.png", "waveform.png", "whole-sky.png"} <= written
    assert fit.to_datatree()["posterior"]["merger_time"].dims == ("chain", "draw", "merger")

    pci_jax.write_results(tmp_path, fit)
    chances = healpy.read_map(tmp_path / "merger-0-sky.fits")
    side, order = healpy.get_nside(chances), np.argsort(-chances)
    region = order[: np.searchsorted(np.cumsum(chances[order]), 0.9)]
    area = len(region) * healpy.nside2pixarea(side, degrees=True)
    assert area == pytest.approx(fit.summary["mergers"][0]["sky_area"], rel=0.4)
    ecliptic = np.pi / 2 - fit.draws["merger_ecliptic_latitude"].ravel(), fit.draws["merger_ecliptic_longitude"].ravel()
    assert np.isin(healpy.ang2pix(side, *healpy.Rotator(coord="EC")(*ecliptic)), region).mean() > 0.8


@pytest.mark.long
def test_an_interrupted_search_goes_on_to_the_same_problem(tmp_path, monkeypatch):
    record, rounds, one_round = crowded(1, 86_400.0, 2)[0], [], Survey._round
    blocks = [pci_jax.Binaries((3e-3, 0.01), galactic=False), MERGERS]
    checkpoint = pci_jax.CheckpointFile(tmp_path / "search.npz", {})

    def counted(*arguments, **options):
        rounds.append(None)
        if len(rounds) == stop:
            raise KeyboardInterrupt
        return one_round(*arguments, **options)

    monkeypatch.setattr(Survey, "_round", counted)
    stop = 0
    expected = pci_jax.prepare_fit(record, blocks)
    unbroken, stop = len(rounds), len(rounds) + 3
    with pytest.raises(KeyboardInterrupt):
        pci_jax.prepare_fit(record, blocks, checkpoint=checkpoint)
    monkeypatch.setattr("pci_jax.blocks.mergers.search.scan", lambda *_: pytest.fail("the mergers were sought again"))
    found = pci_jax.prepare_fit(record, blocks, checkpoint=checkpoint)
    assert len(rounds) == 2 * unbroken + 1
    for mine, theirs in zip(*(jax.tree.leaves(each.posterior) for each in (found, expected)), strict=True):
        np.testing.assert_array_equal(mine, theirs)


@pytest.mark.long
def test_a_merger_and_ten_binaries():
    record, truth, binaries = crowded(2, 864_000.0, 10)
    problem = pci_jax.prepare_fit(record, [pci_jax.Binaries(galactic=False), MERGERS])
    assert_right(pci_jax.sample(problem), truth, binaries)
    target = target_of(problem.posterior)
    chains = start_chains(target, *chain_starts(problem.posterior, 0, 2), 20, None)
    assert host_calls(lambda *arguments: sweep_chains(*arguments, 20, None), target, chains) == []


@pytest.mark.long
@pytest.mark.parametrize("covariance", ["regression", cases.sloped], ids=["regression", "own"])
def test_a_merger_under_noise_that_varies_from_bin_to_bin_on_a_mesh(covariance):
    record, truth, binaries = crowded(3, 86_400.0, 2)
    blocks, mesh = [pci_jax.Binaries((3e-3, 0.01), galactic=False), MERGERS], jax.make_mesh((1,), ("chains",))
    problem = pci_jax.prepare_fit(record, blocks, (2e-4, 0.02), model=pci_jax.Model(covariance=covariance))
    assert_right(
        pci_jax.sample(problem, sampler=pci_jax.Sampler(chains=2, warmup=20, draws=180, mesh=mesh)), truth, binaries
    )


@pytest.mark.long
def test_the_demo_of_everything(tmp_path):
    assert main(["demo", "--everything", "--out", str(tmp_path)]) == 0
    summary = pci_jax.read_results(tmp_path).summary
    (merger,) = summary["mergers"]
    assert abs(merger["mass_1"]["mean"] - 1.4e6) < 4 * merger["mass_1"]["sd"] < 2e5
    (kick,) = (entry["pulse"]["amplitude"] for entry in summary["glitches"] if entry["snr"] > 10)
    assert abs(kick["mean"] - 2e-19) < 4 * kick["sd"] < 5e-20
    assert all(summary["converged_blocks"].values())
    assert len(summary["sources"]) == 12 and (tmp_path / "whole-sky.png").exists()
