"""Measure how Lagrange delays in the simulator bias the delays that cancel its laser noise best.

    python -m studies.lagrange_bias

The set-up is the paper's: a month made at 2 Hz, filtered and downsampled to 0.2 Hz. The records are periodic, so that
no edge terms are needed. They share one seed: a fit minus the fit to exactly delayed data isolates the filter.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.fourier import to_fourier
from pci_jax.instrument.lagrange import lagrange_response
from pci_jax.instrument.links import EMITTER, SPEED_OF_LIGHT
from pci_jax.instrument.noise import NoiseLevels, independent_psd
from pci_jax.projection.mixing import mixing_matrix, null_basis
from pci_jax.simulation.arms import DEFAULT_DELAYS as DELAYS
from pci_jax.simulation.settings import Settings
from pci_jax.simulation.simulate import simulate

DT, OVERSAMPLING = 5.0, 10
BANDS = ((6.20e-3, 6.24e-3), (1e-3, 8e-2))


class Row(NamedTuple):
    """The result for one order and band. Lengths are in metres, for each link."""

    order: int
    band: tuple[float, float]
    measured: np.ndarray
    from_phase: np.ndarray
    from_phase_and_gain: np.ndarray
    sd: np.ndarray
    residual_to_floor: float


_response = jax.jit(lagrange_response, static_argnums=(2, 3))


@jax.jit
def _matrices(frequencies: jax.Array, delays: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    return delay_phasors(frequencies, delays), mixing_matrix(frequencies, delays), null_basis(frequencies, delays)


def fit(frequencies: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Offsets from the true delays by Gauss-Newton steps, their standard deviations, and the residual / floor."""
    offsets = np.zeros(6)
    links = links / np.sqrt(np.asarray(independent_psd(frequencies, NoiseLevels())))
    for _ in range(3):
        phasors, mixing, basis = map(np.asarray, _matrices(frequencies, DELAYS + offsets / SPEED_OF_LIGHT))
        lasers = np.linalg.solve(mixing.conj().mT @ mixing, mixing.conj().mT @ links[..., None])[..., 0]
        # What one more metre on each link would add to the streams.
        slopes = -2j * np.pi / SPEED_OF_LIGHT * frequencies[:, None] * phasors * lasers[:, EMITTER]
        jacobian = (basis.conj().mT * slopes[:, None]).reshape(-1, 6)
        streams = np.einsum("fjs,fj->fs", basis.conj(), links).ravel()
        covariance = np.linalg.inv(2 * (jacobian.conj().T @ jacobian).real)
        offsets = offsets + covariance @ (2 * jacobian.conj().T @ streams).real
    return offsets, np.sqrt(np.diag(covariance)), float(np.mean(np.abs(streams) ** 2))


def predicted_bias(frequencies: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The expected bias in metres from the filter's phase error alone, and from its phase and gain errors.

    The filter acts as a delay with a complex error ε(f). A bin's information on the delays is a Hermitian matrix I,
    which couples links that carry the same laser, and the fit moves by (Σ Re I)⁻¹ Σ Re(I ε).
    """
    frequencies = frequencies[:: 1 + len(frequencies) // 4000]
    phasors, _, basis = map(np.asarray, _matrices(frequencies, DELAYS))
    responses = np.stack([_response(frequencies, delay, DT / OVERSAMPLING, order) for delay in DELAYS], -1)
    errors = SPEED_OF_LIGHT * np.log(responses / phasors) / (-2j * np.pi * frequencies[:, None])
    weights = frequencies**2 / np.asarray(independent_psd(frequencies, NoiseLevels()))[:, 0]
    slopes = basis.conj() * phasors[:, :, None]
    information = np.einsum("f,fjs,fks->fjk", weights, slopes.conj(), slopes) * np.equal.outer(EMITTER, EMITTER)
    phase, both = (
        np.linalg.solve(information.sum(0).real, np.einsum("fjk,fk->j", information, error).real)
        for error in (errors.real, errors)
    )
    return phase, both


def measure(duration: float, orders: Sequence[int], bands: Sequence[tuple[float, float]], seed: int) -> Iterator[Row]:
    """One row for each order and band."""

    def fits(order: int | None) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
        settings = Settings(lagrange_order=order, oversampling=OVERSAMPLING, periodic=True)
        links = simulate(duration, DT, seed=seed, settings=settings).links
        frequencies, spectra = np.fft.rfftfreq(len(links), DT), np.asarray(to_fourier(links, DT))
        for low, high in bands:
            inside = (low <= frequencies) & (frequencies <= high)
            yield frequencies[inside], *fit(frequencies[inside], spectra[inside])

    exact = [offsets for _, offsets, _, _ in fits(None)]
    for order in orders:
        for band, reference, (frequencies, offsets, sd, power) in zip(bands, exact, fits(order), strict=True):
            yield Row(order, band, offsets - reference, *predicted_bias(frequencies, order), sd, power)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=float, default=30.0)
    parser.add_argument("--orders", type=int, nargs="+", default=[1, 2, 3, 5, 7, 31])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = sorted(measure(86_400 * arguments.days, arguments.orders, BANDS, arguments.seed), key=lambda row: row.band)
    print("| Band (mHz) | Order | Largest bias (m) | From phase (m) | With gain (m) | σ (m) | Residual / floor |")
    print("|---|---|---|---|---|---|---|")
    for row in rows:
        link = np.abs(row.measured).argmax()
        print(
            f"| {1e3 * row.band[0]:g}–{1e3 * row.band[1]:g} | {row.order} | {row.measured[link]:.3g} "
            f"| {row.from_phase[link]:.3g} | {row.from_phase_and_gain[link]:.3g} "
            f"| {row.sd[link]:.2g} | {row.residual_to_floor:.3g} |"
        )


if __name__ == "__main__":
    main()
