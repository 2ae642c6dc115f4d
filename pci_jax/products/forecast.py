"""What a mission would measure of a source, by the Fisher matrix and with no data."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pci_jax.blocks.binaries.templates import side_band
from pci_jax.blocks.noise.component import NoiseComponent, Parameters
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.instrument.links import NOMINAL_DELAY
from pci_jax.instrument.measurement import checked_number
from pci_jax.instrument.noise import NoiseLevels, link_psd
from pci_jax.instrument.orbits import Orbits, analytic_orbits
from pci_jax.linalg.precision import require_float64
from pci_jax.projection.mixing import null_basis
from pci_jax.sources.binary import Binary
from pci_jax.sources.galactic import NONLINEAR, GalacticBinary
from pci_jax.sources.source import Function, Source, as_source
from pci_jax.sources.spectrum import prepare_response

_MOST_BINS, _CHUNK = 2**22, 2**16
_TAILS = 1000
"""Bins beside a binary's own, which leave out 1e-4 of its power."""
_SEASONS, _NODES = 6, 200
_SINGULAR = 1e-13
_ARMS = NOMINAL_DELAY * np.array([0.997, 1.004, 0.999, 0.999, 1.004, 0.997])
"""Unequal like LISA's. With equal arms the basis would be undetermined at multiples of 120 mHz."""


class Forecast(NamedTuple):
    """What `forecast` returns."""

    snr: float
    """The optimal signal-to-noise ratio."""
    errors: dict[str, float]
    """Each free parameter's standard deviation. It is infinite if the signal does not fix the parameter."""
    covariance: np.ndarray
    """Of those parameters, in their order."""


def forecast(
    source: Binary | Source | Function,
    duration: float,
    parameters: Mapping[str, float] | None = None,
    band: tuple[float, float] | None = None,
    *,
    noise: NoiseLevels = NoiseLevels(),  # noqa: B008 (immutable)
    components: Sequence[NoiseComponent] = (),
    orbits: Orbits | None = None,
    t0: float = 0.0,
    delays: ArrayLike = _ARMS,
    fixed: Collection[str] = (),
) -> Forecast:
    """The SNR and the Fisher errors of a source in an unbroken record. They hold for a loud source, and ignore priors.

    Args:
        source: A `Binary`, a `Source`, or a JAX function as for `prepare_signal`.
        duration: The record's length, s.
        parameters: The source's, under the names of a fit's draws, its amplitudes included. A `Binary` needs none.
        band: The lowest and highest frequency, Hz. A `Binary` needs none, nor does a `GalacticBinary`.
        noise: The instrument's.
        components: Further noise, as for `simulate`. A `Foreground` counts with its mean over the record.
        orbits: For a `Binary`. By default `analytic_orbits`.
        t0: The record's first time stamp, s.
        delays: Six constants for the projection of the lasers, s.
        fixed: Names of the parameters that are known.
    """
    require_float64()
    duration = checked_number("duration", duration, "seconds", positive=True)
    if isinstance(source, Binary):
        parameters, source = source._asdict() | dict(parameters or {}), _as_source(source, duration, band, orbits, t0)
    if isinstance(source, GalacticBinary):
        if abs(float(source.response.duration) / duration - 1) > 1e-9:
            raise InputError(
                f"the binary's response is for {source.response.duration:g} s, but the duration is {duration:g} s"
            )
        frequencies = np.asarray(source.response.bins) / duration
    else:
        frequencies = _bins(band, duration) / duration
    values = {name: checked_number(name, value, "SI units") for name, value in (parameters or {}).items()}
    if not values or not set(fixed) <= values.keys():
        raise InputError(
            f"the parameters are {', '.join(values) or 'missing'} and those to hold {', '.join(fixed) or 'none'}, but all of "
            "the source's are needed, and only those can be held"
        )

    source = as_source(source)
    linear = {f"{name}_{part}" for name in source.amplitudes for part in ("real", "imag")}
    linear = set(Binary._fields) - set(NONLINEAR) if isinstance(source, GalacticBinary) else linear
    if missing := linear - values.keys():
        raise InputError(f"the parameters lack {', '.join(sorted(missing))}; a forecast needs the amplitudes too")
    coordinates = source.coordinates({name: value for name, value in values.items() if name not in linear})

    def links(values: dict[str, Array]) -> Array:
        own = {name: values[name] for name in coordinates.names}
        plain, templates = (method(own, jnp.asarray(frequencies)) for method in (source.links, source.templates))  # type: ignore[union-attr]
        total = jnp.zeros((len(frequencies), 6), complex) if plain is None else plain
        return total if templates is None else total + templates @ coordinates.locate_amplitudes(values)[0]

    along, free = (
        jax.jit(lambda point, step: jax.jvp(links, (point,), (step,))),
        [name for name in values if name not in fixed],
    )
    rows = _whitening(frequencies, np.asarray(delays, float), noise, components, t0 + duration * np.array([0, 1]))

    def white(moved: str | None) -> np.ndarray:
        signal, slope = along(values, {name: float(name == moved) for name in values})
        return np.einsum("fsl,fl->fs", rows, signal if moved is None else slope, order="C").ravel().view(float)

    vectors = np.array([white(name) for name in (None, *free)])
    if not np.isfinite(vectors).all():
        raise InputError(
            "the signal or its derivatives are not finite in this band; check the parameters, or narrow it"
        )
    products = 2 * vectors @ vectors.T
    covariance = _inverse(products[1:, 1:])
    return Forecast(
        float(products[0, 0] ** 0.5), dict(zip(free, np.sqrt(np.diag(covariance)).tolist(), strict=True)), covariance
    )


