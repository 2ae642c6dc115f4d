"""The streams less a signal, as a function of the offsets of the delays and of a source's coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matvec
from pci_jax.sources.coordinates import Coordinates
from pci_jax.sources.source import Source


class ResidualRows(NamedTuple):
    """Rows whose scatter, subband by subband, is that of the eigenstreams less the signal."""

    rows: Complex[Array, "rows 3"]
    templates: Complex[Array, "source_rows 3 amplitudes"] | None = None
    """What a unit more of each of the source's amplitudes takes from the first rows."""
    amplitudes: Complex[Array, " amplitudes"] | float = 0.0
    """Those that are already taken out."""

    def less(self, signal: Complex[Array, "source_rows 3"] | None) -> "ResidualRows":
        """The residual with a signal taken from its first rows."""
        if signal is None:
            return self
        whole = len(signal) == len(self.rows)
        return self._replace(rows=self.rows - signal if whole else self.rows.at[: len(signal)].add(-signal))

    def at(self, amplitudes: Complex[Array, " amplitudes"] | None) -> "ResidualRows":
        """The residual for other amplitudes. Without any, nothing changes."""
        if self.templates is None or amplitudes is None:
            return self
        return self.less(matvec(self.templates, (amplitudes - self.amplitudes)[None]))._replace(amplitudes=amplitudes)


class SignalRows(NamedTuple):
    """A source in the first rows of a residual."""

    fixed: Complex[Array, "source_rows 3"] | None
    templates: Complex[Array, "source_rows 3 amplitudes"] | None

    def taken_from(self, rows: Complex[Array, "rows 3"], amplitudes: Array | None) -> ResidualRows:
        """The residual at some amplitudes."""
        return ResidualRows(rows, self.templates).less(self.fixed).at(amplitudes)


class Residuals(Protocol):
    """A pytree that gives the `ResidualRows` at any offsets."""

    @property
    def subbands(self) -> Int[Array, " rows"]:
        """The subband of each row."""

    @property
    def remainder(self) -> Complex[Array, "subbands 3 3"]:
        """Scatter that the rows leave out, and that no parameter changes."""

    @property
    def exact(self) -> bool:
        """Whether every bin is computed afresh from the record."""

    @property
    def on_bins(self) -> bool:
        """Whether the work grows with the bins. If it does not, the rows are few, and fit into float32."""

    def __call__(
        self, delay_offsets: Float[Array, "orders 6"], offsets: Float[Array, " parameters"]
    ) -> ResidualRows: ...


@pytree
class SourceSignal:
    """A source as a function of its coordinates' offsets, on the bins that a map to the streams takes."""

    source: Source
    coordinates: Coordinates
    frequencies: Float[Array, " bins"]
    """On which the source is evaluated."""
    padding: tuple[int, int] = static(default=(0, 0))
    """Bins to add below and above those, or to drop if negative."""

    def links(self, offsets: Array, amplitudes: Array | None) -> Complex[Array, "placed 6"]:
        """The whole signal."""
        links, templates = self._parts(offsets)
        if templates is None:
            return self.placed(links)
        return self.placed(matvec(templates, jnp.asarray(amplitudes)[None]) + (0 if links is None else links))

    def rows(self, project: Callable[[Array], Array], offsets: Array, amplitudes: Array | None) -> SignalRows:
        """The source through `project`, a map from links to rows, for amplitudes near the given ones."""
        links, templates = self._parts(offsets)
        if templates is not None and amplitudes is not None:
            # Gaps and real coefficients treat a signal and i times it a little differently, so the phases go in first.
            phases = jnp.exp(1j * jnp.angle(amplitudes))
            # The transposes cancel those of the source and of the operator, which both keep the bins on the last axis.
            each = jax.vmap(lambda links: project(self.placed(links.T)).T)(templates.T * phases[:, None, None])
            templates = (each * phases.conj()[:, None, None]).T
        return SignalRows(None if links is None else project(self.placed(links)), templates)

    def _parts(self, offsets: Array) -> tuple[Any, Any]:
        values = self.coordinates.parameters(offsets)
        links, templates = self.source.links(values, self.frequencies), self.source.templates(values, self.frequencies)
        return links, None if templates is None else (
            templates.T * self.coordinates.amplitude_units(offsets)[:, None, None]
        ).T

    def placed(self, links: Array) -> Array:
        """From `frequencies` to the bins of the map."""
        return jax.lax.pad(jnp.asarray(links, complex), 0j, [(*self.padding, 0), (0, 0, 0)])
