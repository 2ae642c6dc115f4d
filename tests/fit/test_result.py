from types import SimpleNamespace

import numpy as np
from numpy.polynomial.legendre import legval

from pci_jax.fit.result import Fit


def test_delay_course_is_the_spread_of_the_draws_legendre_series():
    coefficients = np.random.default_rng(0).normal(size=(2, 20, 3, 6))
    estimate = SimpleNamespace(coefficients=np.zeros((3, 6)), course=lambda fractions: np.full((len(fractions), 6), 8))
    problem = SimpleNamespace(estimate=estimate, measurement=SimpleNamespace(t0=5.0, dt=2.0, links=np.zeros((50, 6))))
    draws = {"delays": coefficients[:, :, 0], "delay_corrections": coefficients[:, :, 1:]}
    times, mean, deviation = Fit(problem, draws, {}, {}, None).delay_course()

    series = np.moveaxis(coefficients, 2, 0)
    courses = 8 + legval((times - 55) / 50, series) + (series[0] - legval(0, series))[..., None]
    np.testing.assert_allclose(mean, courses.mean((0, 1)).T)
    np.testing.assert_allclose(deviation, courses.std((0, 1)).T)
