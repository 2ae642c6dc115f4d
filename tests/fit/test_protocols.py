"""A source, a linear term and a noise model that the package knows nothing of, written with public names only."""

import warnings
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal

import pci_jax

pytestmark = pytest.mark.slow

DURATION, DT, BAND, SKY = 20_000.0, 5.0, (0.008, 0.018), (0.5, 1.0)
TIMES, ORBITS = np.arange(0, DURATION, DT), pci_jax.analytic_orbits(0.0, DURATION)
STRAIN, ARRIVAL, FREQUENCY, WIDTH, ANGLE = 3e-20 * np.exp(0.7j), 8765.0, 0.01263, 310.0, 0.02
PICKUP, COUPLING, LOUDER = np.random.default_rng(0).normal(size=len(TIMES)), 4e-21, 2.0

# Each name is also that of one of the package's sites, results or axes, or of a binary's angle.
START = {"position": ARRIVAL + 5, "psi": 0.0127, "delays": 280.0, "polarisation": np.pi - 0.05}


class Burst(pci_jax.Source):
    """A linearly polarised sine-Gaussian. Its frequency is psi, its width delays, and its time position."""

    def __init__(self):
        self.amplitudes, self.units = {"strain": 1e-19}, {"psi": "Hz"}
        self.bounded = {"position": (2000.0, 18_000.0), "delays": (100.0, 1000.0)}
        self.periodic = {"polarisation": (0.0, np.pi)}

    def templates(self, p, frequencies):
        shape = jnp.exp(-2 * (jnp.pi * p["delays"] * (frequencies - p["psi"])) ** 2)
        # The carrier's phase counts from a fixed time, so that only the envelope moves.
        phase = (frequencies - p["psi"]) * p["position"] + p["psi"] * ARRIVAL
        plus = p["delays"] * jnp.sqrt(jnp.pi / DURATION) * shape * jnp.exp(-2j * jnp.pi * phase)
        return pci_jax.strain_links(ORBITS, frequencies, ARRIVAL, plus, 0.0, *SKY, p["polarisation"])[..., None]


class Pickup:
    """A known series that leaks into link 23."""

    coefficients = pci_jax.Coefficients(("pickup",), ("coupling",), 1e-19)

    def columns(self, frequencies):
        spectrum = np.asarray(pci_jax.to_fourier(PICKUP, DT))[np.rint(frequencies * DURATION).astype(int)]
        return (spectrum[:, None] * np.eye(6)[1])[..., None]


@dataclass
class OneLevel(pci_jax.NoiseModel):
    """The nominal noise times one factor, which has a log-uniform prior and is called energy."""

    start: float
    count: float

    def initial(self):
        return {"energy": self.start}

    def spectrum(self, state, blocks):
        return state["energy"] * jnp.eye(3)[None]

    def draw(self, key, state, rows, blocks, remainder):
        return {"energy": jnp.sum(jnp.abs(rows) ** 2) / jax.random.gamma(key, self.count)}


def one_level(frequencies, residual, shares):
    count = 3 * float(shares.sum())
    return OneLevel(float(np.sum(np.abs(residual) ** 2)) / count, count)


def record():
    """The burst and the pickup are added in time. The noise is louder than the record says."""

    def strain(times):
        lag = times - ARRIVAL
        return (STRAIN * jnp.exp(2j * jnp.pi * FREQUENCY * lag - (lag / WIDTH) ** 2 / 2)).real, 0 * lag

    noise = pci_jax.simulate(DURATION, DT, seed=1)
    burst = np.asarray(jax.jit(lambda: pci_jax.strain_series(ORBITS, TIMES, strain, *SKY, ANGLE))())
    links = noise.links + burst + COUPLING * np.outer(PICKUP, np.eye(6)[1])
    return replace(noise, links=links, noise=noise.noise._replace(factors=(1 / LOUDER,) * 6))


@pytest.fixture(scope="module")
def fit():
    model = pci_jax.Model(terms=[Pickup()], covariance=one_level, priors={"psi": Normal(0.013, 0.002)})
    problem = pci_jax.prepare_signal(record(), BAND, Burst(), START, model=model)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The residual is .* times the nominal floor", pci_jax.FitWarning)
        return pci_jax.sample(problem, seed=1)


@pytest.mark.long
def test_all_three_are_fitted(fit):
    truth = {"position": ARRIVAL, "psi": FREQUENCY, "source_delays": WIDTH, "polarisation": ANGLE}
    truth = fit.on_branch(truth | {"strain_real": STRAIN.real, "strain_imag": STRAIN.imag})
    assert list(fit.summary["source"]) == list(truth)
    for name, value in (truth | {"pickup": COUPLING, "noise_energy": LOUDER}).items():
        mean, sd = fit.draws[name].mean(), fit.draws[name].std()
        print(name, value, mean, sd)
        assert abs(mean - value) < 4 * sd, name
        assert sd < 0.2 * (1 if name == "polarisation" else abs(value)), name
    assert fit.summary["verdict"]["converged"]


@pytest.mark.long
def test_no_name_is_special(fit, tmp_path):
    assert fit.draws["delays"].shape[2:] == (6,)
    wrapped = fit.draws["polarisation"] % np.pi
    assert wrapped.min() < 0.1 < 3 < wrapped.max() and np.ptp(fit.draws["polarisation"]) < 0.5
    posterior = fit.to_datatree()["posterior"]
    assert [posterior[name].attrs.get("units") for name in ("psi", "polarisation")] == ["Hz", None]
    pci_jax.write_results(tmp_path, fit)


@pytest.mark.long
def test_positions_and_physical_densities(fit):
    posterior, position = fit.problem.posterior, np.random.default_rng(0).normal(size=(2, 10))

    @jax.jit
    @jax.vmap
    def both(position):
        def flat(position):
            return jnp.concatenate([jnp.ravel(value) for value in posterior.parameters(position).values()])

        values, state, jacobian = posterior.parameters(position), posterior.initial_state(), jax.jacfwd(flat)(position)
        difference = posterior.log_density(position, state) - posterior.physical_log_density(values, state)
        return posterior.position(values), difference, jacobian

    found, differences, jacobians = both(position)
    np.testing.assert_allclose(found, position, atol=1e-5)
    assert np.diff(differences) == pytest.approx(np.diff(np.linalg.slogdet(jacobians)[1]), abs=1e-4)


class Faulty(Burst):
    def __init__(self, **changes):
        super().__init__()
        vars(self).update(changes)


@pytest.mark.parametrize(
    ("source", "start", "message"),
    [
        (Burst, START, "an instance of a subclass"),
        (Burst(), START | {"delays": 50.0}, "inside its bounds"),
        (Burst(), START | {"psi": np.nan}, "finite, real number"),
        (Burst(), START | {"strain": 1.0}, "integrated out"),
        (Faulty(periodic={"angle": (0, 1)}), START, "a parameter of the start"),
        (Faulty(amplitudes={"strain": 0.0}), START, "finite, positive"),
        (Faulty(amplitudes={"a": 1.0, "b": 1.0}), START, "one template for each"),
        (pci_jax.sum_sources([Burst()]), {f"{name}_0": x for name, x in START.items()} | {"psi": 1.0}, "must end in"),
    ],
)
def test_faulty_sources_are_named(source, start, message):
    with pytest.raises(pci_jax.InputError, match=message):
        pci_jax.prepare_signal(record(), BAND, source, start, model=pci_jax.Model(priors={"psi": Normal(0.013, 0.002)}))
