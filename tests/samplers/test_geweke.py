"""Joint-distribution tests: a kernel that is given parameters and data from the model must leave their law unchanged.

Thousands of chains start from NumPy draws of the prior, so their ends are independent and plain KS tests apply.
"""

import functools
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpyro.distributions import Normal

import pci_jax
from pci_jax.linalg.pytree import pytree
from pci_jax.noise import regression
from pci_jax.noise import subbands as covariance
from pci_jax.noise.subbands import SubbandCovariance, draw_inverse_wishart
from pci_jax.posterior.residual import ResidualRows
from pci_jax.sources.galactic import binary_coordinates

CHAINS, STEPS, DEGREES = 3000, 6, 5
SCALE = np.array([[2, 0.6 + 0.8j, -0.3j], [0.6 - 0.8j, 3, 0.5], [0.3j, 0.5, 1.5]])
FAULTS = {"none": (0.0, False), "one degree more": (1.0, False), "one degree less": (-1.0, False), "real": (0.0, True)}
each_fault = pytest.mark.parametrize("fault", FAULTS)


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def prior_psi(rng, *shape):
    vectors = np.linalg.cholesky(np.linalg.inv(SCALE)) @ normal(rng, *shape, 3, DEGREES)
    return np.linalg.inv(vectors @ vectors.conj().mT)


def noise(rng, covariances):
    return (np.linalg.cholesky(covariances) @ normal(rng, *covariances.shape[:-1], 1))[..., 0]


def packed(psi):
    return psi.real + psi.imag


def unpacked(psi):
    return (psi + psi.mT + 1j * (psi - psi.mT)) / 2


def split(values):
    return np.stack([values.real, values.imag], -1)


def joined(parts):
    return parts[..., 0] + 1j * parts[..., 1]


def misfit(rows, covariances):
    return (rows.conj() * np.linalg.solve(covariances, rows[..., None])[..., 0]).real.sum((-2, -1))


def check(fault, expected, found):
    """The smallest p-value over all statistics, with Bonferroni's factor, passes only for the kernel without a fault."""
    expected, found = (np.column_stack([part.reshape(len(part), -1) for part in parts]) for parts in (expected, found))
    p = scipy.stats.ks_2samp(expected, found, method="asymp").pvalue.min() * expected.shape[1]
    assert p > 1e-3 if fault == "none" else p < 1e-8


@contextmanager
def faulty(extra, real):
    """While a kernel is traced, put in the fault that two traced values select. One program then serves every fault."""

    def draw(key, scale, degrees):
        # A real inverse-Wishart with the same degrees of freedom, by Bartlett's construction.
        shapes = jnp.broadcast_to(jnp.asarray(degrees, float), scale.shape[:-2])[..., None]
        shapes = jnp.concatenate([shapes - k for k in range(3)], -1)
        eye = jnp.broadcast_to(jnp.eye(3), scale.shape)
        factor = jnp.tril(jax.random.normal(jax.random.fold_in(key, 1), scale.shape), -1)
        factor += jnp.sqrt(jax.random.chisquare(key, shapes))[..., None] * eye
        root = covariance.matmul(covariance.cholesky3(scale.real), covariance.invert_lower3(factor).mT)
        return jnp.where(real, covariance.matmul(root, root.mT), draw_inverse_wishart(key, scale, degrees + extra))

    with (
        mock.patch.object(covariance, "draw_inverse_wishart", draw),
        mock.patch.object(regression, "draw_inverse_wishart", draw),
        mock.patch.object(regression, "_STEPS", 1),
    ):
        yield


@jax.jit
def noise_step(model, seed, states, rows, blocks, remainders, extra=0.0, real=False):
    with faulty(extra, real):
        keys = jax.random.split(jax.random.key(seed), CHAINS)
        # Not vmap: LAPACK calls on batches this large can deadlock jaxlib 0.10.
        return jax.lax.map(lambda one: model.draw(*one[:3], blocks, one[3]), (keys, states, rows, remainders))