def _bins(band: tuple[float, float] | None, duration: float) -> np.ndarray:
    if band is None or not 0 < band[0] < band[1] < np.inf or not 1 <= (band[1] - band[0]) * duration <= _MOST_BINS:
        raise InputError(
            f"the band is {band}, but its lowest and highest frequency in Hz are needed, with 1 to {_MOST_BINS:,} bins "
            f"of {1 / duration:.3g} Hz between them"
        )
    return np.arange(np.ceil(band[0] * duration), np.floor(band[1] * duration) + 1)


def _as_source(binary: Binary, duration: float, band: Any, orbits: Orbits | None, t0: float) -> GalacticBinary:
    f0, chirp = checked_number("f0", binary.f0, "Hz", positive=True), abs(checked_number("fdot", binary.fdot, "Hz/s"))
    reach = side_band(f0, duration, chirp) + _TAILS / duration
    bins = _bins(band or (max(f0 - reach, 1 / duration), f0 + reach), duration)
    size, orbits = 16 * int(bins[-1]), orbits or analytic_orbits(t0, duration)
    return GalacticBinary(
        prepare_response(orbits, bins / duration, t0=t0, dt=duration / size, size=size, max_fdot=2 * chirp)
    )


def _whitening(
    frequencies: np.ndarray,
    delays: np.ndarray,
    noise: NoiseLevels,
    components: Sequence[NoiseComponent],
    span: np.ndarray,
) -> np.ndarray:
    """(bins, 3, 6). The components are smooth, so they are computed at some frequencies only."""
    nodes, further = np.geomspace(frequencies[0], frequencies[-1], _NODES), np.zeros((_NODES, 36), complex)
    for component in components:
        own, times = Parameters.of(component), np.interp((np.arange(_SEASONS) + 0.5) / _SEASONS, [0, 1], span)
        values = own.values(jnp.zeros(own.size))
        each = [component.spectrum(values, nodes, time, delays) for time in times[: 1 if component.steady else None]]
        further += np.mean(each, 0).reshape(_NODES, 36)
    parts = []
    for some in np.array_split(frequencies, 1 + len(frequencies) // _CHUNK):
        basis, psd = (
            np.asarray(setup_jit(null_basis)(some, delays)),
            np.asarray(setup_jit(link_psd)(some, delays, noise)),
        )
        if components:
            psd = psd + np.stack([np.interp(some, nodes, entry) for entry in further.T], 1).reshape(-1, 6, 6)
        parts.append(np.linalg.solve(np.linalg.cholesky(basis.conj().mT @ psd @ basis), basis.conj().mT))
    return np.concatenate(parts)


def _inverse(fisher: np.ndarray) -> np.ndarray:
    """With infinite variances for the parameters that have a part in a direction without information."""
    scale = np.where(np.diag(fisher) > 0, np.diag(fisher), 1) ** -0.5
    values, axes = np.linalg.eigh(fisher * np.outer(scale, scale))
    known = values > _SINGULAR
    covariance = (axes[:, known] / values[known]) @ axes[:, known].T * np.outer(scale, scale)
    open_ended = np.flatnonzero(np.linalg.norm(axes[:, ~known], axis=1) > 1e-5)
    covariance[open_ended, open_ended] = np.inf
    return covariance
