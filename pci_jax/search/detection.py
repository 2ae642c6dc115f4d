"""From the search's templates to a binary's posterior."""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from pci_jax.compilation.setup_jit import setup_jit
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.linalg.small import whitener3
from pci_jax.noise.blocks import BlockCovariance, block_covariance
from pci_jax.posterior.exact import ExactResidual, exact_residual
from pci_jax.posterior.mode import Peak, find_mode, refit_noise, starting_posterior
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import SourceSignal
from pci_jax.search.nodes import around_signal, node_residual, node_signal
from pci_jax.search.templates import search, search_grid
from pci_jax.sources.galactic import BinaryCoordinates, GalacticBinary, binary_coordinates
from pci_jax.sources.spectrum import record_response
from pci_jax.streams.linearised import Linearised

_RIVAL = 7.0
"""A second mode matters if its likelihood is within this many nats of the best, a ratio of 1e-3."""


class Detection(NamedTuple):
    """What a search found."""

    snr: float
    """Of the loudest candidate, which is a source only if it exceeds `threshold`."""
    threshold: float
    searched: float
    """Share of the band that was searched coherently."""
    coordinates: BinaryCoordinates | None
    """Centred on the source, or None if there is none."""
    rivals: tuple[tuple[dict[str, float], float], ...]
    """Other modes that matter: their parameters, and by how many nats they fall short."""


class BinaryFitter(NamedTuple):
    """Fits a binary to a band whose delays are fitted."""

    point: Linearised
    measurement: Measurement
    orbits: Orbits
    fdots: tuple[float, float]

    def detect(self) -> Detection:
        """Search window by window, loudest first, until a source is found."""
        band = self.point.band
        grid = search_grid(
            self.measurement, self.orbits, float(np.asarray(band.frequencies)[band.narrow - 1]), self.fdots
        )
        threshold, noise = grid.threshold(band.narrow), self._robust_noise()
        whitener = np.asarray(_first_whitener(noise))
        loudest, searched = 0.0, 0.0
        for table, searched in search(self.point, whitener, self.measurement, self.orbits, grid):
            loudest = max(loudest, table[0, 0])
            # The grid loses up to a fifth of the SNR.
            if table[0, 0] < 0.8 * threshold:
                continue
            peaks = [self._polish(binary_coordinates(*row[1:]), noise) for row in table if row[0] > 0.7 * table[0, 0]]
            best = _parameters(max(peaks, key=lambda peak: peak.snr))
            peaks.append(
                self._polish(binary_coordinates(**best | {"ecliptic_latitude": -best["ecliptic_latitude"]}), noise)
            )
            peaks.sort(key=lambda peak: -peak.snr)
            loudest = max(loudest, peaks[0].snr)
            if peaks[0].snr > threshold:
                return Detection(
                    peaks[0].snr, threshold, searched, binary_coordinates(**_parameters(peaks[0])), _rivals(peaks)
                )
        return Detection(min(loudest, threshold), threshold, searched, None, ())

    def posterior(
        self,
        coordinates: BinaryCoordinates,
        priors: dict[str, Any],
        amplitude_prior: Literal["isotropic", "flat"],
        per_bin: bool,
    ) -> tuple[Peak, ExactResidual]:
        """The compressed posterior around a detection, and the exact residual with the same reference."""
        source = node_signal(self.point, self.measurement, self.orbits, coordinates)
        rough = find_mode(self._posterior(node_residual(self.point, *source), self._robust_noise(), coordinates))
        assert rough.amplitudes is not None
        band = self.point.band
        response = record_response(self.measurement, self.orbits, band.links.frequencies, max(map(abs, self.fdots)))
        signal = SourceSignal(GalacticBinary(response, amplitude_prior), coordinates, band.links.frequencies)
        exact = exact_residual(self.point, signal, rough.amplitudes)
        point = around_signal(self.point, *source, rough.amplitudes, np.asarray(_reference_signal(exact)))
        residual = replace(node_residual(point, *source, per_bin), amplitudes=rough.amplitudes)
        peak = refit_noise(self._posterior(residual, rough.posterior.noise, coordinates), band.counts, band.diagonal, 2)
        coordinates = replace(coordinates, amplitude_prior=amplitude_prior)
        return peak._replace(posterior=replace(peak.posterior, priors=priors, coordinates=coordinates)), exact

    def _robust_noise(self) -> BlockCovariance:
        """The noise of each block, in block 0 without the bins that a loud source stands out in."""
        band, streams = self.point.band, self.point.streams
        scatter = np.array(setup_jit(type(band).scatter)(band, streams))
        narrow = streams[: band.narrow]
        power = np.sum(np.abs(narrow) ** 2, axis=1)
        # Noise alone passes ten times its median power less than once in 1,000 bins.
        quiet = narrow[power < 10 * np.median(power)]
        scatter[0] = quiet.T @ quiet.conj() * len(narrow) / len(quiet)
        return block_covariance(jax.device_put(scatter), band.counts, band.diagonal)

    def _posterior(self, residual: Any, noise: Any, coordinates: BinaryCoordinates) -> Posterior:
        duration = len(self.measurement.links) * self.measurement.dt
        widths = [10 / duration, (self.fdots[1] - self.fdots[0]) / 2, 0.7, 0.7]
        return starting_posterior(residual, noise, self.point.delays, coordinates, widths)

    def _polish(self, coordinates: BinaryCoordinates, noise: BlockCovariance) -> Peak:
        """The nearest maximum. The second pass has the compression centred, and so is accurate."""
        for _ in range(2):
            source = node_signal(self.point, self.measurement, self.orbits, coordinates)
            peak = find_mode(self._posterior(node_residual(self.point, *source), noise, coordinates))
            coordinates = binary_coordinates(**_parameters(peak))
        return peak


_locate = setup_jit(BinaryCoordinates.locate)


@setup_jit
def _first_whitener(noise: BlockCovariance) -> Array:
    return whitener3(noise.covariances(noise.initial())[0])


@setup_jit
def _reference_signal(exact: ExactResidual) -> Array:
    assert exact.signal is not None
    return exact.projection(exact.delays)(exact.signal.links(jnp.zeros(4), exact.amplitudes))


def _parameters(peak: Peak) -> dict[str, float]:
    values = setup_jit(Posterior.source_parameters)(peak.posterior, np.zeros(len(peak.posterior.mode)))
    return {name: float(value) for name, value in values.items()}


def _rivals(peaks: list[Peak]) -> tuple[tuple[dict[str, float], float], ...]:
    """Peaks nearly as likely as the first, and more than 5σ from it and from each other."""
    kept, rivals = [peaks[0]], []
    for peak in peaks[1:]:
        values, shortfall = _parameters(peak), (peaks[0].snr ** 2 - peak.snr**2) / 2
        if shortfall < _RIVAL and all(source_distance(other.posterior, values) > 5 for other in kept):
            kept.append(peak)
            rivals.append((values, shortfall))
    return tuple(rivals)


def source_distance(posterior: Posterior, values: dict[str, float]) -> float:
    """How far an f0, fdot and sky position lie from a binary's mode, in its Fisher σ."""
    assert posterior.coordinates is not None
    offsets = np.asarray(_locate(posterior.coordinates, values)) - np.asarray(posterior.mode)[-4:]
    scale = np.asarray(posterior.scale)[-4:]
    return math.hypot(*scipy.linalg.solve_triangular(np.linalg.cholesky(scale @ scale.T), offsets, lower=True))
