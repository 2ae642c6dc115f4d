"""The posterior of the delays and the noise's components, in a position in which it is nearly a unit Gaussian.

Two things would hinder NUTS in the parameters themselves. A faint component's amplitude has a long plateau in its
logarithm that ends in a steep wall, so its coordinate is logarithmic only below an SNR of 1, and is the SNR above. And
where a component adds power, the instrument's noise must give way along a curve, so the instrument's coordinates count
from the course of that curve.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from pci_jax.blocks.noise.laplace import Best, covariance_at, slopes_at, whitened
from pci_jax.blocks.noise.likelihood import NoiseLikelihood, matrices_of
from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.linalg.pytree import pytree, static
from pci_jax.noise.model import State

_LEAST = 0.2
"""The share of its noise below which the instrument gives way less than the logarithm says."""


@pytree
class Departure:
    """How one component but the instrument departs from the best fit."""

    gains: Float[Array, " gains"]
    """At the best fit."""
    shares: Float[Array, " gains"]
    """The largest share of the instrument's noise that a unit of each gain can stand in for."""
    shear: Float[Array, "instrument gains"]
    """From a small change of the gains to that of the instrument's parameters."""
    fisher: Float[Array, "gains gains"]
    """With the instrument's parameters free."""
    origin: Float[Array, " size"]
    """Its part of the best fit's vector."""
    rate: Float[Array, ""]
    """The gains grow by so many e-folds for a unit of its amplitude."""
    amplitude: int | None = static()
    """The place of a parameter that scales all gains exponentially, if it has one."""

    def giving_way(self, gains: Float[Array, " gains"]) -> Float[Array, " instrument"]:
        """The instrument's parameters are logarithms, so they follow that of the share that is left to them."""
        left = 1 - self.shares * (gains - self.gains)
        return self.shear @ (-(jnp.arcsinh(left / _LEAST) - np.arcsinh(1 / _LEAST)) / self.shares)

    def snr(self, likelihood: NoiseLikelihood, component: int, own: Array) -> Float[Array, ""]:
        """Of the component, with its amplitude at the best fit's."""
        gains = likelihood.gains(component, own.at[self.amplitude].set(self.origin[self.amplitude])).ravel()
        return jnp.sqrt(gains @ self.fisher @ gains + 1e-12)


