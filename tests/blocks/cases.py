"""Records that hold several kinds of source, and a user's source and block that are written with public names only."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import pci_jax

DURATION, DT, BAND = 2e6, 50.0, (6e-3, 6.4e-3)
TIMES, ORBITS = np.arange(0, DURATION, DT), pci_jax.analytic_orbits(0.0, DURATION)
BINARIES = [
    pci_jax.Binary(6.17e-3, 7e-16, 0.6, 2.1, 9e-22, 0.7, 0.3, 1.0),
    pci_jax.Binary(6.23e-3, 7e-16, -0.7, 4.6, 6e-22, 2.2, 1.1, 2.0),
]
SKY, ARRIVAL, STRAIN = (0.5, 1.0), 8e5, 4e-20 * np.exp(0.7j)
BURST = {
    "arrival": ARRIVAL,
    "frequency": 6.2e-3,
    "width": 4000.0,
    "strain_real": STRAIN.real,
    "strain_imag": STRAIN.imag,
}
"""Its spectrum is 0.04 mHz wide, so both binaries lie under it."""
START = {"arrival": ARRIVAL + 500, "frequency": 6.205e-3, "width": 3300.0}
LINE = {"frequency": 6.3103e-3, "sizes": np.array([5e-22, -3e-22])}


class Burst(pci_jax.Source):
    """A linearly polarised sine-Gaussian."""

    def __init__(self):
        self.amplitudes = {"strain": 1e-19}
        self.bounded = {"arrival": (7e5, 9e5), "frequency": (6.1e-3, 6.3e-3), "width": (1e3, 1e4)}

    def templates(self, p, frequencies):
        shape = jnp.exp(-2 * (jnp.pi * p["width"] * (frequencies - p["frequency"])) ** 2)
        phase = (frequencies - p["frequency"]) * p["arrival"] + p["frequency"] * ARRIVAL
        plus = p["width"] * jnp.sqrt(jnp.pi / DURATION) * shape * jnp.exp(-2j * jnp.pi * phase)
        return pci_jax.strain_links(ORBITS, frequencies, ARRIVAL, plus, 0.0, *SKY)[..., None]


class Line(pci_jax.Block):
    """A steady tone in link 12. It takes a Metropolis step in its frequency, and draws its two sizes exactly."""

    name, units = "line", {"frequency": "Hz"}
    low, high, scale = 6.3e-3, 6.32e-3, 1e-21

    def quadratures(self, frequency, frequencies):
        """Of a cosine and a sine, with their phase at the middle sample."""
        count, offsets = len(TIMES), (frequency - frequencies) * DT
        tone = count * jnp.sinc(count * offsets) / jnp.sinc(offsets) * jnp.exp(-1j * jnp.pi * frequencies * TIMES[-1])
        links = jnp.outer(tone * jnp.sqrt(DT / count / 2), np.eye(6)[0])
        return jnp.stack([links, -1j * links])

    def links(self, state, frequencies):
        return jnp.tensordot(state["sizes"], self.quadratures(state["frequency"], frequencies), 1)

    def best_sizes(self, frequency, residual):
        """And their variance. The two quadratures are orthogonal, and equally loud."""
        both = self.quadratures(frequency, residual.frequencies)
        variance = 1 / (residual.inner(both[0], both[0]) + self.scale**-2)
        return variance * jax.vmap(residual.overlap)(both), variance

    def search(self, key, residual):
        grid = np.arange(self.low, self.high, 0.02 / DURATION)
        sizes = np.asarray(jax.jit(jax.vmap(lambda frequency: self.best_sizes(frequency, residual)[0]))(grid))
        best = np.argmax(np.sum(sizes**2, 1))
        return {"frequency": grid[best], "sizes": sizes[best]}

    def step(self, key, state, residual):
        keys = jax.random.split(key, 3)
        trial = state | {"frequency": state["frequency"] + jax.random.cauchy(keys[0]) / DURATION / 200}
        before, after = (residual.log_likelihood(self.links(each, residual.frequencies)) for each in (state, trial))
        inside = (trial["frequency"] > self.low) & (trial["frequency"] < self.high)
        accepted = inside & (jnp.log(jax.random.uniform(keys[1])) < after - before)
        frequency = jnp.where(accepted, trial["frequency"], state["frequency"])
        sizes, variance = self.best_sizes(frequency, residual)
        return {"frequency": frequency, "sizes": sizes + variance**0.5 * jax.random.normal(keys[2], (2,))}

    def draw_prior(self, key):
        first, second = jax.random.split(key)
        frequency = jax.random.uniform(first, minval=self.low, maxval=self.high)
        return {"frequency": frequency, "sizes": self.scale * jax.random.normal(second, (2,))}


def burst_series(times=TIMES):
    def strain(times):
        lag = times - ARRIVAL
        return (
            STRAIN * jnp.exp(2j * jnp.pi * BURST["frequency"] * lag - (lag / BURST["width"]) ** 2 / 2)
        ).real, 0 * lag

    return np.asarray(jax.jit(lambda: pci_jax.strain_series(ORBITS, times, strain, *SKY))())


def line_series():
    phase = 2 * np.pi * LINE["frequency"] * (TIMES - TIMES[-1] / 2)
    return np.outer(LINE["sizes"] @ [np.cos(phase), np.sin(phase)], np.eye(6)[0])


def record(seed=1, burst=True, line=True, **options):
    """The two binaries. The burst and the line are added in time."""
    plain = pci_jax.simulate(DURATION, DT, seed=seed, binaries=BINARIES, orbits=ORBITS, **options)
    return replace(plain, links=plain.links + burst * burst_series() + line * line_series())


def blocks():
    return [pci_jax.Binaries(), Line(), pci_jax.Signal(Burst(), START)]


@functools.cache
def problem():
    return pci_jax.prepare_fit(record(), blocks(), BAND, model=pci_jax.Model(covariance=sloped))


def scores(fit):
    """Of all that a fit holds, in σ."""
    found = {name: (entry, BURST[name]) for name, entry in fit.summary.get("source", {}).items()}
    for k, (source, binary) in enumerate(zip(fit.summary["sources"], BINARIES, strict=True)):
        found |= {f"{name}_{k}": (source[name], getattr(binary, name)) for name in pci_jax.Binary._fields[:6]}
    if "blocks" in fit.summary:
        truths = {"frequency": LINE["frequency"], "sizes[0]": LINE["sizes"][0], "sizes[1]": LINE["sizes"][1]}
        found |= {f"line {name}": (fit.summary["blocks"]["line"][name], truth) for name, truth in truths.items()}
    return {name: (entry["mean"] - truth) / entry["sd"] for name, (entry, truth) in found.items()}


class Sloped(pci_jax.NoiseModel):
    """The nominal noise times a factor for each half of the band, with log-uniform priors."""

    def __init__(self, shares):
        self.halves = np.arange(len(shares)) * 2 // len(shares)
        self.counts = 3 * np.bincount(self.halves, shares)

    def initial(self):
        return {"levels": np.ones(2)}

    def spectrum(self, state, blocks):
        return state["levels"][self.halves, None, None] * jnp.eye(3)[None]

    def draw(self, key, state, rows, blocks, remainder):
        power = jnp.bincount(self.halves, jnp.sum(jnp.abs(rows) ** 2, 1), length=2)
        return {"levels": power / jax.random.gamma(key, self.counts)}


def sloped(frequencies, residual, shares):
    return Sloped(np.asarray(shares))
