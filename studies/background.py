"""A P–P test of `prepare_noise` on unknown noise that holds a background.

The chains are short, since a rank needs few draws. So every fit counts with the draws that it has, whatever its verdict.
"""

from dataclasses import replace

import numpy as np
from numpyro.distributions import LogNormal, Normal

import pci_jax
from pci_jax.blocks.noise.findings import quoted_levels
from pci_jax.blocks.noise.instrument import QUOTED_AT, SHAPE_SD, ShapePrior, instrument_noise, level_powers
from pci_jax.simulation.calibration import run_trial
from studies.calibration import print_ranks
from studies.injections import Injection, draw_delays, generator
from studies.runner import Row, collect, options

NOISE_RECORD, NOISE_BAND = (4 * 86_400.0, 10.0), (2e-4, 2.2e-2)
STATED = pci_jax.NoiseLevels(readout=7e-12, acceleration=0.0, test_mass=2.4e-15)
SILENT = pci_jax.NoiseLevels(readout=0.0, acceleration=0.0)
SAMPLER = pci_jax.Sampler(chains=2, warmup=50, draws=150)
BACKGROUND = {"omega": (np.log(3e-11), np.log(5)), "slope": (0.0, 0.7)}


def drawn_noise(rng: np.random.Generator) -> tuple[list[pci_jax.NoiseComponent], Row]:
    """The twelve noises and a background from the fit's priors, and their true values."""
    noise = instrument_noise(STATED, NOISE_BAND, ShapePrior(SHAPE_SD, SHAPE_SD / rng.choice([1, 3, 10])), True)
    values = {name: rng.normal(prior.loc, prior.scale) for name, prior in noise.priors.items()}
    omega, slope = np.exp(rng.normal(*BACKGROUND["omega"])), rng.normal(*BACKGROUND["slope"])
    powers = np.asarray(level_powers(values, QUOTED_AT, NOISE_BAND))[0]
    levels = quoted_levels(np.array([powers[0, :, 0], powers[1, :, 1]]))
    truth = {"background_omega": omega, "background_slope": slope} | {
        f"noise_{kind}": own for kind, own in levels.items()
    }
    return [replace(noise, priors=values), pci_jax.Background(omega=omega, slope=slope)], truth


def fitted_background() -> pci_jax.Background:
    """With the priors that it is drawn from."""
    return pci_jax.Background(omega=LogNormal(*BACKGROUND["omega"]), slope=Normal(*BACKGROUND["slope"]))


def injection(seed: int) -> Injection:
    """Four days of such noise."""
    rng = generator(seed)
    (components, truth), delays = drawn_noise(rng), draw_delays(rng)
    record = pci_jax.simulate(*NOISE_RECORD, seed=seed, delays=delays, noise=SILENT, components=components)
    return replace(record, noise=STATED), {"delays": delays} | truth


def run(seed: int) -> Row:
    """One injection's trial."""
    row = {}

    def fit(record: pci_jax.Measurement) -> dict[str, np.ndarray]:
        problem = pci_jax.prepare_noise(record, [fitted_background()], NOISE_BAND)
        result = pci_jax.sample(problem, seed=seed, sampler=SAMPLER)
        row["summary"] = result.summary
        return result.draws

    return {"trial": run_trial(injection, fit, seed)} | row


def main() -> None:
    arguments = options(__doc__, 200)
    rows = collect(arguments.out / "background", run, arguments.count)
    print_ranks(rows)
    found = [row["summary"]["diagnostics"] for row in rows if "summary" in row]
    print(f"{sum(each['divergences'] > 0 for each in found)} fits had a divergence")
    print(f"{sum(each['whiteness_p'] < 0.01 for each in found)} fits had a whiteness_p under 0.01")


if __name__ == "__main__":
    main()
