import os
import subprocess
import sys

import jax
import mpmath
import numpy as np
import pytest

from benchmarks.baselines import analytic_null_vectors, eigh_log_likelihood
from pci_jax.errors import InputError
from pci_jax.instrument.links import EMITTER, RECEIVER
from pci_jax.projection.kernel import log_likelihood

pytestmark = pytest.mark.optimised
UNEQUAL = np.array([8.3839, 8.3034, 8.3845, 8.3835, 8.3036, 8.3847])
EQUAL = np.full(6, 8.0)
# The ends of LISA's band, and the holes of the paper's basis. One shape for all tests keeps compilation short.
FREQUENCIES = np.array([1e-4, 1e-3, 6.22e-3, 1 / UNEQUAL[:3].sum(), 1 / 24, 2 / 24, 1 / 16, 0.93])

usual = jax.jit(jax.value_and_grad(log_likelihood, (0, 2)))
unusual = jax.jit(jax.grad(log_likelihood, (1, 3)))


def everything(*arguments):
    """The value and all four gradients. With a 6×6 noise, the two pairs take different routes."""
    (value, (by_delay, by_residual)), (by_frequency, by_psd) = usual(*arguments), unusual(*arguments)
    return value, (by_delay, by_frequency, by_residual, by_psd)


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


def mixing(frequencies, delays):
    phasors = np.exp(-2j * np.pi * frequencies[:, None] * delays)
    return phasors[:, :, None] * np.eye(3)[list(EMITTER)] - np.eye(3)[list(RECEIVER)]


def as_matrices(psd):
    return psd if psd.ndim == 3 else psd[:, :, None] * np.eye(6)


def twin(delays, frequencies, residual, psd):
    basis = np.linalg.svd(mixing(frequencies, delays))[0][:, :, 3:]
    streams, covariance = dagger(basis) @ residual[:, :, None], dagger(basis) @ as_matrices(psd) @ basis
    misfit = (dagger(streams) @ np.linalg.solve(covariance, streams)).real.sum()
    return -misfit - np.linalg.slogdet(np.pi * covariance)[1].sum()


def precise(delays, frequencies, residual, psd):
    """The same number by generalised least squares, in mpmath's working precision."""
    total = 0
    for frequency, data, noise in zip(frequencies, residual, as_matrices(psd), strict=True):
        m, r, s = mpmath.zeros(6, 3), mpmath.matrix(data.tolist()), mpmath.matrix(noise.tolist())
        for link in range(6):
            m[link, EMITTER[link]], m[link, RECEIVER[link]] = (
                mpmath.expjpi(-2 * mpmath.mpf(frequency) * delays[link]),
                -1,
            )
        weight = s**-1
        normal = m.H * weight * m
        left = r - m * normal**-1 * (m.H * (weight * r))
        determinant = mpmath.pi**3 * mpmath.det(s) * mpmath.det(normal) / mpmath.det(m.H * m)
        total -= ((left.H * weight * left)[0] + mpmath.log(determinant)).real
    return total


