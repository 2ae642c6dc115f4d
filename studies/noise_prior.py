"""The prior of the study of unknown noise that holds a background."""

from dataclasses import replace

import numpy as np
from numpyro.distributions import LogNormal, Normal

import pci_jax
from pci_jax.blocks.noise.findings import quoted_levels
from pci_jax.blocks.noise.instrument import QUOTED_AT, SHAPE_SD, ShapePrior, instrument_noise, level_powers
from studies.injections import Injection, draw_delays, generator

NOISE_RECORD, NOISE_BAND = (4 * 86_400.0, 10.0), (2e-4, 2.2e-2)
STATED = pci_jax.NoiseLevels(readout=7e-12, acceleration=0.0, test_mass=2.4e-15)
BACKGROUND = {"omega": (np.log(3e-11), np.log(5)), "slope": (0.0, 0.7)}


def injection(seed: int) -> Injection:
    """Four days in which the twelve noises' ratios and spectra, and a background, come from the fit's priors.

    The fit's prior on an arm's level spans four decades. The draws have σ = 0.4 in its logarithm, where that prior is flat.
    """
    rng = generator(seed)
    noise = instrument_noise(STATED, NOISE_BAND, ShapePrior(SHAPE_SD, SHAPE_SD / rng.choice([1, 3, 10])), True)
    values = {name: rng.normal(prior.loc, prior.scale) for name, prior in noise.priors.items()}
    values["levels"][:, 0] = np.log([[STATED.readout], [STATED.test_mass]]) + rng.normal(0, 0.4, (2, 3))
    omega, slope = np.exp(rng.normal(*BACKGROUND["omega"])), rng.normal(*BACKGROUND["slope"])
    components = [replace(noise, priors=values), pci_jax.Background(omega=omega, slope=slope)]
    delays, silent = draw_delays(rng), pci_jax.NoiseLevels(readout=0.0, acceleration=0.0)
    record = pci_jax.simulate(*NOISE_RECORD, seed=seed, delays=delays, noise=silent, components=components)
    powers = np.asarray(level_powers(values, QUOTED_AT, NOISE_BAND))[0]
    levels = quoted_levels(np.array([powers[0, :, 0], powers[1, :, 1]]))
    truth = {"delays": delays, "background_omega": omega, "background_slope": slope}
    return replace(record, noise=STATED), truth | {f"noise_{kind}": values for kind, values in levels.items()}


def prepare(record: pci_jax.Measurement) -> pci_jax.Problem:
    """With the priors that the background is drawn from."""
    component = pci_jax.Background(omega=LogNormal(*BACKGROUND["omega"]), slope=Normal(*BACKGROUND["slope"]))
    return pci_jax.prepare_noise(record, [component], NOISE_BAND)
