"""IMRPhenomXHM, from the optional package ripplegw, with each harmonic on its own."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.sources.mergers.phenomd import ripple, ripple_arguments

MODES = (2, 2), (2, 1), (3, 3), (3, 2), (4, 4)
_VIEWS = 0.4, 1.2, 2.4
"""Inclinations. ripplegw returns the sum of the harmonics, and both polarisations of three sums tell them apart."""


def imr_phenom_xhm(
    parameters: Mapping[str, Array], frequencies: Float[Array, " bins"]
) -> tuple[Complex[Array, "5 bins"], Complex[Array, "5 bins"]]:
    """The default waveform of `Mergers`: h+ and h×, in 1/Hz, of the harmonics (2, 2), (2, 1), (3, 3), (3, 2) and (4, 4).

    JAX takes about three minutes to trace and compile it, for each shape.

    Args:
        parameters: `mass_1`, `mass_2`, `spin_1`, `spin_2`, `distance_mpc`, `inclination` and `phase`, with
            `mass_1 >= mass_2`.
        frequencies: (bins,) Hz.
    """
    values, reference = ripple_arguments(parameters)
    model = ripple().waveform("IMRPhenomXHM", f_ref=reference)

    @jax.jit
    def seen(inclination: Array | float) -> tuple[Array, Array]:
        strains = model(frequencies, values | {"iota": inclination, "phase_c": 0.0})
        return strains["p"], strains["c"]

    # XLA finds what three calls share, and computes it once. Under `vmap`, or if the sums were stacked, it would for each sum.
    with jax.numpy_rank_promotion("allow"):
        sums = [own for inclination in _VIEWS for own in seen(inclination)]
    unmixing = np.linalg.pinv(np.concatenate([_patterns(inclination, 0.0, np) for inclination in _VIEWS]))
    modes: Any = sum(column[:, None] * own[None] for column, own in zip(unmixing.T, sums, strict=True))
    plus, cross = _patterns(parameters["inclination"], parameters["phase"], jnp)[..., None] * modes[None]
    return plus, cross


def _patterns(inclination: Any, phase: Any, xp: Any) -> Any:
    """(2, modes): the polarisations of each harmonic, up to a constant for each."""
    own, mirrored = (
        xp.stack([sign**ell * _wigner(ell, sign * m, inclination, xp) * xp.exp(1j * m * phase) for ell, m in MODES])
        for sign in (1, -1)
    )
    return xp.stack([own + mirrored, -1j * (own - mirrored)])


def _wigner(ell: int, m: int, angle: Any, xp: Any) -> Any:
    """The spherical harmonic of spin −2 at an azimuth of 0, without the factor that m and −m share."""
    cos, sin = xp.cos(angle / 2), xp.sin(angle / 2)
    return sum(
        (-1) ** k
        * cos ** (2 * ell + m - 2 - 2 * k)
        * sin ** (2 * k + 2 - m)
        / math.prod(map(math.factorial, (ell + m - k, ell - 2 - k, k, k + 2 - m)))
        for k in range(max(0, m - 2), min(ell + m, ell - 2) + 1)
    )
