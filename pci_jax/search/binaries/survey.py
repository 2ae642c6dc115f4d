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

from pci_jax.posterior.likelihood import Likelihood
from pci_jax.search.binaries.cluster import Cluster, ClusterFitter, Member, with_members
from pci_jax.search.binaries.peaks import GRID_LOSS, PeakFinder, mirrored
from pci_jax.search.binaries.window import Windows
from pci_jax.search.nodes import NodeSignal
from pci_jax.search.templates import Scanner
from pci_jax.sources.binary import Binary
from pci_jax.sources.galactic import GalacticBinary
from pci_jax.sources.spectrum import binary_links

_MOST_ROUNDS = 8
_BETTER = 1.0
"""Nats by which another set of binaries must win."""
_ENTANGLED = 12
"""Bins within which two binaries can pass for one, or for two others."""
_MOST_REGROWN, _MOST_NEIGHBOURS, _BRANCHES = 4, 6, 3

_log = logging.getLogger(__name__)


class Survey:
    """A catalogue in the making."""

    def __init__(
        self,
        likelihood: Likelihood,
        source: GalacticBinary,
        scanner: Scanner,
        windows: Windows,
        fdots: tuple[float, float],
        threshold: float,
    ) -> None:
        self.likelihood, self.source, self.windows, self.threshold = likelihood, source, windows, threshold
        """The likelihood has the members subtracted."""
        self.members: list[Member] = []
        self.loudest_left, self.finished = 0.0, False
        self._price, self._reach = threshold**2 / 2, scanner.grid.reach
        # Until the loud binaries are out, the prior's mean is the estimate of the noise that they raise least.
        whitener = _whitener(np.asarray(likelihood.noise.scale)[0] / 2)
        self.finder = PeakFinder(scanner, ClusterFitter(windows, whitener, fdots))

    @property
    def streams(self) -> np.ndarray:
        """The narrow band's residual."""
        return np.asarray(self.likelihood.data.rows)[: self.windows.bins]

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
                    checked.append(place)
                    changed |= self._untangle(place)
            _log.info("search, round %d: %d binaries", number + 1, len(self.members))
            if number and not changed:
                self.finished = True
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
        whitener = _whitener(np.diag(np.diag(covariance)) if noise.diagonal else covariance)
        self.finder = self.finder._replace(fit=self.finder.fit._replace(whitener=whitener))

    def _grow(self) -> bool:
        """Add the loudest binary left in the band until none passes the threshold. Returns whether any did."""
        half, grown = self.finder.scanner.half, False
        centres = np.linspace(0, self.windows.bins - 1, 2 * -(-self.windows.bins // (2 * half)) + 1)[1::2]
        tables = {centre: self.finder.templates(self.streams, centre) for centre in centres}
        self.loudest_left = 0.0
        while tables and len(self.members) < self.windows.bins // 8:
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
            if len(self.near(place, _ENTANGLED)) > 1:
                self._untangle(place)
            grown = True
            for centre in centres[np.abs(centres - self.windows.middle(place)) < half + 2 * self._reach]:
                tables[centre] = self.finder.templates(self.streams, centre)
        return grown

    def _untangle(self, place: np.ndarray) -> bool:
        """Try other explanations of the binaries around a place. Returns whether one was better."""
        group = self.near(place, _ENTANGLED, _MOST_REGROWN)
        if not group:
            return False
        old = self.near(place, self._reach)
        streams = with_members(self.streams, old)
        best = present = self.finder.fit(streams, [member.parameters for member in old])
        for k in range(len(group)):
            # `near` sorts by distance, so the group leads the cluster.
            starts = present.starts
            rivals = [[*starts[:k], *starts[k + 1 :]], [*starts[:k], mirrored(starts[k]), *starts[k + 1 :]]]
            best = max([best, *(self.finder.fit(streams, rival) for rival in rivals)], key=self._score)
        if len(group) > 1:
            others = present.members[len(group) :]
            regrown = self._regrown(with_members(streams, others, -1), self.windows.middle(place), len(group))
            best = max(best, self.finder.fit(streams, regrown.starts + present.starts[len(group) :]), key=self._score)
        if self._score(best) < self._score(present) + _BETTER:
            return False
        self._swap(old, best.members)
        self._refit(best.members)
        return True

    def _regrown(self, streams: np.ndarray, centre: float, count: int) -> Cluster:
        """The best of several greedy catalogues of up to `count` binaries, each from another first one."""

        def peaks(cluster: Cluster) -> list[Cluster]:
            left = with_members(streams, cluster.members, -1)
            table = self.finder.templates(left, centre, 2 * _ENTANGLED)
            return self.finder.climbed(left, list(table[:, 1:])) if table[0, 0] > self.threshold / 2 else []

        clusters = peaks(Cluster())[:_BRANCHES]
        tried = [Cluster(), *clusters]
        for _ in range(count - 1):
            grown = [self.finder.fit(streams, [*old.starts, *new.starts]) for old in clusters for new in peaks(old)[:2]]
            clusters = sorted(grown, key=lambda cluster: -cluster.gain)[: _BRANCHES - 1]
            tried += clusters
        return max(tried, key=self._score)

    def _score(self, cluster: Cluster) -> float:
        return cluster.gain - self._price * len(cluster.members)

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


def _whitener(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(covariance))


@jax.jit
def _rows_without(likelihood: Likelihood, signal: Array) -> Array:
    return likelihood.subtract(signal).data.rows


@jax.jit
def _links(source: GalacticBinary, signal: NodeSignal, offsets: Array, amplitudes: Array) -> Array:
    coordinates = signal.coordinates
    physical = coordinates.amplitude_parameters(amplitudes * coordinates.amplitude_units(offsets))
    return binary_links(source.response, Binary(**coordinates.parameters(offsets), **physical))