def block_chains(fault, model, psi, rng, options):
    """Two blocks, of which the second has one bin in the remainder."""
    blocks = np.array([0, 0, 0, 1, 1])
    for step in range(STEPS):
        rows = noise(rng, psi[:, blocks])
        remainders = np.zeros_like(psi)
        remainders[:, 1] = rows[:, -1, :, None] * rows[:, -1, None, :].conj()
        if step == 0:
            expected = packed(psi), np.linalg.det(psi).real, misfit(rows, psi[:, blocks])
        state = noise_step(model, step, {"psi": packed(psi)}, rows[:, :-1], blocks[:-1], remainders, *options)
        psi = unpacked(np.asarray(state["psi"]))
    check(fault, expected, (packed(psi), np.linalg.det(psi).real, misfit(rows, psi[:, blocks])))


@each_fault
def test_full_psi_step(fault):
    rng = np.random.default_rng(0)
    model = SubbandCovariance(jnp.array([SCALE, SCALE]), jnp.array([3.0, 2.0]))
    block_chains(fault, model, prior_psi(rng, CHAINS, 2), rng, FAULTS[fault])


@pytest.mark.parametrize("fault", list(FAULTS)[:3])
def test_diagonal_psi_step(fault):
    rng = np.random.default_rng(0)
    model = SubbandCovariance(jnp.array([SCALE, SCALE]), jnp.array([3.0, 2.0]) + FAULTS[fault][0], diagonal=True)
    # Each variance has the full prior's marginal, and they are independent.
    psi = np.einsum("cbsss->cbs", prior_psi(rng, CHAINS, 2, 3))[..., None] * np.eye(3)
    block_chains(fault, model, psi, rng, ())


@each_fault
def test_hoff_niu_steps(fault):
    """The edge terms have a flat prior, so the data may have none: the rows plus the drawn terms must be noise."""
    rng, bins, rank = np.random.default_rng(0), 6, 3
    edges = pci_jax.polynomial_edges(bins, 2).basis
    model = pci_jax.covariance_regression(jnp.asarray(SCALE), edges)

    def covariances(psi, b):
        loadings = np.einsum("csrq,fq->cfsr", b, np.vander(np.linspace(-1, 1, bins), 2, increasing=True))
        return psi[:, None] + loadings @ loadings.conj().mT

    def statistics(psi, b, rows):
        size = misfit(b.reshape(CHAINS, 3, -1).mT, psi[:, None])
        return packed(psi), np.linalg.det(psi).real, split(b), size, split(rows), misfit(rows, covariances(psi, b))

    psi = prior_psi(rng, CHAINS)
    b = (np.linalg.cholesky(10 * psi) @ normal(rng, CHAINS, 3, rank * 2)).reshape(CHAINS, 3, rank, 2)
    expected = statistics(psi, b, noise(rng, covariances(psi, b)))
    for step in range(2 * STEPS):
        rows = noise(rng, covariances(psi, b))
        state = {"psi": packed(psi), "regression": split(b), "edge_terms": np.zeros((CHAINS, 2, 3, 2))}
        unused = np.zeros(bins, int), np.zeros(CHAINS)
        state = jax.device_get(noise_step(model, step, state, rows, *unused, *FAULTS[fault]))
        psi, b = unpacked(state["psi"]), joined(state["regression"])
    check(fault, expected, statistics(psi, b, rows + np.asarray(edges) @ joined(state["edge_terms"])))


ROWS = 4
SLOPES, SHAPES, TILTS = (normal(np.random.default_rng(k), ROWS, 3, n) / 2 for k, n in enumerate((6, 2, 2)))
CHART = binary_coordinates(0.0, 0.0, 0.3, 1.0)


