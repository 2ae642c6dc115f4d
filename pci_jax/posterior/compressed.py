"""The residual near the best delays, where the streams are linear in them. Its rows hold no laser noise."""

from typing import Protocol

from jaxtyping import Array, Complex, Float, Int

from pci_jax.linalg.pytree import pytree
from pci_jax.linalg.small import matvec
from pci_jax.posterior.operator import SignalOperator
from pci_jax.posterior.residual import ResidualRows, SignalRows, SourceSignal


class RowSignal(Protocol):
    """A pytree that puts a source into the rows of a `CompressedResidual`."""

    @property
    def on_bins(self) -> bool:
        """Whether it computes the source on the bins."""

    def rows(self, offsets: Array, amplitudes: Array | None) -> SignalRows:
        """At the coordinates' offsets, for amplitudes near the given ones."""


@pytree
class BandSignal:
    """Any source, on the narrow band's bins."""

    signal: SourceSignal
    operator: SignalOperator

    on_bins = True

    def rows(self, offsets: Array, amplitudes: Array | None) -> SignalRows:
        return self.signal.rows(self.operator, offsets, amplitudes)


@pytree
class CompressedResidual:
    """Stands in for `ExactResidual` within kilometres of the delays at which it was made."""

    rows: Complex[Array, "rows 3"]
    """At the reference delays, with the signal still in."""
    slopes: Complex[Array, "rows 3 delay_parameters"]
    subbands: Int[Array, " rows"]
    remainder: Complex[Array, "subbands 3 3"]
    signal: RowSignal | None = None
    amplitudes: Complex[Array, " amplitudes"] | None = None
    """The source's reference amplitudes."""

    exact = False

    @property
    def on_bins(self) -> bool:
        return self.signal is not None and self.signal.on_bins

    def at_delays(self, delay_offsets: Float[Array, "orders 6"]) -> Complex[Array, "rows 3"]:
        """The rows with the signal still in."""
        return self.rows + matvec(self.slopes, delay_offsets.reshape(1, -1))

    def __call__(self, delay_offsets: Float[Array, "orders 6"], offsets: Float[Array, " parameters"]) -> ResidualRows:
        rows = self.at_delays(delay_offsets)
        if self.signal is None:
            return ResidualRows(rows)
        return self.signal.rows(offsets, self.amplitudes).taken_from(rows, self.amplitudes)
