"""Link data as a function of the delays, in the two forms that the eigenstreams are built from.

Both give Fourier data that obey the periodic model y = M(τ̄) p + n, up to edge terms, for delays τ̄ that they name.
`delays` is the (order + 1, 6) array of `pci_jax.instrument.course`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.course import excursion_and_rate
from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import EMITTER, LinkSet
from pci_jax.instrument.measurement import Measurement
from pci_jax.linalg.fused import cis_pi, materialise
from pci_jax.linalg.pytree import pytree, static
from pci_jax.projection.mixing import fit_lasers
from pci_jax.streams.inpainter import Amounts, Inpainter


@pytree
class PlainLinks:
    """An unbroken record with constant delays, on a band narrow enough for its edge terms to be polynomials."""

    frequencies: Float[Array, " bins"]
    direct: Complex[Array, "bins 6"]
    delayed: Complex[Array, "bins 6"]

    def basis_delays(self, delays: Array) -> Float[Array, " 6"]:
        """τ̄."""
        return delays[0]

    def data(self, delays: Array) -> Complex[Array, "bins 6"]:
        """The η variables."""
        return self.direct + delay_phasors(self.frequencies, delays[0]) * self.delayed

    def recorded(self, delays: Array, signal: Complex[Array, "bins 6"]) -> Complex[Array, "bins 6"]:
        """What `data` holds of a signal."""
        return signal


class Estimates(NamedTuple):
    """What one iteration hands to the next."""

    lasers: Complex[Array, "3 bins"]
    inpainting: Complex[Array, "6 bins"]
    amounts: Amounts


@setup_jit
def no_estimates(inpainter: Inpainter) -> Estimates:
    """The state before the first iteration."""
    bins = len(inpainter.integrator)
    return Estimates(jnp.zeros((3, bins), complex), jnp.zeros((6, bins), complex), inpainter.empty())


@pytree
class InpaintedLinks:
    """Any record, from 0 Hz up: the delays may vary in time, and samples may be missing.

    One iteration subtracts what the lasers' estimate p̂ contributes beyond the fixed delays τ̄, (M(τ(t)) − M(τ̄)) p̂, inpaints
    the holes by least squares, and estimates p̂ anew. Each iteration shrinks the error by the ratio of the delays'
    excursion to the differences between the arms, and the last one's result is kept as the next one's start.

    Bins and times lie on the last axis inside, where XLA's FFT wants them.
    """

    frequencies: Float[Array, " bins"]
    direct: Complex[Array, "bins 6"]
    delayed: Complex[Array, "6 bins"]
    fixed_delays: Float[Array, " 6"]
    phasors: Complex[Array, "6 bins"]
    """D(τ̄)."""
    trend: tuple[Float[Array, "6 times"], Float[Array, "6 times"]] | None
    """Excursion and rate of the delays' fixed trend, on a grid just fine enough for the bins. None if constant."""
    ridge: Float[Array, " bins"]
    """Of the lasers' least-squares fit."""
    present: Bool[Array, " samples"]
    inpainter: Inpainter
    state: Estimates
    used: LinkSet = static()
    """The links that count. The others have no weight."""
    dt: float = static()
    masked: bool = static()
    """Whether any missing sample lies outside the holes, within which a signal makes no difference."""
    terms: int = static()
    """Order of the Taylor series in the delays' excursion."""
    iterations: int = static()

    def basis_delays(self, delays: Array) -> Float[Array, " 6"]:
        """τ̄."""
        return self.fixed_delays

    def data(self, delays: Array) -> Complex[Array, "bins 6"]:
        """The inpainted η variables. Exact within kilometres of the delays at which `iterate` has converged."""
        state = self.state

        # All that differs from the converged state is near the noise, so one rough fit of the holes is enough.
        def refit_lasers(_: object, lasers: Array) -> Array:
            return self._lasers(self._unflexed(delays, state._replace(lasers=lasers)))

        if self.iterations > 1:
            state = state._replace(
                lasers=jax.lax.fori_loop(1, self.iterations, refit_lasers, state.lasers, unroll=self.iterations == 2)
            )
        links = self._unflexed(delays, state)
        return (links - self.inpainter.spread(self.inpainter.small_excess(links, state.amounts))).T

    def recorded(self, delays: Array, signal: Complex[Array, "bins 6"]) -> Complex[Array, "bins 6"]:
        """What `data` holds of a signal that lasts through the whole record."""
        cut = signal.T
        if self.masked:
            cut = self._to_fourier(jnp.fft.irfft(cut, len(self.present)) * self.present[None])
        return replace(self, direct=cut.T, delayed=jnp.zeros_like(cut), state=no_estimates(self.inpainter)).data(delays)

    def iterate(self, delays: Array) -> tuple[Estimates, Complex[Array, "bins 6"]]:
        """The next `state`, and the data as far as they have converged."""
        state = self.state
        links = self._unflexed(delays, state)
        excess = self.inpainter.excess(links, state.amounts)
        change, amounts = self.inpainter.spread(excess), jax.tree.map(jnp.subtract, state.amounts, excess)
        return Estimates(self._lasers(links - change), state.inpainting - change, amounts), (links - change).T

    def _lasers(self, links: Array) -> Array:
        return fit_lasers(self.phasors, links, self.ridge, self.used)

    def _unflexed(self, delays: Array, state: Estimates) -> Array:
        delayed = self.phasors * self.delayed
        beams = delayed - self.phasors * jnp.stack([state.lasers[laser] for laser in EMITTER])
        return materialise(self.direct.T + delayed + state.inpainting + self._extra_delay(delays, beams))

    def _to_fourier(self, series: Array) -> Array:
        return jnp.fft.rfft(series)[:, : len(self.frequencies)]

    def _extra_delay(self, delays: Array, spectra: Array) -> Array:
        """D(τ(t)) D(τ̄)⁻¹ − 1 on each link's row, where D(τ(t)) x = (1 − dτ/dt) x(t − τ(t))."""
        offset = (delays[0] - self.fixed_delays)[:, None]
        if self.trend is None:
            return _delay_change(self.frequencies[None], offset, spectra)
        derivative = 2j * jnp.pi * self.frequencies[None]
        size = self.trend[0].shape[1]
        excursion, rate = offset + self.trend[0], self.trend[1]
        if len(delays) > 1:
            correction = excursion_and_rate(delays, size, len(self.present) * self.dt / size)
            excursion, rate = excursion + correction[0].T, rate + correction[1].T
        change = jnp.zeros_like(excursion)
        for k in range(self.terms, 0, -1):
            change = -excursion / k * (change + jnp.fft.irfft(spectra * derivative**k, size))
        return self._to_fourier(change - rate * (change + jnp.fft.irfft(spectra, size)))


