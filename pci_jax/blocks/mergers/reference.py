"""A merger that is subtracted exactly, and the fast likelihood around it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from pci_jax.blocks.mergers.basis import HarmonicBasis
from pci_jax.blocks.mergers.signal import HarmonicBand, Tracks, Values
from pci_jax.blocks.mergers.surrogate import Nodes, Surrogate
from pci_jax.blocks.mergers.target import HarmonicTarget
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.instrument.orbits import link_geometry
from pci_jax.sources.mergers.coordinates import NAMES, constellation


class HarmonicReference(NamedTuple):
    """The `target`'s offsets count from it."""

    band: HarmonicBand
    values: Values
    mismatch: float
    streams: Complex[np.ndarray, "bins 3"]
    basis: HarmonicBasis
    nodes: Nodes
    target: HarmonicTarget

    @classmethod
    def at(cls, band: HarmonicBand, values: Values, mismatch: float) -> "HarmonicReference":
        """It serves mergers whose dominant phase differs from its own by about `mismatch` radians."""
        harmonics, merger, tracks = band.harmonics, band.merger, band.tracks(values)
        basis, point = HarmonicBasis.along(band, tracks), harmonics.point(values)
        counts, bins = [len(own) for own in basis.nodes], np.concatenate(basis.nodes)
        owners, own = np.repeat(np.arange(len(counts)), counts), basis.nodes[0]
        power, frequencies = heard_power(band, tracks)[0], band.frequencies[bins]
        shares = np.add.reduceat(power, np.append(0, (own[1:] + own[:-1] + 1) // 2)) / power.sum()
        nodes = Nodes(frequencies, owners, tracks.phases[owners, bins], np.pad(shares, (0, len(bins) - len(own))))

        times = merger.start + tracks.times[owners, bins].clip(0, merger.duration)
        carriers = np.exp(2j * np.pi * frequencies * tracks.delays[owners, bins]) / -((2 * merger.duration) ** 0.5)
        # Those of a matched filter with a norm of 1.
        weights = (
            shares
            * np.sqrt(power.sum() * merger.duration / 2)
            / (tracks.amplitudes[0, own] * band.gain[own] ** 2 + 1e-200)
        )
        frame, centre = setup_jit(constellation)(merger.orbits, nodes.shares @ times)
        target = HarmonicTarget(
            Surrogate.fit(harmonics, nodes, point, mismatch),
            np.zeros(len(NAMES) + len(harmonics.extras)),
            np.float64(merger.start),
            frame,
            centre,
            frequencies,
            link_geometry(merger.orbits, times, np),
            band.projection(bins, times) * carriers[:, None, None],
            band.overhead[:, own].conj() * weights[None, :, None],
            harmonics.patterns,
            basis.root,
            np.zeros((len(bins), 3), complex),
            tuple(counts),
            tuple(harmonics.orders.tolist()),
            tuple(harmonics.extras),
        )
        target = replace(target, origin=setup_jit(HarmonicTarget.located)(target, point, values))
        rows, found, _ = target.evaluated(0 * np.asarray(target.origin)[None])
        branch = np.cos(found[0, :, NAMES.index("phase")] - values["phase"]).argmax()
        return cls(
            band,
            values,
            mismatch,
            band.streams(values),
            basis,
            nodes,
            jax.device_put(replace(target, reference=rows[0, branch])),
        )

    def named(self, values: np.ndarray) -> Values:
        """One merger's parameters, from their values in the target's order."""
        return dict(zip(self.target.names, map(np.float64, values), strict=True))

    def along(self, streams: Complex[np.ndarray, "bins 3"]) -> Complex[np.ndarray, "nodes 3"]:
        """The coordinates of some streams."""
        return self.basis.coordinates(streams[: len(self.band.frequencies)])


def heard_power(band: HarmonicBand, tracks: Tracks) -> Float[np.ndarray, "harmonics bins"]:
    """Half the SNR² in each bin, for a unit amplitude overhead. It is never quite zero."""
    return 2 / band.merger.duration * (tracks.amplitudes * band.gain[None]) ** 2 * (band.heard(tracks.times) + 1e-30)
