"""IMRPhenomD, from the optional package ripplegw."""

import functools
import importlib.metadata
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from pci_jax.errors import InputError

SOLAR_TIME = 4.925490947641267e-6
"""G M☉ / c³, s."""
_REFERENCE = 0.01
"""The frequency at which `phase` holds, times the total mass in seconds."""
_LEAST_ASYMMETRY = 1e-6


@functools.cache
def ripple() -> ModuleType:
    """The package, imported without its effect on JAX's settings."""
    before = jax.config.values["jax_enable_x64"]
    try:
        # It builds its tables as it is imported, which may be inside jit or without 64-bit mode.
        with jax.ensure_compile_time_eval(), jax.enable_x64(True), _without_rounded_copy():
            import ripplegw
    except ImportError as error:
        raise InputError(
            f'a merger\'s waveform comes from ripplegw, which cannot be imported ({error}); pip install "pci-jax[mergers]"'
        ) from error
    finally:
        jax.config.update("jax_enable_x64", before)
    return ripplegw


@contextmanager
def _without_rounded_copy() -> Iterator[None]:
    """Hide a ripplegw that was imported without 64-bit mode, whose tables are float32, so that the block gets its own."""

    def loaded() -> dict[str, ModuleType]:
        return {name: module for name, module in sys.modules.copy().items() if name.split(".")[0] == "ripplegw"}

    theirs = loaded()
    values = (value for module in theirs.values() if module for value in vars(module).values())
    if not any(isinstance(value, jax.Array) and value.dtype == jnp.float32 for value in values):
        yield
        return
    for name in theirs:
        del sys.modules[name]
    try:
        yield
    finally:
        for name in loaded():
            del sys.modules[name]
        sys.modules.update(theirs)


def imr_phenom_d(
    parameters: Mapping[str, Array], frequencies: Float[Array, " bins"]
) -> tuple[Complex[Array, " bins"], Complex[Array, " bins"]]:
    """h+ and h×, in 1/Hz, of mass_1, mass_2, spin_1, spin_2, distance_mpc, inclination and phase. Either may be heavier."""
    values, reference = ripple_arguments(parameters)
    model = ripple().waveform("IMRPhenomD", f_ref=reference)
    # It rounds its cut-off to the spacing of the first two frequencies, which need not be that of the others.
    strains = model(jnp.concatenate([jnp.array([1e-3, 1e-3 + 1e-12]), frequencies]), values)
    return strains["p"][2:], strains["c"][2:]


def ripple_arguments(parameters: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
    """A merger's parameters under ripplegw's names, and the frequency at which its phase holds."""
    total = parameters["mass_1"] + parameters["mass_2"]
    asymmetry = (parameters["mass_1"] - parameters["mass_2"]) / total
    ordered = asymmetry >= 0
    asymmetry = jnp.where(ordered, asymmetry, -asymmetry)
    # ripplegw takes the root of 1 − 4η, whose slope is infinite at equal masses. This moves the value, not the slope.
    asymmetry += jax.lax.stop_gradient(jnp.maximum(_LEAST_ASYMMETRY - asymmetry, 0))
    eta = (1 - asymmetry**2) / 4
    values = {
        "M_c": total * eta**0.6,
        "eta": eta,
        "s1_z": jnp.where(ordered, parameters["spin_1"], parameters["spin_2"]),
        "s2_z": jnp.where(ordered, parameters["spin_2"], parameters["spin_1"]),
        "d_L": parameters["distance_mpc"],
        "phase_c": parameters["phase"],
        "iota": parameters["inclination"],
    }
    return values, _REFERENCE / (total * SOLAR_TIME)


def ripple_version() -> str:
    """Without importing it, if it is installed as usual."""
    try:
        return importlib.metadata.version("ripplegw")
    except importlib.metadata.PackageNotFoundError:
        return str(ripple().__file__)
