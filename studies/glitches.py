"""How faint a glitch is found, how often noise gives one, and whether bursts are left alone.

Each record is six hours at 2 Hz, with the secondary noise of lisainstrument's defaults. Glitches are written into the
links from formulas in time, and bursts come from lisagwresponse. An SNR is the optimal one above 1 mHz.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.special

import pci_jax
from pci_jax.fit.delays import model_delays
from pci_jax.instrument.links import LINKS
from pci_jax.streams.layout import Layout
from studies import transients
from studies.runner import Row, collect, options, print_table
from studies.transients import kick, phase_jump
from tests.glitches.injections import burst_links
from tests.peers import START, write_orbits

DURATION, DT, SLOTS = 21_600.0, 0.5, 9
NOISE = pci_jax.NoiseLevels(
    6.35e-12, 0.0, test_mass=2.4e-15, test_mass_readout=1.42e-12, reference_readout=3.32e-12, backlink=3e-12
)
TIMES = START + DT * np.arange(round(DURATION / DT))
BURST_SNRS = (20, 50, 200, 2000)
_FOLDER = tempfile.TemporaryDirectory()


@cache
def geometry() -> tuple[Path, np.ndarray]:
    """An orbit file, and its delays at the middle of the record."""
    path = Path(_FOLDER.name) / "orbits.h5"
    return path, write_orbits(path, DURATION).compute_ltt(np.array([START + DURATION / 2]), np.array(LINKS, int))[0]


def noise_record(seed: int) -> pci_jax.Measurement:
    return pci_jax.simulate(DURATION, DT, seed=seed, delays=geometry()[1], noise=NOISE, t0=START)


def ranged(record: pci_jax.Measurement) -> pci_jax.DelayEstimate:
    return model_delays(record, Layout(), True, None, pci_jax.Model())


@cache
def _reference() -> tuple[pci_jax.DelayEstimate, Callable[..., Any]]:
    estimate = pci_jax.estimate_delays(noise_record(0))
    return estimate, jax.jit(type(estimate.band).signal_streams)


def scaled(links: np.ndarray, snr: float) -> np.ndarray:
    """The signal at that SNR."""
    estimate, streams = _reference()
    spectra = pci_jax.to_fourier(links, DT)[: len(estimate.band.links.frequencies)]
    return links * snr / np.sqrt(2 * np.sum(np.abs(streams(estimate.band, estimate.coefficients, spectra)) ** 2))


def glitch_links(kind: str, link: int, shape: transients.Shape) -> np.ndarray:
    return transients.glitch_links(kind, link, shape, TIMES, geometry()[1])


def slots(rng: np.random.Generator) -> np.ndarray:
    return START + DURATION * (np.arange(SLOTS) + rng.uniform(0.25, 0.75, SLOTS)) / SLOTS


def nearest(found: Sequence[Row], time: float, within: float) -> Row | None:
    return min(
        (each for each in found if abs(each["time"] - time) < within),
        key=lambda each: abs(each["time"] - time),
        default=None,
    )


def run_noise(seed: int) -> Row:
    return dict(ranged(noise_record(1000 + seed)).findings)


def run_glitches(seed: int, snrs: tuple[float, float]) -> Row:
    """Nine glitches, with SNRs that are uniform in the logarithm."""
    rng, record, injected = np.random.default_rng([seed, int(snrs[1])]), noise_record(seed), []
    links = record.links.copy()
    for time in slots(rng):
        kind, link = str(rng.choice(["test mass", "readout"])), int(rng.integers(6))
        shape = (
            partial(kick, time, 10 ** rng.uniform(0, 1.5)) if kind == "test mass" else partial(phase_jump, time, 1.0)
        )
        snr = np.exp(rng.uniform(*np.log(snrs)))
        links += rng.choice([-1, 1]) * scaled(glitch_links(kind, link, shape), snr)
        injected.append({"time": time, "kind": kind, "link": LINKS[link], "snr": snr})
    estimate = ranged(replace(record, links=links))
    return {"injected": injected, "floor": estimate.residual_to_floor, **estimate.findings}


def strain(form: str, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """h₊ + i h× at the times x from a burst's middle, s. Half of the bursts are linearly polarised."""
    frequency = 10 ** rng.uniform(np.log10(2e-3), -1)
    cycles, ellipticity = frequency * x, rng.choice([0, rng.uniform(-1, 1)])
    if form == "Gaussian":
        wave = np.exp(-((2 * np.pi * cycles) ** 2) / 2) + 0j
    elif form == "sine-Gaussian":
        wave = np.exp(-((2 * np.pi * cycles / rng.uniform(2, 12)) ** 2) + 2j * np.pi * (cycles + rng.random()))
    else:
        # The frequency rises as in an inspiral and then stays, while the amplitude falls as in a ringdown.
        rate = (1 + np.logaddexp(0, -2 * cycles)) ** (-3 / 8)
        phase = 2 * np.pi * np.cumsum(rate) * (cycles[1] - cycles[0])
        wave = rate ** (2 / 3) * scipy.special.expit(-2 * cycles) * np.exp(1j * phase - (x / 1500) ** 4)
    return (wave.real + 1j * ellipticity * wave.imag) * np.exp(2j * np.pi * rng.random())


