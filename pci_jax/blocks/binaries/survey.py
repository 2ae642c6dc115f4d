"""Search, subtract, refit the neighbours together, and search again until nothing is left.

A catalogue is judged by its log-likelihood less a price for each binary: that of one at the search's threshold. Every
change raises that score, so the search ends. The residual is always the likelihood's own, and the windows only say how
a binary should move.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.binaries.alternatives import best_alternative
from pci_jax.blocks.binaries.cluster import Member, with_members
from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.blocks.binaries.peaks import ENTANGLED, PeakFinder
from pci_jax.blocks.binaries.templates import GRID_LOSS
from pci_jax.posterior.likelihood import Likelihood
from pci_jax.sources.binary import Binary
from pci_jax.sources.galactic import GalacticBinary
from pci_jax.sources.spectrum import binary_links

BINS_PER_BINARY = 8
_MOST_ROUNDS = 8
_BETTER = 1.0
"""Nats by which another set of binaries must win."""
_MOST_ENTANGLED, _MOST_NEIGHBOURS = 4, 6

_log = logging.getLogger(__name__)


class Survey:
    """A catalogue in the making."""

    def __init__(
        self, likelihood: Likelihood, source: GalacticBinary, finder: PeakFinder, threshold: float, bins: range
    ) -> None:
        """It searches some `bins` of the narrow band."""
        self.likelihood = likelihood
        """With the members subtracted."""
        self.source, self.windows, self.threshold = source, finder.fit.windows, threshold
        self.members: list[Member] = []
        self.loudest_left, self.settled, self._rng = 0.0, False, np.random.default_rng(0)
        # Until the loud binaries are out, the prior's mean is the estimate of the noise that they raise least.
        self.finder = finder.under(np.asarray(likelihood.noise.scale)[0] / 2)
        self._price, self._reach, self.bins = threshold**2 / 2, finder.scanner.grid.reach, bins
        self._centres = np.linspace(bins[0], bins[-1], 2 * -(-len(bins) // (2 * finder.scanner.half)) + 1)[1::2]

    @property
    def streams(self) -> np.ndarray:
        """The narrow band's residual."""
        return np.asarray(self.likelihood.data.rows)[: self.windows.bins]

    @property
    def full(self) -> bool:
        """Whether the search has stopped adding binaries, since eight parameters each would leave too little noise."""
        return len(self.members) >= len(self.bins) // BINS_PER_BINARY

    def run(self) -> None:
        """Find the `members`, in ascending frequency."""
        checked: list[np.ndarray] = []
        for number in range(_MOST_ROUNDS):
            changed = self._grow()
            self._renew_noise()
            for member in sorted(self.members, key=lambda member: -self.snr(member)):
                self._refit(self.near(member.parameters, self._reach))
            for place in [member.parameters for member in self.members]:
                if not any(self.finder.alike(place, old) for old in checked):
                    checked += [member.parameters for member in self.near(place, ENTANGLED, _MOST_ENTANGLED)]
                    changed |= self._relocate(place) | self._untangle(place)
            _log.info("search, round %d: %d binaries", number + 1, len(self.members))
            if number and not changed:
                self.settled = True
                break
        self.members.sort(key=lambda member: member.parameters[0])

    def snr(self, member: Member) -> float:
        """Under the present estimate of the noise."""
        return float(2**0.5 * np.linalg.norm(member.streams @ self.finder.fit.whitener.T))

    def near(self, place: np.ndarray, bins: float, most: int = _MOST_NEIGHBOURS) -> list[Member]:
        """The members within so many bins of a binary, the nearest first."""
        distances = np.array(
            [abs(self.windows.middle(m.parameters) - self.windows.middle(place)) for m in self.members]
        )
        return [self.members[k] for k in np.argsort(distances)[:most] if distances[k] <= bins]

    def _renew_noise(self) -> None:
        streams, noise = self.streams, self.likelihood.noise
        covariance = streams.T @ streams.conj() / float(noise.counts[0])
        self.finder = self.finder.under(np.diag(np.diag(covariance)) if noise.diagonal else covariance)

    def _grow(self) -> bool:
        """Add the loudest binary left in the band until none passes the threshold. Returns whether any did."""
        half, centres, grown = self.finder.scanner.half, self._centres, False
        tables = {centre: self.finder.templates(self.streams, centre) for centre in centres}
        self.loudest_left = 0.0
        while tables and not self.full:
            table = tables.pop(max(tables, key=lambda centre: tables[centre][0, 0]))
            if table[0, 0] < GRID_LOSS * self.threshold:
                self.loudest_left = max(self.loudest_left, table[0, 0])
                break
            place = self.finder.climbed(self.streams, list(table[:, 1:]))[0].starts[0]
            old = self.near(place, self._reach)
            streams = with_members(self.streams, old)
            before = self.finder.fit(streams, [member.parameters for member in old])
            after = self.finder.fit(streams, [*before.starts, place])
            if after.gain - before.gain < self._price:
                self.loudest_left = max(self.loudest_left, max(2 * (after.gain - before.gain), 0) ** 0.5)
                continue
            self._swap(old, after.members)
            self._refit(after.members)
            self._relocate(after.starts[-1])
            if len(self.near(place, ENTANGLED)) > 1:
                self._untangle(place)
            grown = True
            if not len(self.members) % 10:
                _log.info("%d binaries so far, the last of SNR %.0f", len(self.members), table[0, 0])
            for centre in centres[np.abs(centres - self.windows.middle(place)) < half + 2 * self._reach]:
                tables[centre] = self.finder.templates(self.streams, centre)
        self.loudest_left = max([self.loudest_left, *(table[0, 0] for table in tables.values() if self.full)])
        return grown

    def _relocate(self, place: np.ndarray) -> bool:
        """Try the rest of the sky for the binary nearest to a place. Returns whether that was better.

        A loud binary in the wrong mode leaves enough behind to pass for another.
        """
        for member in self.near(place, ENTANGLED, 1):
            streams, fit = with_members(self.streams, [member]), self.finder.fit
            if self.finder.alike(other := self.finder.best_lookalike(streams, member), member.parameters):
                continue
            if (moved := fit(streams, [other])).gain > fit(streams, [member.parameters]).gain + _BETTER:
                self._swap([member], moved.members)
                self._refit(moved.members)
                return True
        return False

    def _untangle(self, place: np.ndarray) -> bool:
        """Try other explanations of the binaries around a place. Returns whether one was better."""
        count, old = len(self.near(place, ENTANGLED, _MOST_ENTANGLED)), self.near(place, self._reach)
        if not count:
            return False
        streams, fit = with_members(self.streams, old), self.finder.fit
        present = fit(streams, [member.parameters for member in old])
        # `near` sorts by distance, so the entangled ones lead the cluster.
        own = with_members(streams, present.members[count:], -1)
        rival = best_alternative(self.finder, own, present.starts[:count], self._price, self._rng)
        best = fit(streams, rival.starts + present.starts[count:])
        if best.score(self._price) < present.score(self._price) + _BETTER:
            return False
        self._swap(old, best.members)
        self._refit(best.members)
        return True

    def _refit(self, members: Sequence[Member]) -> None:
        starts = [member.parameters for member in members]
        self._swap(members, self.finder.fit(with_members(self.streams, members), starts).members)

    def _swap(self, old: Sequence[Member], new: Sequence[Member]) -> None:
        rows = _rows_without(self.likelihood, summed_links(self.source, new) - summed_links(self.source, old))
        self.likelihood = replace(self.likelihood, data=replace(self.likelihood.data, rows=rows))
        self.members = [member for member in self.members if not any(member is gone for gone in old)] + list(new)


def summed_links(source: GalacticBinary, members: Sequence[Member]) -> np.ndarray:
    """The members' signal in the links, on the bins of the source's response."""
    total = np.zeros((len(source.response.bins), 6), complex)
    for member in members:
        total += np.asarray(_links(source, member.window.signal, member.offsets, member.amplitudes))
    return total


@jax.jit
def _rows_without(likelihood: Likelihood, signal: Array) -> Array:
    return likelihood.subtract(signal).data.rows


@jax.jit
def _links(source: GalacticBinary, signal: NodeSignal, offsets: Array, amplitudes: Array) -> Array:
    coordinates = signal.coordinates
    physical = coordinates.amplitude_parameters(amplitudes * coordinates.amplitude_units(offsets))
    return binary_links(source.response, Binary(**coordinates.parameters(offsets), **physical))
