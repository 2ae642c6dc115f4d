"""Each example runs as it stands, and gives the posterior that a sum over a grid gives."""

import functools
import runpy

import jax
import numpy as np
import pytest
import scipy.special

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _as_users_run_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield


@functools.cache
def quadrature():
    """Mean and standard deviation of the three parameters."""
    from examples.case import TRUTH, likelihood, signal

    reach = np.array([0.5, 0.05, 0.3])
    axes = np.linspace(TRUTH - reach, TRUTH + reach, 21).T
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    values = np.asarray(jax.jit(lambda: jax.lax.map(lambda x: likelihood.log_prob(signal(x)), points))())
    weights = scipy.special.softmax(values)
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert np.abs((mean - TRUTH) / sd).max() < 4
    assert (sd < reach / 3).all()
    return mean, sd


def assert_right(centre, widths):
    """Some 300 effective draws know a mean to 0.06σ, and a width to 4%."""
    mean, sd = quadrature()
    assert np.abs((np.asarray(centre) - mean) / sd).max() < 0.25
    np.testing.assert_allclose(widths, sd, rtol=0.16)


def run(name):
    return runpy.run_module(f"examples.{name}")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::DeprecationWarning:emcee", "ignore::DeprecationWarning:bilby")
@pytest.mark.parametrize("name", ["numpyro_model", "blackjax_nuts", "eryn_ensemble", "bilby_likelihood"])
def test_samplers(name):
    draws = run(name)["draws"]
    assert_right(draws.mean(0), draws.std(0))


@pytest.mark.long
def test_optax():
    found = run("optax_fit")
    assert_right(found["best"], found["errors"])


@pytest.mark.long
def test_a_block_of_a_global_fit_compiles_once(caplog):
    with jax.log_compiles():
        draws = run("global_fit")["draws"]
    assert sum(entry.message.startswith("Compiling jit(block)") for entry in caplog.records) == 1
    assert_right(draws.mean(0), draws.std(0))