@jax.custom_jvp
def _delay_change(frequencies: Array, offset: Array, spectra: Array) -> Array:
    """(exp(−2πi f × offset) − 1) × spectra, without cancellation."""
    half = cis_pi(-frequencies * offset)
    return 2j * half.im * half.join() * spectra


# The automatic derivative in the offset keeps four arrays where one will do.
_delay_change.defjvps(
    lambda tangent, change, _, offset, spectra: tangent * offset * (-2j * jnp.pi * (change + spectra)),
    lambda tangent, change, frequencies, _, spectra: tangent * (-2j * jnp.pi * frequencies * (change + spectra)),
    lambda tangent, _, frequencies, offset, __: _delay_change(frequencies, offset, jnp.ones((1, 1))) * tangent,
)

Links = PlainLinks | InpaintedLinks


def link_spectra(
    measurement: Measurement, window: np.ndarray, bins: slice | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fourier data of both parts of the links on some bins, under a window. A NaN counts as zero."""
    scaled = window * fourier_scale(len(window), measurement.dt)

    def transform(series: np.ndarray) -> np.ndarray:
        spectra = [scipy.fft.rfft(np.where(np.isnan(column), 0, column * scaled))[bins] for column in series.T]
        return np.moveaxis(np.array(spectra), 0, -1)

    direct = transform(measurement.links)
    return direct, np.zeros_like(direct) if measurement.delayed is None else transform(measurement.delayed)
