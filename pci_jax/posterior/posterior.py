"""The posterior as pure functions of a whitened position and of the state that the Gibbs step draws."""

import math
from collections.abc import Collection, Mapping
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.errors import InputError
from pci_jax.linalg.precision import require_float64
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matmul, matvec
from pci_jax.noise.model import NoiseModel, State
from pci_jax.noise.subbands import SubbandCovariance
from pci_jax.posterior.likelihood import log_factor
from pci_jax.posterior.moments import whitened_moments
from pci_jax.posterior.movers import Mover, RowNoise, named_state, own_state
from pci_jax.posterior.names import apart, distinct_names
from pci_jax.posterior.residual import ResidualRows, Residuals
from pci_jax.sources.amplitudes import (
    AmplitudeFit,
    draw_amplitudes,
    draw_log_variances,
    fit_amplitudes,
    fit_moments,
    log_evidence,
    typical_log_variances,
)
from pci_jax.sources.coordinates import AmplitudePrior, Coordinates
from pci_jax.sources.priors import log_prior_density
from pci_jax.streams.linearised import DelayFactor

DELAY_NAMES = ("delays", "delay_corrections")
_LOG_VARIANCES = {"gaussian": 0.0, "flat": 40.0}
"""Beside others that are not flat, a flat prior is a Gaussian far wider than any signal."""


