"""The `Source` protocol, and a plain function as one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree, static, traceable
from pci_jax.sources.angles import circular_mean, nearest
from pci_jax.sources.coordinates import Coordinates, plain_coordinates

Function = Callable[[dict[str, Array], Array], Array]


class Source:
    """A gravitational-wave signal in the six links: `links` + `templates` × amplitudes.

    Subclass it, and define either method or both in JAX. All else is optional. `parameters` is a dictionary of
    scalars, with the names of the fit's start. `frequencies` are consecutive Fourier bins, in Hz. The signal is that of
    an unbroken record on the barycentre's clock, scaled like `to_fourier`.
    """

    amplitudes: Mapping[str, float] = {}
    """The complex amplitudes that multiply the `templates`, each with the rms modulus of its Gaussian prior. They are
    integrated out, and their draws are called NAME_real and NAME_imag."""
    bounded: Mapping[str, tuple[float, float]] = {}
    """Parameters that stay inside a range, where they are uniform by default. The sampler meets no edge."""
    periodic: Mapping[str, tuple[float, float]] = {}
    """Parameters that repeat after a range, where they are uniform by default. The sampler meets no seam."""
    units: Mapping[str, str] = {}
    """Units by name, for the result's file."""

    def links(
        self, parameters: dict[str, Array], frequencies: Float[Array, " bins"]
    ) -> Complex[Array, "bins 6"] | None:
        """The part of the signal that no amplitude multiplies."""
        return None

    def templates(
        self, parameters: dict[str, Array], frequencies: Float[Array, " bins"]
    ) -> Complex[Array, "bins 6 amplitudes"] | None:
        """The signal for a unit of each of the `amplitudes`."""
        return None

    def retimed(self, draws: dict[str, Any], offset: Any, rate: Any, drift: Any) -> dict[str, Any]:
        """Draws that were fitted on the record's time t, for a true time t + offset + rate s + drift s²/2, s = t − t0.

        A fit calls this with draws of its clock's error, all NumPy arrays of one shape. By default nothing changes.
        """
        return draws

    def on_branch(self, values: dict[str, Any], like: Mapping[str, np.ndarray] | None = None) -> dict[str, Any]:
        """The same signals as `values`, with what is periodic nearest to the mean of the draws `like`, or its own."""
        shifted = dict(values)
        for name, (low, high) in self.periodic.items():
            if name in values:
                centre = low + circular_mean(values[name] - low, high - low) if like is None else like[name].mean()
                shifted[name] = nearest(values[name], centre, high - low)
        return shifted

    def coordinates(self, start: Mapping[str, float]) -> Coordinates:
        """The coordinates in which a fit moves, with their origin at `start`."""
        return plain_coordinates(start, self.bounded, self.periodic, self.amplitudes)


@pytree
class FunctionSource(Source):
    """A JAX function `(parameters, frequencies) -> (bins, 6)`."""

    function: Function = static()

    def links(self, parameters: dict[str, Array], frequencies: Array) -> Any:
        return self.function(parameters, frequencies)


def as_source(signal: Any) -> Any:
    """A user's source or function, as a pytree that acts as a `Source`."""
    if isinstance(signal, Source):
        return traceable(signal)
    if not callable(signal) or isinstance(signal, type):
        raise InputError(
            f"the signal is {signal!r}, but an instance of a subclass of pci_jax.Source is needed, or a JAX function "
            "of (parameters, frequencies)"
        )
    return FunctionSource(signal)
