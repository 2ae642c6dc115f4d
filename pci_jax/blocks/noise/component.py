"""What a component of the noise is, and its parameters as a vector that a sampler can move."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Complex, Float
from numpyro.distributions import Distribution, Normal, biject_to

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.errors import InputError
from pci_jax.linalg.pytree import pytree, static

Patterns = Callable[[np.ndarray, float, np.ndarray], ArrayLike]
Gains = Callable[[dict[str, Array], Array], ArrayLike]
_DRAWS = 2048


@dataclass(frozen=True, eq=False)
class NoiseComponent:
    """A part of the six links' noise: its spectral matrix is a sum of fixed patterns, each times a gain.

    Components add. `prepare_noise` fits their parameters, and `simulate` draws them.

    Args:
        name: Its key in the summary, and the prefix of its draws.
        patterns: A NumPy function of (bins,) frequencies in Hz, a time stamp and the six delays at that time. It returns
            (bins, 6, 6) Hermitian matrices, or (patterns, bins, 6, 6) for several. It runs before the sampling.
        gains: A JAX function of a dictionary of parameters and (bins,) frequencies. It returns (bins,) or (patterns, bins)
            real factors, which must change little over 6% in frequency. The sum of their products with the patterns is
            a one-sided PSD of fractional frequency, like `link_psd`.
        priors: For each parameter a NumPyro distribution, or a number to hold it at.
        steady: False if the patterns change with time by more than the arms' flexing makes them.
    """

    name: str
    patterns: Patterns
    gains: Gains
    priors: Mapping[str, Any] = field(default_factory=dict)
    steady: bool = True

    def spectrum(
        self, parameters: Mapping[str, ArrayLike], frequencies: ArrayLike, time: float, delays: ArrayLike
    ) -> Complex[np.ndarray, "bins 6 6"]:
        """The links' spectral matrix for some parameters, at (bins,) frequencies, a time stamp and six delays."""
        frequencies = np.asarray(frequencies, float)
        gains = np.atleast_2d(self.gains(Parameters.of(self).held | dict(parameters), jnp.asarray(frequencies)))  # type: ignore[arg-type]
        return np.einsum("kf,kfij->fij", gains, checked_patterns(self, frequencies, time, np.asarray(delays, float)))


def checked_patterns(
    component: NoiseComponent, frequencies: np.ndarray, time: float, delays: np.ndarray
) -> Complex[np.ndarray, "patterns bins 6 6"]:
    """A component's patterns, or an error that says what is wrong with them."""
    patterns, shape = np.asarray(component.patterns(frequencies, time, delays), complex), (len(frequencies), 6, 6)
    if patterns.ndim not in (3, 4) or patterns.shape[-3:] != shape or not np.isfinite(patterns).all():
        raise InputError(
            f"the patterns of the noise component {component.name} have shape {patterns.shape}, but finite numbers of "
            f"shape {shape} are needed, with one more axis in front for several"
        )
    if np.abs(patterns - patterns.conj().mT).max() > 1e-9 * np.abs(patterns).max():
        raise InputError(
            f"the patterns of the noise component {component.name} are not Hermitian, as spectral matrices are"
        )
    return patterns.reshape(-1, *shape)


@pytree
class Parameters:
    """A component's free parameters as one vector without bounds, in which their prior has mean 0 and variance 1."""

    gains: Partial
    priors: tuple[Any, ...]
    centres: tuple[Array, ...]
    widths: tuple[Array, ...]
    held: dict[str, Any]
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, component: NoiseComponent) -> "Parameters":
        """Those of a component."""
        free = {name: prior for name, prior in component.priors.items() if isinstance(prior, Distribution)}
        held = {name: _number(component, name) for name in component.priors if name not in free}
        centres, widths = zip(*map(_moments, free.values()), strict=True) if free else ((), ())
        gains = component.gains if isinstance(component.gains, Partial) else Partial(component.gains)
        return cls(gains, tuple(free.values()), centres, widths, held, tuple(free))

    @property
    def size(self) -> int:
        """The vector's length."""
        return sum(centre.size for centre in self.centres)

    def place(self, name: str) -> slice:
        """Where a parameter lies in the vector."""
        first = sum(centre.size for centre in self.centres[: self.names.index(name)])
        return slice(first, first + self.centres[self.names.index(name)].size)

    def values(self, vector: Float[Array, " size"]) -> dict[str, Array]:
        """All parameters, by name."""
        free = zip(self.names, self.priors, self._unbounded(vector), strict=True)
        return self.held | {name: biject_to(prior.support)(value) for name, prior, value in free}

    def log_prior(self, vector: Float[Array, " size"]) -> Float[Array, ""]:
        """The normalised density of the vector."""
        total = jnp.zeros(())
        for name, prior, value, width in zip(
            self.names, self.priors, self._unbounded(vector), self.widths, strict=True
        ):
            if type(prior) is Normal:
                total -= jnp.sum(vector[self.place(name)] ** 2 + math.log(2 * math.pi)) / 2
                continue
            bound = biject_to(prior.support)
            total += prior.log_prob(bound(value)).sum() + bound.log_abs_det_jacobian(value, bound(value)).sum()
            total += jnp.log(width).sum()
        return total

    def _unbounded(self, vector: Array) -> list[Array]:
        parts = zip(self.names, self.centres, self.widths, strict=True)
        return [centre + width * vector[self.place(name)].reshape(centre.shape) for name, centre, width in parts]


def _number(component: NoiseComponent, name: str) -> np.ndarray:
    value = np.asarray(component.priors[name])
    if value.dtype.kind not in "fiu" or not np.isfinite(value).all():
        raise InputError(
            f"the noise component {component.name} has {component.priors[name]!r} for {name}, but a NumPyro distribution "
            "or a finite number is needed"
        )
    return value.astype(float)


def _moments(prior: Any) -> tuple[Any, Any]:
    """The centre and the width of a prior, without its bounds."""
    if type(prior) is Normal:
        return tuple(np.broadcast_to(np.asarray(part, float), prior.batch_shape) for part in (prior.loc, prior.scale))  # type: ignore[return-value]
    try:
        low, middle, high = np.quantile(setup_jit(_unbounded_draws)(prior), [0.16, 0.5, 0.84], axis=0)
    except NotImplementedError:
        raise InputError(f"a noise component has the prior {prior}, but one that can be sampled is needed") from None
    return np.asarray(middle), np.asarray((high - low) / 2)


def _unbounded_draws(prior: Any) -> Array:
    return biject_to(prior.support).inv(prior.sample(jax.random.key(0), (_DRAWS,)))


def spline_basis(frequencies: Array, band: ArrayLike, count: int) -> Float[Array, "count bins"]:
    """Cubic B-splines with even knots in log f, which sum to 1. Beyond the band they keep their values at its edges."""
    low, high = jnp.log(jnp.asarray(band))
    places = jnp.clip((jnp.log(frequencies) - low) / (high - low), 0, 1) * (count - 3) + 1
    distances = jnp.abs(places[None] - np.arange(count)[:, None])
    return (jnp.maximum(2 - distances, 0) ** 3 - 4 * jnp.maximum(1 - distances, 0) ** 3) / 6