@pytree
class Posterior:
    """The posterior of the delays, a source and the noise. A pytree, whose methods work under jit, grad and vmap.

    A *position* is a real vector, 0 at the mode and whitened by the Fisher matrix. A *state* is a dictionary of the
    real arrays that `gibbs_step` draws: the noise model's, any latent variances of the amplitudes' prior, and those of
    each block that takes steps of its own, whose names begin with the block's name and a slash.
    """

    residual: Residuals
    noise: NoiseModel
    delays: Float[Array, "orders 6"]
    """The delays from which the residual's offsets count."""
    coordinates: Coordinates | None
    mode: Float[Array, " dimensions"]
    """Offsets at the mode: the flattened delays', then the coordinates'."""
    scale: Float[Array, "dimensions dimensions"]
    priors: dict[str, Any]
    other_pieces: DelayFactor | None = None
    """What the other pieces of a long record say of the delays."""
    single: bool = static(default=False)
    """Whether float32 was asked for."""
    movers: dict[str, Mover] = field(default_factory=dict)
    taken: Complex[Array, "some 3"] | None = None
    """Signals that are held fixed, and that the residual's first rows still hold."""

    @property
    def initial_position(self) -> Float[Array, " dimensions"]:
        """The mode."""
        return jnp.zeros_like(self.mode)

    @property
    def amplitude_priors(self) -> tuple[AmplitudePrior, ...]:
        """One for each of the source's linear amplitudes."""
        return () if self.coordinates is None else self.coordinates.amplitude_priors

    def initial_state(self) -> State:
        """A state typical of the posterior."""
        self._check_precision()
        state = self.noise.initial()
        for name, mover in self.movers.items():
            state |= named_state(mover.initial(), name)
        if "isotropic" in self.amplitude_priors:
            fit = self.whitened(self.at_state(state).rows_at(self.initial_position), state)[1]
            assert fit is not None
            typical = zip(self.amplitude_priors, typical_log_variances(fit), strict=True)
            state["log_variances"] = jnp.stack([_LOG_VARIANCES.get(prior, value) for prior, value in typical])
        return state

    def log_density(self, position: Float[Array, " dimensions"], state: State) -> Float[Array, ""]:
        """Log-density of the position given the state, up to a constant. The linear amplitudes are marginalised."""
        total = self.log_likelihood(position, state) + self.log_prior(position)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def log_likelihood(self, position: Float[Array, " dimensions"], state: State) -> Float[Array, ""]:
        """The likelihood's part of `log_density`."""
        misfit, fit = self._misfit(self.at_state(state).rows_at(position), state)
        return -misfit if fit is None else log_evidence(fit, self.log_variances(state)) - misfit

    def log_prior(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """The prior's part of `log_density`. Parameters without a prior have their source's default, or are flat."""
        total = self.log_jacobian(position, self.priors)
        if self.other_pieces is not None:
            total += log_factor(self.other_pieces, self.offsets(position)[0])
        return total + log_prior_density(
            self.priors, self.delay_parameters(position) | self.source_parameters(position)
        )

    def gibbs_step(self, key: Array, position: Float[Array, " dimensions"], state: State) -> State:
        """Draw the state given the position: the amplitudes' variances, the amplitudes, each block, then the noise."""
        return self.advanced(key, position, state)[0]

    def advanced(self, key: Array, position: Float[Array, " dimensions"], state: State) -> tuple[State, "Posterior"]:
        """`gibbs_step`, and the posterior `at_state` that follows."""
        variance_key, amplitude_key, noise_key = jax.random.split(key, 3)
        held, latent, amplitudes = self.at_state(state), {}, None
        residual = held.rows_at(position)
        if (fit := self.whitened(residual, state)[1]) is not None:
            if hands := [k for k, prior in enumerate(self.amplitude_priors) if prior == "isotropic"]:
                latent["log_variances"] = draw_log_variances(variance_key, fit, state["log_variances"], hands)
            amplitudes = draw_amplitudes(amplitude_key, fit, self.log_variances(latent))
        rows = residual.at(amplitudes).rows
        if self.movers:
            moved, change = self._moved(jax.random.fold_in(key, 3), state, rows)
            latent, rows, held = latent | moved, rows - change, replace(held, taken=change + jnp.asarray(held.taken))
        data = rows, self.residual.subbands, self.residual.remainder
        noise = {name: value for name, value in state.items() if name not in latent}
        if self.noise.repeats == 1:
            return latent | self.noise.draw(noise_key, noise, *data), held
        keys = jax.random.split(noise_key, self.noise.repeats)
        return latent | jax.lax.scan(lambda last, key: (self.noise.draw(key, last, *data), None), noise, keys)[0], held

    def at_state(self, state: State | None = None) -> "Posterior":
        """The posterior with its movers held at a state, by default at their best fits."""
        if not self.movers:
            return self
        left = ResidualRows(jnp.zeros((len(self.residual.subbands), 3), complex)).less(self.taken)
        for name, mover in self.movers.items():
            left = left.less(mover.rows(mover.initial() if state is None else own_state(state, name)))
        return replace(self, movers={}, taken=-left.rows)

    def rows_at(self, position: Float[Array, " dimensions"]) -> ResidualRows:
        """The residual at a position, of a posterior without movers."""
        return self.residual(*self.offsets(position)).less(self.taken)

    def block_parameters(self, state: State) -> dict[str, Array]:
        """The physical parameters of the blocks that are part of the state, each as BLOCK_PARAMETER."""
        return {
            f"{name}_{key}": value
            for name, mover in self.movers.items()
            for key, value in mover.parameters(own_state(state, name)).items()
        }

    def parameters(self, position: Float[Array, " dimensions"]) -> dict[str, Array]:
        """The physical parameters at a position: `delays` in seconds, any `delay_corrections`, and the source's.

        If the source uses one of those two names, its own parameter gains the prefix source_.
        """
        return self.delay_parameters(position) | apart(self.source_parameters(position), DELAY_NAMES)

    def position(self, parameters: Mapping[str, ArrayLike]) -> Float[Array, " dimensions"]:
        """The inverse of `parameters`. Delays that are left out stay at the mode's, and further names are ignored."""
        values = self.delay_parameters(self.initial_position) | {
            name: parameters[name] for name in DELAY_NAMES if name in parameters
        }
        require_float64(**parameters)
        delays = jnp.vstack([values[name] for name in DELAY_NAMES if name in values])
        if delays.shape != self.delays.shape:
            raise InputError(
                f"the delays and their corrections have shape {delays.shape}, but {self.delays.shape} is needed"
            )
        offsets = [(delays - self.delays).ravel()]
        if self.coordinates is not None:
            names = distinct_names(self.coordinates.names, DELAY_NAMES)
            if missing := [name for name in names.values() if name not in parameters]:
                raise InputError(
                    f"the parameters lack {', '.join(missing)}; a position needs {', '.join(names.values())}"
                )
            offsets.append(self.coordinates.locate({own: parameters[name] for own, name in names.items()}))
        return jax.scipy.linalg.solve_triangular(self.scale, jnp.concatenate(offsets) - self.mode, lower=True)

    def physical_log_density(self, parameters: Mapping[str, ArrayLike], state: State) -> Float[Array, ""]:
        """`log_density` as a density in the physical parameters, which are given as for `position`."""
        position = self.position(parameters)
        return self.physical(self.log_density(position, state), position)

    def amplitudes(self, key: Array, position: Float[Array, " dimensions"], state: State) -> dict[str, Array]:
        """Draw the source's linear amplitudes, if any: a binary's amplitude, inclination, polarisation and phase."""
        return self.completed(key, position, state)[0] if self.amplitude_priors else {}

    def completed(
        self, key: Array, position: Float[Array, " dimensions"], state: State
    ) -> tuple[dict[str, Array], Complex[Array, "rows 3"]]:
        """A draw of `amplitudes`, and the rows that it leaves."""
        residual = self.at_state(state).rows_at(position)
        if (fit := self.whitened(residual, state)[1]) is None:
            return {}, residual.rows
        amplitudes = draw_amplitudes(key, fit, self.log_variances(state))
        return self.amplitude_parameters(position, amplitudes), residual.at(amplitudes).rows

    def single_precision(self) -> "Posterior":
        """This posterior in float32. Use the original's `parameters`, since float32 rounds a delay to 300 m.

        Blocks with steps of their own need float64, so they are held at their best fits.
        """
        if self.residual.on_bins:
            raise InputError(
                "the exact likelihood needs float64: it subtracts laser noise 1e8 times louder than the signal, and "
                "float32 keeps only 7 digits. So does the phase of a signal of your own. Use the compressed likelihood "
                "of prepare_ranging or prepare_binary for single precision"
            )
        if self.movers:
            return self.at_state().single_precision()
        for name, prior in self.priors.items():
            draws = None if name in DELAY_NAMES else prior.sample(jax.random.key(0), (256,))
            if draws is None:
                raise InputError("a prior on the delays needs float64, since float32 rounds a delay to 300 m")
            if draws.std() < 1e-5 * abs(draws.mean()):
                raise InputError(
                    f"a prior on {name} narrower than 1e-5 of it needs float64, since float32 rounds it to 1e-7"
                )
        lower = {"f": jnp.float32, "c": jnp.complex64, "i": jnp.int32}
        rounded = jax.tree.map(lambda leaf: (x := jnp.asarray(leaf)).astype(lower.get(x.dtype.kind, x.dtype)), self)
        return replace(rounded, single=True)

    def offsets(self, position: Float[Array, " dimensions"]) -> tuple[Float[Array, "orders 6"], Float[Array, " rest"]]:
        """The arguments of `residual` at a position."""
        self._check_precision()
        flat = self.mode + jnp.matmul(self.scale, position, precision="highest")
        split = math.prod(self.delays.shape)
        return flat[:split].reshape(self.delays.shape), flat[split:]

    def delay_parameters(self, position: Float[Array, " dimensions"]) -> dict[str, Array]:
        """The delays' part of `parameters`."""
        delays = self.delays + self.offsets(position)[0]
        return {"delays": delays[0]} | ({"delay_corrections": delays[1:]} if len(delays) > 1 else {})

    def source_parameters(self, position: Float[Array, " dimensions"]) -> dict[str, Array]:
        """The source's part of `parameters`, under its own names."""
        return {} if self.coordinates is None else self.coordinates.parameters(self.offsets(position)[1])

    def amplitude_parameters(self, position: Array, amplitudes: Complex[Array, " amplitudes"]) -> dict[str, Array]:
        """The residual's amplitudes in physical terms."""
        assert self.coordinates is not None
        units = self.coordinates.amplitude_units(self.offsets(position)[1])
        return self.coordinates.amplitude_parameters(amplitudes * units)

    def log_jacobian(self, position: Float[Array, " dimensions"], measured: Collection[str]) -> Float[Array, ""]:
        """That of the coordinates."""
        offsets = self.offsets(position)[1]
        return (
            jnp.zeros((), offsets.dtype)
            if self.coordinates is None
            else self.coordinates.log_jacobian(offsets, measured)
        )

    def physical(self, log_density: Array, position: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """From a log-density of the position to that of the physical parameters."""
        total = log_density - self.log_jacobian(position, () if self.coordinates is None else self.coordinates.names)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def log_variances(self, state: State) -> Float[Array, " amplitudes"] | None:
        """Of the amplitudes' Gaussian priors, or None if all are flat."""
        if "isotropic" in self.amplitude_priors:
            return state["log_variances"]
        fixed = jnp.array([_LOG_VARIANCES[prior] for prior in self.amplitude_priors], self.mode.dtype)
        return fixed if "gaussian" in self.amplitude_priors else None

    def whitened(self, residual: ResidualRows, state: State) -> tuple[Complex[Array, "rows 3"], AmplitudeFit | None]:
        """The rows whitened by the state's noise, and the fit of the source's amplitudes to them."""
        whiteners, shift = self.noise.whiten(state, self.residual.subbands)
        rows = matvec(whiteners, residual.rows if shift is None else residual.rows + shift)
        if residual.templates is None:
            return rows, None
        count = len(residual.templates)
        return rows, fit_amplitudes(rows[:count], matmul(whiteners[:count], residual.templates), residual.amplitudes)

    def best_rows(self) -> Complex[Array, "rows 3"]:
        """The residual's rows at the mode, with the amplitudes at their best."""
        residual = self.at_state().rows_at(self.initial_position)
        fit = self.whitened(residual, self.noise.initial())[1]
        return residual.at(None if fit is None else fit.best).rows

    def _moved(self, key: Array, state: State, rows: Complex[Array, "rows 3"]) -> tuple[State, Array]:
        """The movers' states after a step of each in turn, and what those steps take from the rows."""
        whiteners, shift = self.noise.whiten(state, self.residual.subbands)
        noise, moved = RowNoise(whiteners, len(whiteners) == 1 or isinstance(self.noise, SubbandCovariance)), State()
        before = after = rows if shift is None else rows + shift
        for k, name in enumerate(sorted(self.movers)):
            own, after = self.movers[name].step(jax.random.fold_in(key, k), own_state(state, name), after, noise)
            moved |= named_state(own, name)
        return moved, before - after

    def _misfit(self, residual: ResidualRows, state: State) -> tuple[Float[Array, ""], AmplitudeFit | None]:
        """The power of the `whitened` rows, and the amplitudes' fit."""
        if self.residual.on_bins and residual.templates is not None and len(residual.templates) == len(residual.rows):
            whiteners, shift = self.noise.whiten(state, self.residual.subbands)
            if len(whiteners) == 1 and shift is None:
                moments = whitened_moments(whiteners[0], residual.templates, residual.rows)
                return moments[-1, -1].real, fit_moments(moments[:-1], residual.amplitudes)
        rows, fit = self.whitened(residual, state)
        return jnp.sum(rows.real**2 + rows.imag**2), fit

    def _check_precision(self) -> None:
        # A process without 64-bit mode rounds every array as it unpickles it.
        if not self.single:
            require_float64(**{"the posterior": self.mode})
