"""On which bins a user's source is evaluated, and whether it can be."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.errors import InputError
from pci_jax.posterior.residual import SourceSignal
from pci_jax.sources.coordinates import Coordinates
from pci_jax.sources.source import Source
from pci_jax.streams.band import Band


def placed_signals(source: Source, coordinates: Coordinates, band: Band) -> tuple[SourceSignal, SourceSignal]:
    """The source for the narrow band, and for the links, whose bins may reach further.

    Gaps scatter a signal into the band from beyond it, so the widest set of bins on which it holds serves the links. Many
    signals are infinite at 0 Hz, and one that is built on a `response` knows a single set, which then serves for both.
    """
    frequencies, first = np.asarray(band.links.frequencies), int(np.asarray(band.bins)[0])
    narrow, whole = (first, first + band.narrow), (0, len(frequencies))
    spans = dict.fromkeys([(int(frequencies[0] == 0), whole[1]), whole, narrow])
    faults = {span: _shape_fault(source, coordinates, frequencies[slice(*span)]) for span in spans}
    shaped = [span for span in spans if faults[span] is None]
    if not shaped:
        raise faults[narrow]  # type: ignore[misc]

    def placed(span: tuple[int, int], on: tuple[int, int]) -> SourceSignal:
        return SourceSignal(
            source, coordinates, jnp.asarray(frequencies[slice(*span)]), (span[0] - on[0], on[1] - span[1])
        )

    inner = placed(narrow if narrow in shaped else shaped[0], narrow)
    for finite, subject in zip(_finite(inner), ("the signal", "a derivative of the signal"), strict=True):
        if len(bad := frequencies[slice(*narrow)][~np.asarray(finite)]):
            raise InputError(
                f"{subject} is not finite at {bad[0]:.6g} Hz, and in {len(bad) - 1} more of the band's {band.narrow} bins, "
                "with the start's parameters; mend it there, or move the band or the start"
            )
    outers = (placed(span, whole) for span in shaped if span != narrow)
    if (outer := next((each for each in outers if np.all(_finite(each))), None)) is None and narrow not in shaped:
        raise InputError(
            "the signal is not finite on some of its own bins outside the band; give it the band's bins alone"
        )
    return inner, outer or placed(narrow, whole)


@jax.jit
def _finite(signal: SourceSignal) -> tuple[Array, Array]:
    """For each bin, at the start: whether the signal is finite, and whether its derivatives are."""
    start, amplitudes = jnp.zeros(len(signal.coordinates.names)), jnp.ones(len(signal.coordinates.amplitude_priors))
    links, slopes = jax.jvp(lambda offsets: signal.links(offsets, amplitudes), (start,), (jnp.ones_like(start),))
    return jnp.isfinite(links).all(1), jnp.isfinite(slopes).all(1)


def _shape_fault(source: Source, coordinates: Coordinates, frequencies: np.ndarray) -> Exception | None:
    """Why a source cannot be evaluated on some bins, if so."""

    def parts(offsets: Array, frequencies: Array) -> tuple[Array | None, Array | None]:
        values = coordinates.parameters(offsets)
        return source.links(values, frequencies), source.templates(values, frequencies)

    try:
        links, templates = jax.eval_shape(parts, np.zeros(len(coordinates.names)), frequencies)
    except (TypeError, ValueError) as error:
        return error
    shape, count = (len(frequencies), 6), len(coordinates.amplitude_priors)
    if (links is not None or not count) and getattr(links, "shape", None) != shape:
        return InputError(
            f"the signal has shape {getattr(links, 'shape', None)}, but {shape} is needed: one row per frequency"
        )
    if (found := getattr(templates, "shape", None)) != (needed := (*shape, count) if count else None):
        return InputError(
            f"the templates have shape {found}, but {needed} is needed: one row per frequency, and one template for each of "
            f"the source's {count} amplitudes"
        )
    return None
