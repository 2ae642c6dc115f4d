"""A P–P test of the fit behind `infer --source all --background`, on days that hold one of everything.

Its rules were fixed before it ran. Seeds count from 4,000, since lower ones serve to tune. The chains are short, since a rank
needs few draws, so every fit counts with the draws that it has, whatever its verdict. A fit fails if it is refused, or does not
list exactly one merger, one binary and one sampled glitch over SNR 10. A failure has the rank 0 in every parameter. The test
passes if the combined p is over 0.01.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpyro.distributions import Normal

import pci_jax
from pci_jax.blocks.galaxy.findings import SURE
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.simulation.calibration import assess, run_trial
from pci_jax.sources.binary import chirp_rate, physical_amplitudes
from pci_jax.sources.mergers.coordinates import with_masses
from pci_jax.terms.tilts import KINDS, PRIOR_SD
from studies import background, harmonics, merger_prior
from studies.calibration import draw_pp, print_ranks, trial_of
from studies.injections import Injection, generator, optimal_snrs
from studies.mergers import keplerian_orbits
from studies.runner import Row, collect, options, save_figure
from studies.transients import glitch_links, kick
from tests.peers import START
from tests.sources.mergers.injections import peer_links

DURATION, DT, GAP = merger_prior.DURATION, 10.0, 300.0
SAMPLER = pci_jax.Sampler(chains=2, warmup=30, draws=150, progress=False)
BINARY = ("f0", "ecliptic_latitude", "amplitude", "inclination")
FOREGROUND = {"level": Normal(0.0, 0.5), "shape": Normal(np.zeros(14), 0.3)}
CLOCKS = pci_jax.ClockErrors((0.0,) * 3, (0.0,) * 3, (0.0,) * 3)
"""They have their noise, but keep time, so that a signal can be added on their stamps."""
_SNRS = (40, 200)
"""Of the binary. The data fix that to 1, so the cut leaves the ranks uniform."""
_LEAST_STRAIN = 2e-22
"""No binary reaches the lower SNR from there."""
_LOUDEST = 3.0
"""The loudest readout over the stated one. The data fix that too. The prior reaches a hundred, which would hide the sources."""
_FIRST_SEED, _COUNT = 4000, 30


def _binary(rng: np.random.Generator, orbits: pci_jax.Orbits) -> pci_jax.Binary:
    """From the catalogue's prior for an isotropic sky. A day cannot measure fdot."""
    while True:
        scale, cosine = _LEAST_STRAIN * (1 + rng.pareto(1.2)), rng.uniform(-1, 1)
        hands = np.array([1 + cosine, 1 - cosine]) ** 4
        amplitudes = scale * np.sqrt(hands / hands.sum() / 2) * rng.normal(size=4).view(complex)
        f0, sky = rng.uniform(6e-3, 9e-3), (np.arcsin(rng.uniform(-1, 1)), rng.uniform(0, 2 * np.pi))
        binary = pci_jax.Binary(f0, chirp_rate(f0, 0.3), *sky, *map(float, physical_amplitudes(amplitudes)))
        if (
            _SNRS[0]
            < optimal_snrs([binary], np.full(6, 8.3), orbits._replace(t0=orbits.t0 - START), DURATION)[0]
            < _SNRS[1]
        ):
            return binary


def _noise(rng: np.random.Generator) -> tuple[list[pci_jax.NoiseComponent], Row]:
    while True:
        components, truth = background.drawn_noise(rng)
        if truth["noise_readout"].max() < _LOUDEST * background.STATED.readout:
            return components, truth


