"""From the search's templates to a binary's modes and its posterior."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.binaries.modes import Landscape, Modes
from pci_jax.blocks.binaries.nodes import DEPARTURE, NodeSignal, around_signal, node_residual, node_signal
from pci_jax.blocks.binaries.scan import search
from pci_jax.blocks.binaries.templates import GRID_LOSS, search_grid
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.noise.subbands import SubbandCovariance, first_whitener, subband_covariance
from pci_jax.posterior.exact import ExactResidual, exact_residual
from pci_jax.posterior.mode import Peak, at_mode, find_mode, refit_noise, starting_posterior
from pci_jax.posterior.posterior import Posterior
from pci_jax.posterior.residual import SourceSignal
from pci_jax.sources.galactic import GalacticBinary, binary_coordinates
from pci_jax.sources.priors import BinaryPriors
from pci_jax.sources.spectrum import record_response
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import Linearised

_GROUPS, _TEMPLATES = 4, 16
"""In a window, so many groups of neighbouring templates are climbed, and so many templates of each."""


class Detection(NamedTuple):
    """What a search found."""

    snr: float
    """Of the loudest candidate, which is a source only if it exceeds `threshold`."""
    threshold: float
    searched: float
    """Share of the band that was searched coherently."""
    modes: Modes | None
    """The source's, or None if there is none."""


class BinaryFitter(NamedTuple):
    """Fits a binary to a band whose delays are fitted."""

    point: Linearised
    measurement: Measurement
    orbits: Orbits
    fdots: tuple[float, float]
    """The range that is searched."""
    priors: BinaryPriors
    amplitude_prior: Literal["isotropic", "flat"]

    def detect(self) -> Detection:
        """Search window by window, loudest first, until a source is found."""
        band = self.point.band
        top = float(np.asarray(band.frequencies)[band.narrow - 1])
        grid, noise = (
            search_grid(self.measurement, self.orbits, top, self.fdots, self.priors.extents),
            self._robust_noise(),
        )
        threshold, whitener = grid.threshold(band.narrow), first_whitener(noise)
        loudest, searched = 0.0, 0.0
        for table, searched in search(self.point, whitener, self.measurement, self.orbits, grid, self.priors.extents):
            if table[0, 0] < GRID_LOSS * threshold:
                loudest = max(loudest, table[0, 0])
                continue
            modes = self._loudest(table, noise)
            if (snr := float(np.sqrt(2 * modes.gains.max()))) > threshold:
                return Detection(snr, threshold, searched, modes)
            loudest = max(loudest, snr)
        return Detection(loudest, threshold, searched, None)

    def landscape(self, place: np.ndarray, fitted: Posterior) -> Landscape:
        """The binary's posterior within `DEPARTURE` of a place, at the delays and the noise of a posterior's mode."""
        return self._landscape(at_mode(self.point, fitted), *self.signal(place, DEPARTURE), fitted.noise)

    def posterior(self, place: np.ndarray, per_bin: bool) -> tuple[Peak, ExactResidual]:
        """The compressed one with flat priors, at the likelihood's maximum nearest to a place, and the exact residual."""
        source, band = self.signal(place, 0), self.point.band
        coordinates, duration = source[0].coordinates, len(self.measurement.links) * self.measurement.dt
        # The widths bound the steps.
        widths = [10 / duration, (self.fdots[1] - self.fdots[0]) / 2, 0.7, 0.7]

        def start(residual: Any, noise: Any) -> Any:
            return starting_posterior(residual, noise, self.point.delays, coordinates, widths)

        rough = find_mode(start(node_residual(self.point, *source), self._robust_noise()))
        assert rough.amplitudes is not None
        response = record_response(self.measurement, self.orbits, band.links.frequencies, max(map(abs, self.fdots)))
        signal = SourceSignal(GalacticBinary(response, self.amplitude_prior), coordinates, band.links.frequencies)
        exact = exact_residual(self.point, signal, rough.amplitudes)
        point = around_signal(self.point, *source, rough.amplitudes, np.asarray(_reference_signal(exact)))
        residual = replace(node_residual(point, *source, per_bin), amplitudes=rough.amplitudes)
        peak = refit_noise(start(residual, rough.posterior.noise), band.counts, band.diagonal, 2)
        return peak, exact

    def _loudest(self, table: np.ndarray, noise: SubbandCovariance) -> Modes:
        """The modes of the best candidate among a window's templates, which are sorted."""
        table, found = table[table[:, 0] >= 0.6 * table[0, 0]], []
        for _ in range(_GROUPS):
            places = table[:, 1:]
            landscape = self._landscape(self.point, *self.signal(places[0], DEPARTURE), noise)
            near = landscape.phasing.departures(places, places[0]) < DEPARTURE
            found.append(landscape.modes(places[near][landscape.phasing.distinct(places[near], _TEMPLATES)]))
            table = table[~near & (table[:, 0] > GRID_LOSS * max(modes.snr for modes in found))]
            if not len(table):
                break
        return max(found, key=lambda modes: modes.gains.max())

    def signal(self, place: np.ndarray, departure: float) -> tuple[NodeSignal, np.ndarray]:
        """`node_signal` around a place."""
        coordinates = replace(binary_coordinates(*place), amplitude_prior=self.amplitude_prior)
        return node_signal(self.point, self.measurement, self.orbits, coordinates, departure)

    def _landscape(self, point: Linearised, signal: NodeSignal, span: np.ndarray, noise: Any) -> Landscape:
        return Landscape.of(signal, self.priors, span.conj().T @ point.streams[: len(span)], first_whitener(noise))

    def _robust_noise(self) -> SubbandCovariance:
        """The noise of each subband, in subband 0 without the bins that a loud source stands out in."""
        band, streams = self.point.band, self.point.streams
        scatter = np.array(setup_jit(Band.scatter)(band, streams))
        narrow = streams[: band.narrow]
        power = np.sum(np.abs(narrow) ** 2, axis=1)
        # Noise alone passes ten times its median power less than once in 1,000 bins.
        quiet = narrow[power < 10 * np.median(power)]
        scatter[0] = quiet.T @ quiet.conj() * len(narrow) / len(quiet)
        return subband_covariance(jax.device_put(scatter), band.counts, band.diagonal)


@setup_jit
def _reference_signal(exact: ExactResidual) -> Array:
    assert exact.signal is not None
    return exact.projection(exact.delays)(exact.signal.links(jnp.zeros(4), exact.amplitudes))