def run_bursts(seed: int, snr: float) -> Row:
    """Three bursts of different forms, two hours apart."""
    rng, record, injected = np.random.default_rng([seed, int(snr)]), noise_record(seed), []
    links = record.links.copy()
    for form, time in zip(rng.permutation(["Gaussian", "sine-Gaussian", "chirp"]), slots(rng)[1::3], strict=True):
        near = np.abs(TIMES - time) < 2900
        x, burst = np.arange(-3600, 3600, DT), np.zeros_like(links)
        sky = np.arcsin(rng.uniform(-1, 1)), rng.uniform(0, 2 * np.pi)
        burst[near] = burst_links(geometry()[0], time + x, strain(form, rng, x), *sky, TIMES[near])
        links += scaled(burst * np.exp(-(((TIMES - time) / 2500) ** 16))[:, None], snr)
        injected.append({"time": time, "form": str(form)})
    return {"injected": injected, **ranged(replace(record, links=links)).findings}


def half_found(snrs: np.ndarray, found: np.ndarray) -> tuple[float, float]:
    """The middle of the best probit curve, and its standard error."""

    def cost(curve: np.ndarray) -> float:
        return -float(np.sum(scipy.special.log_ndtr(np.where(found, 1, -1) * (snrs - curve[0]) / curve[1])))

    best = scipy.optimize.minimize(cost, np.array([7.0, 1.5])).x
    step = np.array([0.05, 0])
    return best[0], step[0] / np.sqrt(cost(best + step) + cost(best - step) - 2 * cost(best))


def print_glitches(rows: Sequence[Row]) -> None:
    pairs = [(true, nearest(row["glitches"], true["time"], 300)) for row in rows for true in row["injected"]]
    table = []
    for kind in ("test mass", "readout"):
        for low, high in ((4, 6), (6, 8), (8, 12), (12, 100), (100, 1e6)):
            some = [(true, got) for true, got in pairs if true["kind"] == kind and low <= true["snr"] < high]
            found = [(true, got) for true, got in some if got is not None]
            arm = sum(got["kind"] == kind and set(got["link"]) == set(true["link"]) for true, got in found)
            right = sum(got["kind"] == kind and got["link"] == true["link"] for true, got in found)
            table.append([kind, f"{low:g}–{high:g}", len(some), len(found), arm, right])
        faint = np.array(
            [(true["snr"], got is not None) for true, got in pairs if true["kind"] == kind and true["snr"] < 12]
        )
        if len(faint):
            print(f"{kind}: half are found at SNR %.1f ± %.1f" % half_found(faint[:, 0], faint[:, 1] > 0))
    print_table(["kind", "SNR", "injected", "found", "right kind and arm", "right kind and link"], table)
    extra, floors = (
        sum(len(row["glitches"]) for row in rows) - sum(got is not None for _, got in pairs),
        [row["floor"] for row in rows],
    )
    print(f"{extra} more listed in {len(rows)} records; residual over floor {min(floors):.3f} to {max(floors):.3f}")


def main() -> None:
    arguments = options(__doc__, 12, ("noise", "glitches", "bursts"))
    out, count = arguments.out / "glitches", arguments.count
    if "glitches" in arguments.only:
        faint = collect(out / "faint", partial(run_glitches, snrs=(4, 12)), count)
        print_glitches(faint + collect(out / "loud", partial(run_glitches, snrs=(12, 1e5)), count // 2))
    if "bursts" in arguments.only:
        table = []
        for snr in BURST_SNRS:
            rows = collect(out / f"bursts-{snr}", partial(run_bursts, snr=snr), count // 2)
            taken = [
                true["form"] for row in rows for true in row["injected"] if nearest(row["glitches"], true["time"], 3000)
            ]
            table.append([snr, 3 * len(rows), len(taken), ", ".join(taken)])
        print_table(["SNR", "bursts", "taken for a glitch", "their forms"], table)
    if "noise" in arguments.only:
        rows = collect(out / "noise", run_noise, 10 * count)
        alarms, others = (sum(len(row.get(key, ())) for row in rows) for key in ("glitches", "other_transients"))
        print(f"{alarms} glitches and {others} other transients in {len(rows) * DURATION / 86_400:g} days of noise")


if __name__ == "__main__":
    main()