def toy_templates(xp, offsets):
    """Templates whose size and direction change with the position, as a binary's do."""
    return xp.exp(0.3 * offsets[..., 0, None, None, None]) * SHAPES + xp.tanh(offsets[..., 2, None, None, None]) * TILTS


@pytree
class ToyResidual:
    data: jax.Array

    subbands = jnp.zeros(ROWS, int)
    remainder = jnp.zeros((1, 3, 3), complex)
    on_bins = True

    def __call__(self, delay_offsets, offsets):
        return ResidualRows(self.data - jnp.asarray(SLOPES) @ delay_offsets[0], toy_templates(jnp, offsets))


@jax.jit
def sweeps(data, starts, extra, real):
    model = SubbandCovariance(jnp.asarray(SCALE)[None], jnp.array([float(ROWS)]))
    priors = dict.fromkeys(("delays", "f0", "fdot"), Normal())
    toy = pci_jax.Posterior(None, model, jnp.zeros((1, 6)), CHART, jnp.zeros(10), jnp.eye(10), priors)

    def chain(key, data, start):
        posterior = replace(toy, residual=ToyResidual(data))
        kernel = pci_jax.pci_kernel(
            posterior, step_size=0.25, adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=3
        )
        state = kernel.init(key, 0, dict(start), (posterior,), {})
        return jax.lax.fori_loop(0, STEPS, lambda _, state: kernel.sample(state, (posterior,), {}), state).z

    with faulty(extra, real), jax.numpy_rank_promotion("allow"):
        return jax.vmap(chain)(jax.random.split(jax.random.key(0), CHAINS), data, starts)


@functools.cache
def toy_model():
    """Data and parameters, twice CHAINS of each.

    The amplitude's prior has no upper limit. This one has, but a cut on the data alone, which leaves every posterior
    as it is, keeps only those that lie far below it.
    """
    rng, count = np.random.default_rng(0), 20 * CHAINS
    position = rng.normal(size=(count, 10))
    cos, angle = rng.uniform(-1, 1, count), rng.uniform(0, 2 * np.pi, count)
    position[:, 8:] = (2 * np.sqrt((1 - cos) / (1 + cos)) * [np.cos(angle), np.sin(angle)]).T
    hands = (1 + rng.uniform(-1, 1, (count, 1)) * [1, -1]) ** 2 / 2
    amplitudes = rng.uniform(0, 40, (count, 1)) * hands * np.exp(2j * np.pi * rng.uniform(size=(count, 2)))
    psi = prior_psi(rng, count, 1)
    data = np.einsum("fsk,ck->cfs", SLOPES, position[:, :6]) + noise(rng, psi.repeat(ROWS, 1))
    data += np.einsum("cfsh,ch->cfs", toy_templates(np, position[:, 6:]), amplitudes)
    log_variances = np.log(np.abs(amplitudes) ** 2 / rng.gamma(3 / 4, size=(count, 2)))
    kept = np.flatnonzero(np.linalg.norm(data, axis=(1, 2)) < 12)[: 2 * CHAINS].reshape(2, CHAINS)
    sites = {"position": position, "psi": packed(psi), "log_variances": log_variances}
    return [(data[half], {name: value[half] for name, value in sites.items()}) for half in kept]


@pytest.mark.long
@each_fault
def test_whole_sweep(fault):
    def statistics(data, sites):
        psi, position = unpacked(sites["psi"]), sites["position"]
        rows = data - np.einsum("fsk,ck->cfs", SLOPES, position[:, :6])
        relative = sites["log_variances"] - np.log(np.sum(np.abs(data) ** 2, (1, 2)))[:, None]
        return position, sites["psi"], sites["log_variances"], relative, np.linalg.det(psi).real, misfit(rows, psi)

    reference, (data, starts) = toy_model()
    ends = jax.device_get(sweeps(data, starts, *FAULTS[fault]))
    for name, start in starts.items():
        assert np.mean(ends[name] != start) > 0.6
    check(fault, statistics(*reference), statistics(data, ends))