@pytree
class NoisePosterior:
    """The position is the delays', the instrument's, then the other components'."""

    likelihood: NoiseLikelihood
    pulls: Float[Array, "delay_parameters 9 times bins"]
    """The scatter's slopes in the delays' position, in which the ranging's own posterior is a unit Gaussian."""
    mode: Float[Array, " size"]
    scale: Float[Array, "size size"]
    departures: tuple[Departure, ...]

    def vector(self, position: Float[Array, " dimensions"]) -> tuple[Float[Array, " size"], Float[Array, ""]]:
        """The argument of the likelihood, and the logarithm of its Jacobian up to a constant."""
        point, likelihood = self.mode + self.scale @ position[len(self.pulls) :], self.likelihood
        (instrument, *parts), log_jacobian = [point[place] for place in likelihood.places], jnp.zeros(())
        for k, departure in enumerate(self.departures):
            if (index := departure.amplitude) is not None:
                snr = jax.nn.softplus(coordinate := parts[k][index])
                change = jnp.log(snr / departure.snr(likelihood, k + 1, parts[k])) / departure.rate
                parts[k] = parts[k].at[index].set(departure.origin[index] + change)
                log_jacobian += jax.nn.log_sigmoid(coordinate) - jnp.log(snr)
            instrument += departure.giving_way(likelihood.gains(k + 1, parts[k]).ravel())
        return jnp.concatenate([instrument, *parts]), log_jacobian

    def log_density(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """Up to a constant. The delays' curvature is the ranging's, which any noise that fits changes by a per cent."""
        delays, (vector, log_jacobian) = position[: len(self.pulls)], self.vector(position)
        scatter = self.likelihood.scatter + jnp.tensordot(delays, self.pulls, 1)
        total = self.likelihood.log_density(vector, scatter) + log_jacobian - delays @ delays / 2
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def initial_state(self) -> State:
        """As a sampler's `Target`, it has nothing for a Gibbs step."""
        return {}

    def log_prior(self, position: Array) -> Array:
        """A start must have a finite density, which a negative gain may not give."""
        return self.log_density(position)

    def advanced(self, key: Array, position: Array, state: State) -> tuple[State, "NoisePosterior"]:
        return state, self


def whitened_posterior(likelihood: NoiseLikelihood, best: Best, pulls: np.ndarray) -> NoisePosterior:
    """Centred on a best fit. `pulls` are as for `NoisePosterior`."""
    own, *places = likelihood.places
    covariance, conditional = covariance_at(likelihood, best.vector), np.linalg.inv(best.precision[own, own])
    slopes = whitened(likelihood, covariance, slopes_at(likelihood, best.vector)[own]).reshape(
        -1, *covariance.shape[1:], 9
    )
    mode, departures = best.vector.copy(), []
    for k, place in enumerate(places, 1):
        # A gain acts on the cells of one frequency, so all of a pattern's gains are whitened at once.
        patterns = whitened(likelihood, covariance, likelihood.patterns(k)).reshape(-1, *slopes.shape[1:])
        overlaps = np.einsum("ptfe,ktfe->pkf", slopes, patterns).reshape(len(slopes), -1)
        alone = np.einsum("ktfe,ltfe,fg->kflg", patterns, patterns, np.eye(patterns.shape[2]), optimize=True)
        fisher = alone.reshape(overlaps.shape[1], -1) - overlaps.T @ conditional @ overlaps
        gains, amplitude, rate = _amplitude(likelihood, k, best.vector[place])
        shares = _shares(likelihood, k, best.vector[own])
        shear = -conditional @ overlaps
        departures.append(Departure(gains, shares, shear, fisher, best.vector[place], rate, amplitude))  # type: ignore[arg-type]
        if amplitude is not None:
            snr = np.sqrt(gains @ fisher @ gains + 1e-12)
            mode[place.start + amplitude] = snr + np.log(-np.expm1(-snr))
    posterior = jax.device_put(NoisePosterior(likelihood, pulls, mode, np.eye(len(mode)), tuple(departures)))  # type: ignore[arg-type]

    rest = slice(own.stop, None)
    back = np.linalg.inv(np.asarray(setup_jit(_slopes)(posterior))[rest, rest]) if own.stop < len(mode) else np.eye(0)
    others = back @ np.linalg.inv(best.precision)[rest, rest] @ back.T
    scale = scipy.linalg.block_diag(np.linalg.cholesky(conditional), np.linalg.cholesky(others))
    return replace(posterior, scale=jax.device_put(scale))  # type: ignore[no-any-return]


def _shares(likelihood: NoiseLikelihood, component: int, instrument: np.ndarray) -> np.ndarray:
    gains = np.asarray(setup_jit(_gains, (1,))(likelihood, 0, instrument[None])).reshape(
        len(likelihood.patterns(0)), 1, -1, len(likelihood.frequencies)
    )
    noise = matrices_of(np.asarray(likelihood.fixed) + np.sum(gains * likelihood.patterns(0), 0))
    largest = np.abs(np.linalg.eigvals(np.linalg.solve(noise, matrices_of(likelihood.patterns(component))))).max((1, 3))
    return np.maximum(largest.ravel(), 1e-6 * largest.max() or 1.0)


def _amplitude(
    likelihood: NoiseLikelihood, component: int, own: np.ndarray
) -> tuple[np.ndarray, int | None, np.ndarray]:
    """A component's gains, and its `Departure.amplitude` with that one's rate."""
    steps = np.vstack([0 * own, 0.1 * np.eye(len(own)), 0.2 * np.eye(len(own))])
    gains = np.asarray(setup_jit(_gains, (1,))(likelihood, component, own + steps))
    with np.errstate(all="ignore"):
        logs = np.log(gains[1:, gains[0] != 0] / gains[0, gains[0] != 0]).reshape(
            2, len(own), np.count_nonzero(gains[0])
        )
    for index, (near, far) in enumerate(logs.swapaxes(0, 1)):
        if near.size and near.min() > 0.01 and np.ptp(near) < 1e-6 and far.mean() > 1.98 * near.mean():
            return gains[0], index, np.asarray((far - near).mean() / 0.1)
    return gains[0], None, np.ones(())


def _gains(likelihood: NoiseLikelihood, component: int, points: Array) -> Array:
    return jax.vmap(lambda own: likelihood.gains(component, own).ravel())(points)


def _slopes(posterior: NoisePosterior) -> Array:
    count = len(posterior.pulls)
    return jax.jacfwd(lambda position: posterior.vector(position)[0])(jnp.zeros(count + len(posterior.mode)))[:, count:]
