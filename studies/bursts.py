"""A P–P test of `prepare_likelihood` on bursts that lie in a stretch of louder or quieter noise."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats

import pci_jax
from pci_jax.simulation.calibration import run_trial
from studies.calibration import print_ranks
from studies.injections import Injection, draw_delays, generator
from studies.runner import Row, collect, options

DURATION, DT, BAND, ARM = 40_000.0, 5.0, (8e-3, 18e-3), 8.34
PATTERN = np.cos(2 * (np.radians([0, 120, 240, 60, 300, 180]) - 0.3)) / 2
RANGES = {
    "strain": (1.5e-20, 4e-20),
    "time": (3e3, 37e3),
    "frequency": (11e-3, 15e-3),
    "width": (200.0, 500.0),
    "angle": (0.0, 2 * np.pi),
}
"""Of the injections. The fit's prior is flat without bounds."""
BATCH, PROPOSALS, DRAWS = 50, 2000, 1000


def injection(seed: int) -> Injection:
    """A burst in a stretch whose noise is 1.5 to 3 times louder or quieter than the rest, in amplitude.

    The stretch is 15 to 50% of the record. Its edges take five minutes, or in every other record up to two hours.
    """
    rng = generator(seed)
    truth = {name: rng.uniform(*span) for name, span in RANGES.items()}
    length, factor = rng.uniform(0.15, 0.5) * DURATION, rng.uniform(1.5, 3) ** rng.choice([-1, 1])
    start, edge = truth["time"] - rng.uniform() * length, rng.uniform(300, 7200) if seed % 2 else 300.0
    loudness = (start - edge, 1.0), (start, factor), (start + length, factor), (start + length + edge, 1.0)
    delays, lags = draw_delays(rng), np.arange(0, DURATION, DT) - truth["time"]
    record = pci_jax.simulate(DURATION, DT, seed=seed, delays=delays, settings=pci_jax.Settings(loudness=loudness))

    def strain(lag: np.ndarray) -> np.ndarray:
        carrier = np.cos(2 * np.pi * truth["frequency"] * lag + truth["angle"])
        return truth["strain"] * np.exp(-((lag / truth["width"]) ** 2) / 2) * carrier

    return replace(record, links=record.links + np.outer(strain(lags - ARM) - strain(lags), PATTERN)), truth


def signal(point: jax.Array, frequencies: jax.Array) -> jax.Array:
    """A sine-Gaussian that meets a static constellation face on."""
    strain, time, frequency, width, angle = point
    shape = jnp.exp(1j * angle - 2 * (jnp.pi * width * (frequencies - frequency)) ** 2)
    wave = strain * width * jnp.sqrt(jnp.pi / DURATION) * shape * jnp.exp(-2j * jnp.pi * frequencies * time)
    return (wave * (jnp.exp(-2j * jnp.pi * frequencies * ARM) - 1))[:, None] * PATTERN[None]


@jax.jit
def _batch(likelihood: pci_jax.Likelihood, points: jax.Array) -> jax.Array:
    return jax.vmap(lambda point: likelihood.log_prob(signal(point, likelihood.frequencies)))(points)


def log_probs(likelihood: pci_jax.Likelihood, points: np.ndarray) -> np.ndarray:
    """At (points, 5) parameters."""
    batches = np.pad(points, ((0, -len(points) % BATCH), (0, 0)), "edge").reshape(-1, BATCH, 5)
    return np.concatenate([_batch(likelihood, batch) for batch in batches])[: len(points)]


def draws(record: pci_jax.Measurement, seed: int) -> dict[str, np.ndarray]:
    """From the best of a grid, by importance sampling from a Student distribution that is refitted while it cools."""
    likelihood, rng = pci_jax.prepare_likelihood(record, BAND), np.random.default_rng([seed, 1])
    axes = [1e-20], np.arange(2e3, 38e3, 400), np.arange(11e-3, 15.1e-3, 8e-4), [250.0], np.arange(3) * 2 * np.pi / 3
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 5)
    best = grid[log_probs(likelihood, grid).argmax()]
    # The phase at a fixed time is far better known than that at the burst's centre, so the sampling takes that.
    epoch, mean, shape = best[1], best, np.diag([1e-20, 200, 4e-4, 100, 1.0]) ** 2

    def physical(points: np.ndarray) -> np.ndarray:
        return points + np.outer(2 * np.pi * points[:, 2] * (points[:, 1] - epoch), np.eye(5)[4])

    unit, cold = scipy.stats.multivariate_t(np.zeros(5), df=8, seed=rng), 0
    for _ in range(40):
        steps = unit.rvs(PROPOSALS if cold == 2 else PROPOSALS // 5)
        points = mean + steps @ np.linalg.cholesky(shape).T
        logs = log_probs(likelihood, physical(points)) - unit.logpdf(steps)
        logs[(points[:, 0] < 0) | (points[:, 3] < 0) | (np.abs(points[:, 4] - mean[4]) > np.pi)] = -np.inf
        for power in 0.7 ** np.arange(40):
            if np.sum((weights := scipy.special.softmax(power * logs)) ** 2) < 6 / len(logs):
                break
        if cold == 2 and power == 1:
            chosen = physical(rng.choice(points, DRAWS, p=weights))
            chosen[:, 4] %= 2 * np.pi
            return dict(zip(RANGES, chosen.T[:, None], strict=True))
        mean, shape, cold = weights @ points, np.cov(points.T, aweights=weights), (cold + 1) * (power == 1)
    raise pci_jax.InputError("the importance sampling did not settle")


def run(seed: int) -> Row:
    """One injection's trial."""
    return {"trial": run_trial(injection, lambda record: draws(record, seed), seed)}


def main() -> None:
    arguments = options(__doc__, 200)
    print_ranks(collect(arguments.out / "bursts", run, arguments.count))


if __name__ == "__main__":
    main()
