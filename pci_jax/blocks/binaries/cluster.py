"""Fit a few neighbouring binaries together, by Gauss–Newton steps with their amplitudes at their best."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pci_jax.blocks.binaries.nodes import NodeSignal
from pci_jax.blocks.binaries.window import Window, Windows
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.linalg.least_squares import descend_once
from pci_jax.sources.galactic import NONLINEAR

_MOST_STEPS, _MOST_PASSES = 25, 3
_SETTLED = 0.02
"""Nats that a further step must promise."""


class Member(NamedTuple):
    """A fitted binary."""

    window: Window
    offsets: np.ndarray
    """From the window's reference."""
    parameters: np.ndarray
    """f0, fdot, latitude and longitude."""
    amplitudes: np.ndarray
    streams: np.ndarray
    """Its signal in the window's bins, before whitening."""

    @property
    def rows(self) -> np.ndarray:
        """Its signal along the window's span."""
        return np.asarray(np.asarray(self.window.span).conj().T @ self.streams)

    @property
    def bins(self) -> slice:
        """Those of its window, within the narrow band."""
        return slice(int(self.window.first), int(self.window.first) + len(self.streams))


class Cluster(NamedTuple):
    """Binaries that were fitted together."""

    members: tuple[Member, ...] = ()
    gain: float = 0.0
    """Their log-likelihood over that of none."""
    fisher: np.ndarray = np.zeros((0, 0))
    """Of all their offsets, with the amplitudes integrated out."""

    @property
    def starts(self) -> list[np.ndarray]:
        """The members' parameters."""
        return [member.parameters for member in self.members]

    def score(self, price: float) -> float:
        """The gain less a price for each member."""
        return self.gain - price * len(self.members)


class ClusterFitter(NamedTuple):
    """Fits binaries to the narrow band's streams under one noise covariance."""

    windows: Windows
    whitener: np.ndarray
    fdots: tuple[float, float]
    """The searched range, which also acts as a weak Gaussian prior."""

    def __call__(self, streams: np.ndarray, starts: Sequence[np.ndarray]) -> Cluster:
        """The maximum nearest to the `starts`, rows of f0, fdot, latitude and longitude."""
        cluster = Cluster()
        for _ in range(_MOST_PASSES if len(starts) else 0):
            cluster = self._ascend(streams, [self.windows.around(start) for start in starts])
            if max(map(self.windows.departure, starts, cluster.starts)) < 2:
                break
            starts = cluster.starts
        return cluster

    def covariance(self, cluster: Cluster) -> np.ndarray:
        """Of the members' offsets, by Laplace's approximation. It stays finite where the data say nothing."""
        widths = self._widths(len(cluster.members))
        units = np.outer(widths, widths)
        return np.linalg.inv(cluster.fisher * units + np.eye(len(widths))) * units

    def _widths(self, count: int) -> np.ndarray:
        return np.tile([3 / self.windows.duration, np.ptp(self.fdots) / 2, 0.5, 0.5], count)

    def _ascend(self, streams: np.ndarray, windows: list[Window]) -> Cluster:
        widths = self._widths(len(windows))

        def model(point: np.ndarray) -> tuple[Any, ...]:
            cluster, pull = self.at(streams, windows, widths * point)
            return -cluster.gain, -widths * pull, cluster.fisher * np.outer(widths, widths), cluster

        best: Cluster = descend_once(model, len(widths), least_damping=1e-2, steps=_MOST_STEPS, settled=_SETTLED)
        return best

    def at(self, streams: np.ndarray, windows: list[Window], offsets: np.ndarray) -> tuple[Cluster, np.ndarray]:
        """The cluster at some offsets, and its gain's gradient."""
        count, width, offsets = len(windows), self.windows.width, offsets.reshape(-1, 4)
        low, high = min(int(window.first) for window in windows), max(int(window.first) for window in windows) + width
        rows, parameters = zip(
            *(jax.device_get(quick_jit(_with_slopes)(w.signal, x)) for w, x in zip(windows, offsets, strict=True)),
            strict=True,
        )

        def placed(parts: Sequence[np.ndarray]) -> np.ndarray:
            """Whitened columns over all bins of the cluster, from each member's (rows, 3, columns)."""
            columns = np.zeros((high - low, 3, count, parts[0].shape[-1]), complex)
            for k, (window, part) in enumerate(zip(windows, parts, strict=True)):
                spread = np.asarray(window.span) @ (self.whitener @ part).reshape(len(part), -1)
                columns[int(window.first) - low :][:width, :, k] = spread.reshape(width, 3, -1)
            return columns.reshape(3 * (high - low), -1)

        data, templates = (streams[low:high] @ self.whitener.T).ravel(), placed([part[..., 0] for part in rows])
        gram = templates.conj().T @ templates
        # Two members in one place would otherwise cancel each other with huge amplitudes.
        inverse = np.linalg.inv(gram + np.diag(1e-7 * np.diag(gram) + 1e-100))
        amplitudes = inverse @ (data.conj() @ templates).conj()
        residual, amplitudes = data - templates @ amplitudes, amplitudes.reshape(count, 2)
        signals = [np.einsum("rsad,a->rsd", part, own) for part, own in zip(rows, amplitudes, strict=True)]
        slopes = placed([signal[..., 1:] for signal in signals])
        slopes -= templates @ (inverse @ (templates.conj().T @ slopes))

        precision = np.tile([0, 4 / np.ptp(self.fdots) ** 2, 0, 0], count)
        excess = np.concatenate(parameters) - np.mean(self.fdots)
        gain = np.vdot(data, data).real - np.vdot(residual, residual).real - precision @ excess**2 / 2
        own = [np.asarray(window.span) @ signal[..., 0] for window, signal in zip(windows, signals, strict=True)]
        members = tuple(map(Member, windows, offsets, parameters, amplitudes, own))
        fisher = 2 * (slopes.conj().T @ slopes).real + np.diag(precision)
        return Cluster(members, float(gain), fisher), 2 * (residual.conj() @ slopes).real - precision * excess


def with_members(streams: np.ndarray, members: Sequence[Member], sign: int = 1) -> np.ndarray:
    """The streams with the members' signals put back in, or taken out for a `sign` of −1."""
    streams = streams.copy()
    for member in members:
        streams[member.bins] += sign * member.streams
    return streams


def _with_slopes(signal: NodeSignal, offsets: Array) -> tuple[Array, Array]:
    """(rows, 3, 2, 5): the templates, then their derivatives in the offsets. And the parameters."""
    rows, slope = jax.linearize(signal.templates, offsets)
    values = signal.coordinates.parameters(offsets)
    slopes = jax.vmap(slope, 0, -1)(jnp.eye(4))
    return jnp.concatenate([rows[..., None], slopes], -1), jnp.stack([values[name] for name in NONLINEAR])