def injection(seed: int) -> Injection:
    """The merger is from LALSuite and lisagwresponse. The gap lies in the first quarter, and the kick and the merger after it."""
    rng, orbits, merger = generator(seed).spawn(1)[0], keplerian_orbits(DURATION), merger_prior.drawn(seed, True)
    (components, truth), binary = _noise(rng), _binary(rng, orbits)
    foreground = {name: rng.normal(prior.loc, prior.scale) for name, prior in FOREGROUND.items()}
    couplings, biases = rng.normal(0, PRIOR_SD, (4, 6)), rng.uniform(-600, 600, 6) / SPEED_OF_LIGHT
    gap = DT * round(DURATION * rng.uniform(0.1, 0.25) / DT)
    record = pci_jax.simulate(
        DURATION,
        DT,
        seed=seed,
        delays=orbits,
        binaries=[binary],
        noise=background.SILENT,
        t0=START,
        settings=pci_jax.Settings(gaps=((gap, gap + GAP),)),
        clocks=CLOCKS,
        couplings=couplings,
        ranging_biases=biases,
        components=[*components, pci_jax.Foreground(orbits, **foreground)],
    )
    times, delays = START + DT * np.arange(len(record.links)), pci_jax.true_delays(orbits, record)
    onset, size = START + DURATION * rng.uniform(0.3, 0.9), rng.choice([-1, 1]) * 10 ** rng.uniform(-19, -18)
    kicked = glitch_links("test mass", rng.integers(6), partial(kick, onset, rng.uniform(40, 100)), times, delays)
    links = record.links + size * kicked + peer_links(orbits, with_masses(merger) | {"harmonics": True}, times)
    truth |= {"ranging_biases": biases, "glitch_time": onset, "glitch_amplitude": size}
    truth |= {f"ttl_{kind}": row for kind, row in zip(KINDS, couplings, strict=True)}
    truth |= {f"merger_{name}": [merger[name]] for name in harmonics.RANKED}
    truth |= {name: getattr(binary, name) for name in BINARY}
    return replace(record, links=links, noise=background.STATED._replace(angle=record.noise.angle)), truth


def run(number: int) -> Row:
    """One injection's trial."""
    seed, row = _FIRST_SEED + number, {}

    def fit(record: pci_jax.Measurement) -> dict[str, np.ndarray]:
        blocks = [pci_jax.Mergers(), pci_jax.Binaries(galactic=False), pci_jax.Glitches()]
        components = [background.fitted_background(), pci_jax.Foreground(record.orbits, **FOREGROUND)]
        problem = pci_jax.prepare_fit(record, blocks, background.NOISE_BAND, components=components)
        result = pci_jax.sample(problem, seed=seed, sampler=SAMPLER)
        summary = row["summary"] = result.summary
        binaries = [k for k, entry in enumerate(summary["sources"]) if entry["snr"] > SURE]
        kicks = [
            k for k, entry in enumerate(own for own in summary["glitches"] if "pulse" in own) if entry["snr"] > SURE
        ]
        if (counts := (len(summary["mergers"]), len(binaries), len(kicks))) != (1, 1, 1):
            raise pci_jax.InputError("it lists {} mergers, {} binaries and {} glitches".format(*counts))
        places = dict.fromkeys(BINARY, binaries[0]) | dict.fromkeys(("glitch_time", "glitch_amplitude"), kicks[0])
        return result.draws | {name: result.draws[name][..., place] for name, place in places.items()}

    return {"trial": run_trial(injection, fit, seed)} | row


def main() -> None:
    arguments = options(__doc__, _COUNT)
    rows = collect(arguments.out / "everything", run, arguments.count)
    print_ranks(rows)
    found = [row["summary"]["diagnostics"] for row in rows if "summary" in row]
    print(f"{sum(each['divergences'] > 0 for each in found)} fits had a divergence")
    print(f"{sum(each['max_rhat'] > 1.1 for each in found)} fits had an R-hat over 1.1")
    figure = Figure((5.5, 5), layout="constrained")
    draw_pp(figure.add_subplot(), "everything", assess([trial_of(row) for row in rows]))
    save_figure(figure, arguments.out / "validation-everything.png")


if __name__ == "__main__":
    main()