def draw(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def problem(delays=UNEQUAL, frequencies=FREQUENCIES, *, full=False, laser=0.0, level=1e-42):
    rng, bins = np.random.default_rng(0), len(frequencies)
    root = draw(rng, bins, 6, 9)
    psd = root @ dagger(root) / 18 if full else rng.uniform(0.2, 5, (bins, 6))
    residual = draw(rng, bins, 6) + laser * (mixing(frequencies, delays) @ draw(rng, bins, 3, 1))[:, :, 0]
    return delays, frequencies, residual * np.sqrt(level), psd * level


noises = pytest.mark.parametrize("full", [False, True])
arms = pytest.mark.parametrize("delays", [UNEQUAL, EQUAL], ids=["unequal", "equal"])


@noises
@arms
@pytest.mark.parametrize("level", [1e-120, 1e-42, 1.0, 1e120])
def test_value_matches_the_definition(full, delays, level):
    arguments = problem(delays, full=full, level=level)
    assert log_likelihood(*arguments) == pytest.approx(twin(*arguments), abs=1e-10)


@noises
@arms
def test_gradients_match_differences_of_the_definition(full, delays):
    arguments, rng = problem(delays, full=full), np.random.default_rng(1)
    value, gradients = everything(*arguments)
    assert value == pytest.approx(twin(*arguments), abs=1e-10)
    root = draw(rng, 8, 6, 6)
    noise_step = 1e-47 * (root + dagger(root) if full else root[:, 0].real)
    steps = 1e-6 * rng.normal(size=6), 1e-7 * rng.normal(size=8), 1e-26 * draw(rng, 8, 6), noise_step
    for k, step in enumerate(steps):
        up, down = (twin(*arguments[:k], arguments[k] + sign * step, *arguments[k + 1 :]) for sign in (1, -1))
        assert np.sum(np.asarray(gradients[k]) * step).real == pytest.approx((up - down) / 2, rel=1e-5)


@noises
@arms
def test_value_and_gradient_under_laser_noise(full, delays):
    _, *rest = problem(delays, full=full, laser=1e8)
    value, gradients = everything(delays, *rest)
    direction = np.random.default_rng(2).normal(size=6)
    with mpmath.workdps(60):
        exact, step = precise(delays, *rest), mpmath.mpf("1e-25")
        slope = (precise([t + step * d for t, d in zip(delays, direction, strict=True)], *rest) - exact) / step
    # Forming a phase takes two roundings, so no double-precision code can beat moving each delay by as much.
    assert value == pytest.approx(float(exact), abs=2 * np.abs(gradients[0]) @ np.spacing(delays))
    assert np.asarray(gradients[0]) @ direction == pytest.approx(float(slope), abs=1e-5 * np.linalg.norm(gradients[0]))


@noises
@pytest.mark.parametrize("delay", [8.0, 8.339])
def test_equal_arms_take_the_limit_where_the_mixing_matrix_loses_rank(full, delay):
    frequencies = np.arange(8) / delay
    delays, _, *rest = problem(np.full(6, delay), frequencies, full=full)
    value, gradients = everything(delays, frequencies, *rest)
    limit = sum(twin(delays, frequencies + shift, *rest) for shift in (-1e-7, 1e-7)) / 2
    assert value == pytest.approx(limit, abs=1e-6)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.long
def test_hessian_and_forward_mode():
    delays, *rest = problem(laser=1e3)
    hessian, gradient = jax.jit(lambda *x: (jax.hessian(log_likelihood)(*x), jax.jacfwd(log_likelihood)(*x)))(
        delays, *rest
    )
    np.testing.assert_allclose(gradient, everything(delays, *rest)[1][0], rtol=1e-8)
    rows = [
        everything(delays + step, *rest)[1][0] - everything(delays - step, *rest)[1][0] for step in 1e-6 * np.eye(6)
    ]
    np.testing.assert_allclose(hessian, np.array(rows) / 2e-6, atol=1e-6 * abs(hessian).max())


@pytest.mark.long
@noises
def test_a_band_in_pieces_counts_each_bin_once(full, monkeypatch):
    # On two cores a 6×6 noise makes three chunks, of which the last two overlap. A diagonal one leaves an odd bin out.
    monkeypatch.setattr("pci_jax.projection.kernel._cores", lambda: 2)
    delays, *rest = problem(frequencies=np.linspace(1e-3, 0.1, 9_001), full=full, level=1.0)
    expected, step = twin(delays, *rest), 1e-5 * np.random.default_rng(1).normal(size=6)
    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(delays, *rest)
    assert [value, log_likelihood(delays, *rest)] == pytest.approx([expected, expected], rel=1e-12)
    assert gradient @ step == pytest.approx((twin(delays + step, *rest) - twin(delays - step, *rest)) / 2, rel=1e-5)
    for spoilt in (0, 6_000, 9_000):
        residual = np.where(np.arange(9_001)[:, None] == spoilt, np.nan, rest[1])
        assert log_likelihood(delays, rest[0], residual, rest[2]) == -np.inf


def test_value_and_gradients_compile_into_few_loops():
    """Each further loop repeats the whole formula. When XLA breaks it up there are about 100, 15 times slower."""
    assert usual.lower(*problem(frequencies=np.linspace(1e-3, 0.1, 256))).compile().as_text().count(" fusion(") < 30


def test_vmap():
    delays, *rest = problem()
    batch = delays + np.array([[0.0], [0.1]])
    values = jax.vmap(log_likelihood, (0, None, None, None))(batch, *rest)
    np.testing.assert_allclose(values, [twin(each, *rest) for each in batch], rtol=1e-12)


@noises
def test_a_link_may_be_free_of_noise(full):
    *rest, psd = problem()
    psd[:, 5] = 0
    psd = as_matrices(psd) + 0j if full else psd
    assert log_likelihood(*rest, psd) == pytest.approx(twin(*rest, psd), abs=1e-10)


@noises
@pytest.mark.parametrize(("argument", "factor"), [(0, np.nan), (1, np.inf), (2, np.nan), (3, -1), (3, 0), (3, np.nan)])
def test_impossible_input_has_no_likelihood(full, argument, factor):
    arguments = [array.copy() for array in problem(full=full)]
    arguments[argument][2] *= factor
    assert log_likelihood(*arguments) == -np.inf


def test_two_negative_eigenvalues_do_not_cancel():
    *rest, psd = problem()
    for signs in 1 - 2 * (np.arange(64)[:, None] >> np.arange(6) & 1):
        basis = np.linalg.svd(mixing(FREQUENCIES, UNEQUAL))[0][2, :, 3:]
        changed = psd.copy()
        changed[2] *= signs
        positive = np.linalg.eigvalsh(dagger(basis) * changed[2] @ basis).min() > 0
        assert np.isfinite(log_likelihood(*rest, changed)) == positive


@pytest.mark.parametrize("argument", range(4))
def test_single_precision_and_wrong_shapes_are_refused(argument):
    name, arguments = ("delays", "frequencies", "residual", "link_psd")[argument], problem(level=1.0)
    array = arguments[argument]
    for wrong in (array.astype(np.complex64 if argument == 2 else np.float32), array[None]):
        with pytest.raises(InputError, match=name):
            log_likelihood(*arguments[:argument], wrong, *arguments[argument + 1 :])


@noises
def test_the_benchmarks_baseline_computes_the_same_likelihood(full):
    arguments = problem(frequencies=np.linspace(2e-3, 3e-2, 8), full=full)
    vectors = analytic_null_vectors(arguments[1], UNEQUAL)
    jacobian = np.linalg.slogdet(dagger(vectors) @ vectors)[1].sum()
    assert eigh_log_likelihood(*arguments) + jacobian == pytest.approx(twin(*arguments), abs=1e-8)


@noises
def test_lowers_for_cuda_without_the_host(full):
    module = jax.export.export(jax.jit(everything), platforms=["cuda"])(*problem(full=full)).mlir_module()
    assert not any(word in module for word in ("callback", "infeed", "outfeed", "stablehlo.send", "lapack"))


SHARDED = """
import jax, numpy as np
from pci_jax.projection.kernel import log_likelihood

rng = np.random.default_rng(0)
delays, frequencies = rng.uniform(8.3, 8.4, 6), np.linspace(1e-3, 0.1, 256)
residual, psd = rng.normal(size=(256, 6)) + 1j * rng.normal(size=(256, 6)), rng.uniform(1, 2, (256, 6))
bins = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("bins",)), jax.P("bins"))
alone = jax.jit(jax.value_and_grad(log_likelihood, (0, 2)))(delays, frequencies, residual, psd)
for noise, varied in ((psd, (0, 2)), (psd[:, :, None] * np.eye(6), (2,))):
    spread = jax.device_put((frequencies, residual, noise), bins)
    compiled = jax.jit(jax.value_and_grad(log_likelihood, varied)).lower(delays, *spread).compile()
    assert "all-reduce" in compiled.as_text()
    assert not any(word in compiled.as_text() for word in ("all-gather", "all-to-all", "collective-permute"))
    result = compiled(delays, *spread)
    assert result[1][-1].addressable_shards[0].data.shape == (64, 6)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), result, (alone[0], alone[1][-len(varied):]))
"""


@pytest.mark.long
def test_bins_shard_over_devices_without_gathering():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
