"""The heterodyned rows against sums over every bin, for a chirp that a gap cuts into."""

from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from pci_jax.blocks.mergers import heterodyne
from pci_jax.posterior.compression import Reduction, compress
from pci_jax.streams.linearised import Linearised

BINS = np.arange(3000)
FREQUENCIES = (BINS + 200) / 3200
RNG = np.random.default_rng(0)
PROJECTION = RNG.normal(size=(3, 6, 2)) @ [1, 1j]
NOISE, SLOPES = (RNG.normal(size=(len(BINS), *shape, 2)) @ [1, 1j] / 2**0.5 for shape in ((3,), (3, 6)))
BAND = SimpleNamespace(subbands=np.zeros(len(BINS), int), counts=np.array([len(BINS)]))
DRAWS = RNG.normal(size=(200, 3))


def links(offsets, frequencies=FREQUENCIES):
    """SNR 1,400, and about 1σ for a unit of each offset."""
    phase = 40 * (1 + 2e-7 * offsets[0]) * frequencies ** (-5 / 3) - (15_000 + 2e-3 * offsets[1]) * frequencies
    amplitude = 0.5 * (1 + 1e-3 * offsets[2]) * frequencies**-1.2 * np.exp(-((frequencies / 0.7) ** 8))
    return (amplitude * np.exp(1j * phase))[:, None] * np.exp(1j * np.outer(frequencies, np.arange(6)))


def streams(offsets, gap):
    series = np.fft.ifft(links(offsets) @ PROJECTION.T, axis=0)
    series[gap] = 0
    return np.fft.fft(series, axis=0)


def largest_error(gap, corrected):
    reference, carrier = streams(np.zeros(3), gap), np.exp(1j * np.angle(links(np.zeros(3))[:, 0]))
    nodes = heterodyne.spread_nodes(np.abs(links(np.zeros(3))[:, 0]) ** 2, 0, len(BINS) - 1, 200)
    spline, quiet = heterodyne.Spline.through(nodes, carrier), Linearised(BAND, None, None, None, NOISE, SLOPES)
    signal = heterodyne.heterodyned_signal(
        spline,
        lambda offsets: jnp.asarray(links(np.asarray(offsets), FREQUENCIES[nodes])),
        np.tile(PROJECTION, (len(nodes), 1, 1)),
    )
    signal = signal.around(signal.rows(jnp.zeros(3), None).fixed)
    span = spline.span
    if corrected:
        departures = np.array([signal.rows(draw, None).fixed for draw in DRAWS[:100]])
        signal, span = heterodyne.corrected_signal(
            spline, signal, departures, lambda k: streams(DRAWS[k], gap) - reference
        )
    residual = replace(compress(quiet, Reduction.of(np.zeros(len(BINS), bool), [span])), signal=signal)
    errors = []
    for draw in DRAWS[100:110]:
        delays = 0.01 * np.resize(draw, (1, 6))
        rows = np.asarray(residual(jnp.asarray(delays), jnp.asarray(draw)).rows)
        exact = NOISE + SLOPES @ delays[0] + reference - streams(draw, gap)
        errors.append(np.abs(rows.T @ rows.conj() + residual.remainder[0] - exact.T @ exact.conj()).max())
    return max(errors)


@pytest.mark.parametrize(("gap", "corrected"), [(slice(0), False), (slice(2400, 2450), True)])
def test_the_scatter_is_that_of_every_bin(gap, corrected):
    assert largest_error(gap, corrected) < 0.01


def test_a_gap_needs_the_regression():
    assert largest_error(slice(2400, 2450), False) > 0.1


def test_nodes_are_distinct_even_in_few_bins():
    power = np.exp(-np.arange(60.0))
    assert np.diff(nodes := heterodyne.spread_nodes(power, 5, 55, 1)).min() == 1 and list(nodes[[0, -1]]) == [5, 55]
