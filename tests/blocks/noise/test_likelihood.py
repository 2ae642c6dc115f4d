"""The Wishart likelihood against plain NumPy, and what is refused of a user's component."""

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal

import pci_jax
from pci_jax.blocks.noise.component import Parameters, checked_patterns
from pci_jax.blocks.noise.likelihood import NoiseLikelihood, planes

FREQUENCIES = np.geomspace(1e-3, 1e-2, 5)


def test_the_density_is_that_of_a_wishart_and_the_prior():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 2, 5, 3, 4, 2)).view(complex)[..., 0]
    pattern, fixed, scatter = roots @ roots.conj().mT
    counts, prior = rng.uniform(5, 50, (2, 5)), LogNormal(0.3, 0.7)
    parameters = Parameters.of(
        pci_jax.NoiseComponent("own", None, lambda p, f: p["level"] * f / 1e-3, {"level": prior})
    )
    arrays = (planes(pattern[None]).T,), planes(fixed), FREQUENCIES, planes(scatter), counts
    likelihood = jax.device_put(NoiseLikelihood((parameters,), *arrays))

    def plain(vector):
        level = float(parameters.values(vector)["level"])
        covariance = fixed + level * (FREQUENCIES / 1e-3)[:, None, None] * pattern
        traces = np.trace(np.linalg.solve(covariance, scatter), axis1=2, axis2=3).real
        return -np.sum(traces + counts * np.linalg.slogdet(covariance)[1]) - ((np.log(level) - 0.3) / 0.7) ** 2 / 2

    a, b = np.array([0.4]), np.array([-1.1])
    assert likelihood.log_density(a) - likelihood.log_density(b) == pytest.approx(plain(a) - plain(b), rel=1e-10)


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        (np.ones((5, 3, 3)), "shape"),
        (np.full((5, 6, 6), np.nan), "finite"),
        (np.tri(6) + np.zeros((5, 1, 1)), "Hermitian"),
    ],
)
def test_wrong_patterns_are_named(patterns, message):
    with pytest.raises(pci_jax.InputError, match=message):
        checked_patterns(pci_jax.NoiseComponent("own", lambda *_: patterns, None), FREQUENCIES, 0.0, np.full(6, 8.3))


def test_wrong_options_are_refused_before_any_work():
    record = pci_jax.Measurement(np.random.default_rng(0).normal(size=(4096, 6)), 1.0)
    for options, message in (
        ({"components": [pci_jax.Background(), pci_jax.Background()]}, "a name of its own"),
        ({"components": pci_jax.Background()}, "a list"),
        ({"shape_sd": -1}, "shape_sd"),
        ({"foreground": True}, "orbits"),
    ):
        with pytest.raises(pci_jax.InputError, match=message):
            pci_jax.prepare_noise(record, **options)
    with pytest.raises(pci_jax.InputError, match="omega and slope"):
        pci_jax.Background(amplitude=1.0)
