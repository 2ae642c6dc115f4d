"""The forms in which the chains see a posterior, against the posterior itself."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.distributions import Normal

from pci_jax.noise.subbands import SubbandCovariance
from pci_jax.posterior.compressed import CompressedResidual
from pci_jax.posterior.posterior import Posterior
from pci_jax.samplers.targets import AnyTarget, DelayTarget, target_of
from pci_jax.streams.linearised import DelayFactor


def delay_posterior(blocks):
    rng = np.random.default_rng(0)
    rows, slopes, roots = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((200, 3), (200, 3, 6), (blocks, 3, 3)))
    scale = roots @ roots.conj().mT + np.eye(3)
    residual = CompressedResidual(rows, slopes, np.arange(200) % blocks, 3 * scale)
    frame = np.full((1, 6), 8.3), None, rng.normal(size=6), np.tril(rng.normal(size=(6, 6)))
    posterior = Posterior(residual, SubbandCovariance(scale, np.full(blocks, 50.0)), *frame, {"delays": Normal(8, 2)})
    return jax.device_put(replace(posterior, other_pieces=DelayFactor(np.ones(6), np.eye(6))))


@pytest.mark.parametrize("form", [target_of, AnyTarget])
def test_a_target_has_the_posteriors_density(form):
    posterior, position = delay_posterior(3), np.linspace(-1, 2, 6)

    @jax.jit
    def both(target):
        state, conditional = target.advanced(jax.random.key(0), 0 * position, target.initial_state())
        return conditional.log_density(position), posterior.log_density(position, {"psi": state["psi"][:3]})

    np.testing.assert_allclose(*both(form(posterior)), rtol=1e-12)


def test_the_quadratic_gives_the_gibbs_step_the_same_scatter(monkeypatch):
    monkeypatch.setattr(
        SubbandCovariance, "draw_given", lambda self, key, scatter: self.initial() | {"scatter": scatter}
    )
    posterior = delay_posterior(3)

    @jax.jit
    def scatter(target):
        return target.advanced(jax.random.key(0), np.linspace(-1, 2, 6), target.initial_state())[0]["scatter"]

    np.testing.assert_allclose(np.asarray(scatter(target_of(posterior)))[:3], scatter(posterior), rtol=1e-12, atol=1e-9)


def test_records_of_any_length_give_targets_of_one_shape():
    targets = [target_of(delay_posterior(blocks)) for blocks in (2, 52, 64)]
    assert all(isinstance(target, DelayTarget) for target in targets)
    assert len({tuple(map(np.shape, jax.tree.leaves(target))) for target in targets}) == 1
