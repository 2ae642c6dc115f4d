"""The sky as noise: an isotropic background, and the foreground of the Galaxy's unresolved binaries."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import LogNormal, Normal

from pci_jax.blocks.noise.component import Gains, NoiseComponent, spline_basis
from pci_jax.errors import InputError
from pci_jax.instrument.orbits import Orbits
from pci_jax.sources.stochastic import galactic_response, isotropic_response

HUBBLE = 67.7e3 / 3.0856776e22
"""1/s."""
PIVOT = 3e-3
"""Hz."""
FOREGROUND_BAND = (1e-4, 1e-2)
"""Hz: that of its spline. It is zero above."""
_COEFFICIENTS = 14


def power_law(parameters: dict[str, Array], frequencies: Array) -> Array:
    """Ω(f)."""
    return parameters["omega"] * (frequencies / PIVOT) ** parameters["slope"]


class Background(NoiseComponent):
    """A `NoiseComponent`: an isotropic, unpolarised background of gravitational waves.

    Ω is its energy density per logarithm of frequency over the critical density, for H0 = 67.7 km/s/Mpc.

    Args:
        spectrum: A JAX function `(parameters, frequencies)` that returns Ω, in proportion to the parameter `omega`.
            By default that is Ω at 3 mHz, and Ω(f) is a power law with the exponent `slope`.
        **priors: A NumPyro distribution or a number for each parameter. By default `omega` is log-normal around 1e-11,
            with σ of two decades, and `slope` is normal around 0, with σ = 2.
    """

    def __init__(self, spectrum: Gains = power_law, **priors: Any) -> None:
        defaults = {"omega": LogNormal(np.log(1e-11), np.log(100.0), validate_args=False)}
        if spectrum is power_law:
            defaults["slope"] = Normal(0.0, 2.0)
            if unknown := priors.keys() - defaults.keys():
                raise InputError(
                    f"a power law has the parameters omega and slope, but not {', '.join(sorted(unknown))}"
                )
        super().__init__("background", _isotropic, spectrum, defaults | priors)


class Foreground(NoiseComponent):
    """A `NoiseComponent`: the Galaxy's unresolved binaries, whose power in the links turns with the year.

    Their strain's PSD is the curve of Karnesis et al. (2021) for a year of data, times exp(`level` + a cubic spline in
    log f with the coefficients `shape`). They come from an exponential disc and a Gaussian bulge.

    Args:
        orbits: They must cover the record.
        **priors: NumPyro distributions or numbers, in place of normal ones around 0. Those have σ = 3 for `level`, and
            σ = 1 for each of the 14 coefficients of `shape`.
    """

    def __init__(self, orbits: Orbits, **priors: Any) -> None:
        defaults: Mapping[str, Any] = {"level": Normal(0.0, 3.0), "shape": Normal(np.zeros(_COEFFICIENTS), 1.0)}
        if unknown := priors.keys() - defaults.keys():
            raise InputError(f"the foreground has the parameters level and shape, but not {', '.join(sorted(unknown))}")
        super().__init__(
            "foreground", partial(_galactic, orbits), _foreground_gain, {**defaults, **priors}, steady=False
        )


def confusion_psd(frequencies: np.ndarray) -> np.ndarray:
    """The one-sided PSD of the unresolved binaries' strain, after Karnesis et al. (2021), for a year of data."""
    f = np.minimum(frequencies, FOREGROUND_BAND[1])
    curve = 1.15e-44 * f ** (-7 / 3) * np.exp(-((f / 1.9e-3) ** 1.56)) * (1 + np.tanh((3.2e-3 - f) / 6.7e-4)) / 2
    # Fewer binaries are resolved in a shorter record, so the spline must have something to raise beyond the knee.
    return np.asarray((curve + 1e-46 * f ** (-7 / 3) * np.exp(-((f / 3e-3) ** 2))) * (frequencies < FOREGROUND_BAND[1]))


def _isotropic(frequencies: np.ndarray, _: float, delays: np.ndarray) -> np.ndarray:
    return isotropic_response(frequencies, delays) * (3 * HUBBLE**2 / (2 * np.pi**2 * frequencies**3))[:, None, None]


def _galactic(orbits: Orbits, frequencies: np.ndarray, time: float, _: np.ndarray) -> np.ndarray:
    patterns, psd = np.zeros((len(frequencies), 6, 6), complex), confusion_psd(frequencies)
    patterns[psd > 0] = galactic_response(frequencies[psd > 0], orbits, time) * psd[psd > 0, None, None]
    return patterns


def _foreground_gain(parameters: dict[str, Array], frequencies: Array) -> Array:
    shape = jnp.broadcast_to(parameters["shape"], _COEFFICIENTS)
    return jnp.exp(parameters["level"] + shape @ spline_basis(frequencies, np.array(FOREGROUND_BAND), _COEFFICIENTS))
