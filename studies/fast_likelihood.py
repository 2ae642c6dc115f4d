"""How far differences of `Likelihood.log_prob` are from those of the exact likelihood, within 5σ of a binary.

FOLDER holds measurements.h5, orbits.h5 and a truth.json whose "source" has f0, fdot and the sky position.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pci_jax
from pci_jax.fit.delays import model_delays
from pci_jax.noise.subbands import PRIOR_DEGREES
from pci_jax.posterior.exact import narrow_signal
from pci_jax.posterior.likelihood import operator_error, spill_error
from pci_jax.posterior.preparation import band_likelihood, recentred
from pci_jax.ranging.estimate import DelayEstimate
from pci_jax.simulation.signal import link_signal
from pci_jax.sources.spectrum import record_response
from pci_jax.streams.band import Band
from pci_jax.streams.layout import Layout
from studies.runner import print_table

BAND = (6.12e-3, 6.32e-3)
LOUD = pci_jax.Binary(6.27e-3, 4e-16, -0.4, 4.1, 1.5e-21, 0.8, 0.4, 1.0)
"""Of SNR about 3,000 in a year."""


def with_gaps(record: pci_jax.Measurement, count: int, seed: int = 0) -> pci_jax.Measurement:
    """The record with gaps at random times, of 100 s to seven hours."""
    rng, links = np.random.default_rng(seed), record.links.copy()
    for start, seconds in zip(rng.integers(len(links), size=count), 100 * 252 ** rng.uniform(size=count), strict=True):
        links[start : start + int(seconds / record.dt) + 1] = np.nan
    return replace(record, links=links)


def with_binary(record: pci_jax.Measurement, orbits: pci_jax.Orbits, binary: pci_jax.Binary) -> pci_jax.Measurement:
    """The record with one more binary, added in time."""
    times = record.t0 + record.dt * np.arange(len(record.links)) - record.time_lag
    return replace(record, links=record.links + link_signal(binary, orbits, times, record.t0))


def _links(response: object, point: jax.Array) -> jax.Array:
    """A binary from f0, fdot, the sky position and the four parts of its circular amplitudes."""
    return pci_jax.binary_templates(response, *point[:4]) @ (point[4:6] + 1j * point[6:8])


@jax.jit
def _gauss_newton(likelihood: pci_jax.Likelihood, response: object, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gradient and Fisher matrix of the binary and the delays' offsets, under the nominal noise."""

    def rows(point: jax.Array) -> jax.Array:
        data = likelihood.data.at_delays(point[8:].reshape(-1, 6))
        signal = likelihood.operator(_links(response, point))
        return data.at[: len(signal)].add(-signal).ravel()

    residual, linear = jax.linearize(rows, point)
    slopes = jax.lax.map(linear, jnp.eye(len(point)))
    return 2 * (slopes.conj() @ residual).real, 2 * (slopes.conj() @ slopes.T).real


@jax.jit
def _exact_scatter(band: Band, delays: jax.Array, links: jax.Array) -> jax.Array:
    signal = narrow_signal(band, delays, links)
    return band.scatter(band.streams(delays).at[: len(signal)].add(-signal))


def compare(
    estimate: DelayEstimate, likelihood: pci_jax.Likelihood, orbits: pci_jax.Orbits, start: list[float], count: int = 12
) -> dict[str, float]:
    """At `count` points 5σ from the best fit near `start`, in all parameters at once or in the binary's alone.

    The exact likelihood takes the signal on all bins of the record, and projects the links anew for each set of delays.
    """
    band, record = estimate.band, estimate.record
    narrow, wide = (record_response(record, orbits, f) for f in (likelihood.frequencies, band.links.frequencies))
    point = np.concatenate([start, np.full(4, 1e-30), np.zeros(likelihood.coefficients.size)])
    for step in range(6):
        gradient, fisher = map(np.asarray, _gauss_newton(likelihood, narrow, point))
        # The first step finds the amplitudes, without which the other parameters have no effect.
        free = slice(4 if step == 0 else 0, None)
        widths = np.diag(fisher)[free] ** -0.5
        root = np.linalg.cholesky(fisher[free, free] * np.outer(widths, widths))
        point[free] -= widths * np.linalg.solve(root @ root.T, widths * gradient[free])

    rng, values = np.random.default_rng(0), []
    links, log_prob = jax.jit(_links), jax.jit(pci_jax.Likelihood.log_prob)

    def fast_at(here: np.ndarray) -> float:
        return float(log_prob(likelihood, links(narrow, here), likelihood.coefficients + here[8:].reshape(-1, 6)))

    for k in range(count + 1):
        moved = 8 if k % 2 else len(point)
        direction = rng.normal(size=moved)
        step = np.zeros(len(point))
        step[:moved] = widths[:moved] * np.linalg.solve(root[:moved, :moved].T, direction / np.linalg.norm(direction))
        # The Fisher matrix is that of the nominal noise, so a trial step sets the length at which 12.5 nats are lost.
        drop = fast_at(point) - fast_at(point + 5 * step)
        here = point + 5 * (k > 0) * step * (12.5 / drop) ** 0.5
        delays = np.asarray(likelihood.coefficients) + here[8:].reshape(-1, 6)
        scale = np.asarray(likelihood.noise.scale) + np.asarray(_exact_scatter(band, delays, links(wide, here)))
        exact = -(PRIOR_DEGREES + np.asarray(band.counts)) @ np.linalg.slogdet(scale)[1]
        if estimate.other_pieces is not None:
            mean, factor = estimate.other_pieces
            exact -= np.sum((factor @ ((delays - estimate.coefficients).ravel() - mean)) ** 2) / 2
        values.append([exact, fast_at(here)])
    exact, fast = (np.array(values) - values[0]).T
    best = links(narrow, point)
    return {
        "snr": float(jax.jit(pci_jax.Likelihood.inner)(likelihood, best, best)) ** 0.5,
        "least drop": -exact[1:].max(),
        "largest drop": -exact.min(),
        "error": np.ptp(fast - exact),
        "stated error": float(operator_error(likelihood, best) + spill_error(likelihood, best)),
    }


def prepare(
    record: pci_jax.Measurement,
    band: tuple[float, float],
    orbits: pci_jax.Orbits,
    model: pci_jax.Model = pci_jax.Model(),
) -> tuple[DelayEstimate, pci_jax.Likelihood]:
    """The steps of `prepare_likelihood`, with the estimate that holds the exact streams."""
    estimate = model_delays(record, Layout(narrow=band), model.whole_band, orbits, model)
    return estimate, recentred(band_likelihood(estimate.point)[0], estimate.point, estimate.other_pieces)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--gaps", type=int, default=0, help="cut so many gaps into the record")
    parser.add_argument("--loud", action="store_true", help="add a binary of SNR 3,000, and compare around that")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    record = pci_jax.read_measurement(arguments.folder / "measurements.h5")
    orbits = pci_jax.read_orbits(arguments.folder / "orbits.h5")
    source = json.loads((arguments.folder / "truth.json").read_text())["source"]
    if arguments.loud:
        record, source = with_binary(record, orbits, LOUD), LOUD._asdict()
    estimate, likelihood = prepare(with_gaps(record, arguments.gaps), BAND, orbits)
    row = compare(estimate, likelihood, orbits, [source[name] for name in pci_jax.Binary._fields[:4]])
    print_table(list(row), [row.values()])


if __name__ == "__main__":
    main()
