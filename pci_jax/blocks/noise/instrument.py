"""The six readouts and the six test masses, each with a level and a smooth spectrum.

The data fix the sum of an arm's two noises far better than their ratio. So the parameters are the logarithms of their
rms and of their ratio, in which the posterior is nearly Gaussian. They have the axes (kind, rms or ratio, arm).

The six of a kind are built alike, so their spectra share one spline, and each has another of its own.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Normal

from pci_jax.blocks.noise.component import NoiseComponent, spline_basis
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.links import REVERSE
from pci_jax.instrument.noise import NoiseLevels, acceleration_psd, link_psd, readout_psd

KINDS = ("readout", "test_mass")
REQUIRED = np.array([15e-12, 3e-15])
"""LISA's requirements on the whole optical path of a link and on a test mass."""
QUOTED_AT = np.array([20e-3, 1e-3])
"""Hz."""
SHAPE_SD = 0.3
_COEFFICIENTS = 10
_LEVEL_SD = np.array([np.log(3), 1.0])
"""Of the logarithms of an arm's rms around the requirement, and of its ratio.

A prior that gave much weight to test masses a hundred times better than required would let a background take their place.
"""


class ShapePrior(NamedTuple):
    """σ of the splines' coefficients, in ln ASD."""

    common: float
    own: float


def instrument_noise(
    stated: NoiseLevels, band: tuple[float, float], shape_sd: ShapePrior, shared: bool, epochs: np.ndarray | int = 0
) -> NoiseComponent:
    """The component for a record that states some noise, of which it takes only the shapes.

    A test mass is `shared` by both links of its arm, except in the paper's model. `epochs` numbers the times that have the
    same levels, with 0 for those that are reported.
    """
    levels = np.zeros((2, 2, 3))
    levels[:, 0] = np.log(REQUIRED)[:, None]
    # Two independent splines of that width have such a mean and such a difference.
    widths = shape_sd.own * np.array([0.5, 2.0])[:, None, None] ** 0.5
    shapes = np.zeros((2, 2, 3, _COEFFICIENTS))
    priors = {
        "levels": _normal(levels, _LEVEL_SD[:, None]),
        "shapes": _normal(shapes, widths),
        "common": _normal(shapes[:, 0, 0], shape_sd.common),
    }
    if changes := int(np.max(epochs)):
        priors["changes"] = _normal(np.zeros((changes, 2, 2, 3)), 1.0)
    gains = Partial(_gains, np.asarray(band), np.asarray(epochs))
    return NoiseComponent("noise", partial(_patterns, stated, shared), gains, priors)


def held_noise(stated: NoiseLevels) -> NoiseComponent:
    """The other interferometers, the backlinks and the clocks' tones. The data cannot tell those from the readouts."""
    rest = stated._replace(readout=0.0, acceleration=0.0, test_mass=0.0)
    return NoiseComponent("held", lambda f, _, delays: setup_jit(link_psd)(f, delays, rest), _unit_gain)


def level_powers(
    parameters: dict[str, Array], frequencies: Array, band: ArrayLike
) -> Float[Array, "epochs kinds 6 bins"]:
    """The squares of the levels, as `NoiseLevels` means them, at which each noise would have its spectrum there."""
    shapes = jnp.asarray(parameters["shapes"]).at[:, 0].add(parameters["common"][:, None])
    logs = parameters["levels"][..., None] + shapes @ spline_basis(frequencies, band, _COEFFICIENTS)
    changes = jnp.concatenate([jnp.zeros((1, 2, 2, 3)), parameters.get("changes", jnp.zeros((0, 2, 2, 3)))])
    logs = logs[None] + changes[..., None]
    total, share = 2 * jnp.exp(2 * logs[:, :, 0]), jax.nn.sigmoid(2 * logs[:, :, 1])
    return jnp.concatenate([total * share, (total * (1 - share))[:, :, ::-1]], 2)


def unit_spectra(frequencies: np.ndarray, stated: NoiseLevels) -> Float[np.ndarray, "kinds bins"]:
    """The PSDs of fractional frequency that a readout and a test mass of level 1 give a link."""
    return np.asarray(setup_jit(_unit_spectra)(frequencies, stated))


def _unit_spectra(frequencies: Array, stated: NoiseLevels) -> Array:
    return jnp.stack(
        [
            readout_psd(frequencies, 1.0, stated.step, stated.readout_knee),
            acceleration_psd(frequencies, 1.0, stated.step, stated.acceleration_knees),
        ]
    )


def _patterns(stated: NoiseLevels, shared: bool, frequencies: np.ndarray, _: float, delays: np.ndarray) -> np.ndarray:
    paths = np.tile(np.eye(6, dtype=complex)[:, None], (2, 1, len(frequencies), 1))
    paths[1, range(6), :, REVERSE] = shared * np.exp(-2j * np.pi * np.outer(delays[list(REVERSE)], frequencies))
    paths *= np.sqrt(unit_spectra(frequencies, stated))[:, None, :, None]
    return (paths[..., :, None] * paths[..., None, :].conj()).reshape(12, -1, 6, 6)


def _gains(band: Array, epochs: Array, parameters: dict[str, Array], frequencies: Array) -> Array:
    powers = level_powers(parameters, frequencies, band).reshape(-1, 12, len(frequencies))
    return powers[0] if len(powers) == 1 else powers[epochs].swapaxes(0, 1)


def _unit_gain(_: dict[str, Array], frequencies: Array) -> Array:
    return jnp.ones_like(frequencies)


def _normal(mean: np.ndarray, sd: ArrayLike) -> Normal:
    return Normal(mean, np.broadcast_to(sd, mean.shape), validate_args=False)  # type: ignore[arg-type]
