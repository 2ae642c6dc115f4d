"""Gaussian noise with any components' spectral matrices, which may change slowly in time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline, PPoly

from pci_jax.blocks.noise.component import NoiseComponent, Parameters, checked_patterns
from pci_jax.errors import InputError
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.simulation.spectra import FLAT_BELOW

_SEGMENT = 4 * 86_400.0
_RATIO, _STEP = 0.03, 2e-3
"""The patterns are computed at frequencies that lie this share apart, and at most so many hertz."""
_RIDGE = 1e-6
_STREAM = 5


def component_noise(
    components: Sequence[NoiseComponent], times: np.ndarray, dt: float, curve: PPoly, top: float, seed: int
) -> np.ndarray:
    """(times, 6), from `FLAT_BELOW` to `top` Hz. Independent segments overlap by half, under windows whose squares add to 1."""
    if not isinstance(components, Sequence) or not all(isinstance(each, NoiseComponent) for each in components):
        raise InputError(f"the components are {components!r}, but a list of NoiseComponent is needed")
    half = scipy.fft.next_fast_len(min(len(times), round(_SEGMENT / 2 / dt)), real=True)
    frequencies = np.fft.rfftfreq(2 * half, dt)
    inside = (frequencies > FLAT_BELOW) & (frequencies < top)
    frequencies = frequencies[inside]
    nodes = [frequencies[0]]
    while nodes[-1] < frequencies[-1] or len(nodes) < 4:
        nodes.append(nodes[-1] + min(_RATIO * nodes[-1], _STEP))
    gains = []
    for parameters in map(Parameters.of, components):
        gains.append(np.atleast_2d(parameters.gains(parameters.values(jnp.zeros(parameters.size)), frequencies)))

    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
    window, links = (
        np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half))[:, None],
        np.zeros((len(times) + 3 * half, 6)),
    )
    for centre in range(0, len(times) + half, half):
        time, matrices = times[min(centre, len(times) - 1)], np.zeros((len(frequencies), 6, 6), complex)
        for component, own in zip(components, gains, strict=True):
            for pattern, gain in zip(checked_patterns(component, np.array(nodes), time, curve(time)), own, strict=True):
                matrices += _between(np.array(nodes), pattern, frequencies) * gain[:, None, None]
        ridge = _RIDGE * np.einsum("fii->f", matrices).real + 1e-300
        try:
            roots = np.linalg.cholesky(matrices + ridge[:, None, None] * np.eye(6))
        except np.linalg.LinAlgError:
            raise InputError(
                "the components' spectral matrix has negative power at some frequency; check their gains"
            ) from None
        spectra = np.zeros((half + 1, 6), complex)
        spectra[inside] = (roots @ rng.normal(0, 0.5**0.5, (len(frequencies), 6, 2)).view(complex))[..., 0]
        links[centre : centre + 2 * half] += window * scipy.fft.irfft(spectra, axis=0) / fourier_scale(2 * half, dt)
    return links[half : half + len(times)]


def _between(nodes: np.ndarray, pattern: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """A pattern may fall by many decades, so its size and its shape are interpolated apart."""
    sizes = np.linalg.norm(pattern, axis=(1, 2))
    if (alive := sizes > 0).sum() < 4:
        return np.zeros((len(frequencies), 6, 6))
    shapes = CubicSpline(nodes[alive], pattern[alive] / sizes[alive, None, None])(frequencies)
    size = np.exp(CubicSpline(nodes[alive], np.log(sizes[alive]))(frequencies.clip(*nodes[alive][[0, -1]])))
    return np.asarray(shapes * (size * (np.interp(frequencies, nodes, alive) == 1))[:, None, None])
