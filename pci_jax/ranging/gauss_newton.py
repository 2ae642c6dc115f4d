"""The best delays by Gauss–Newton steps, with each subband's noise covariance estimated along the way."""

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pci_jax.compilation.quick_jit import setup_jit
from pci_jax.linalg.fused import materialise, pack
from pci_jax.linalg.small import inverse3, logdet3, matvec, whitener3
from pci_jax.ranging.start import PLAUSIBLE_DELAYS
from pci_jax.streams.band import Band
from pci_jax.streams.linearised import Linearised
from pci_jax.streams.links import InpaintedLinks

if TYPE_CHECKING:
    import optax

_SETTLED = 0.01
"""Change of the streams, in units of the noise and summed over all bins, below which the iteration stops."""
_SHORT_STEP = 1e-3
"""A step that removes less than this share of the streams' power leaves the covariances and the Fisher matrix alone."""
_MOST_STEPS = 40
_IDLE_STEPS = 6
"""The iteration gives up if its change has not halved for so many steps."""


def delay_slopes(band: Band, delays: Float[Array, "orders 6"]) -> Complex[Array, "delay_parameters bins 3"]:
    """Derivatives of the streams, one delay parameter at a time to bound the memory."""
    along = jax.linearize(band.streams, delays)[1]
    if band.unmeasured is None:
        return jax.lax.map(along, jnp.eye(delays.size).reshape(-1, *delays.shape))
    # A slope is good to three digits. Those of single delays would not cancel in a combination that is not measured.
    axes = (jnp.eye(len(delays))[:, None, :, None] * band.unmeasured.axes[None, :, None, :]).reshape(-1, *delays.shape)
    return jnp.tensordot(axes.reshape(delays.size, -1).T.astype(complex), jax.lax.map(along, axes), 1)


_delay_slopes = setup_jit(delay_slopes)


def _covariances(band: Band, streams: Array) -> Array:
    covariances = band.scatter(streams) / band.counts[:, None, None]
    # Leftover laser noise can have rank one, which would make the estimate singular.
    ridge = 1e-9 * jnp.trace(covariances, axis1=1, axis2=2)[:, None, None] * jnp.eye(3)[None]
    return (covariances * jnp.eye(3)[None] if band.diagonal else covariances) + ridge


@setup_jit
def fisher_matrix(band: Band, streams: Array, slopes: Array) -> Float[Array, "parameters parameters"]:
    """Of the flattened delays."""
    whiteners = materialise(whitener3(_covariances(band, streams)))
    white = [sum(whiteners[band.subbands, i, j][None] * slopes[..., j] for j in range(i + 1)) for i in range(3)]
    parts = pack([part(stream) for stream in white for part in (jnp.real, jnp.imag)]).reshape(len(slopes), -1)
    return 2 * (parts @ parts.T)


@setup_jit
def _score(band: Band, streams: Array, slopes: Array) -> Float[Array, " parameters"]:
    """The gradient of the log-likelihood."""
    weighted = matvec(inverse3(_covariances(band, streams))[band.subbands], streams)
    return -2 * (slopes.reshape(len(slopes), -1) @ weighted.ravel().conj()).real


def _newton_step(fisher: np.ndarray, score: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(fisher, score)
    except np.linalg.LinAlgError:
        return np.full_like(score, np.nan)


def newton_moved(point: Linearised) -> Linearised:
    """The point after one step along its own slopes."""
    linearised = point.band, point.streams, np.moveaxis(point.slopes, -1, 0)
    step = _newton_step(np.asarray(fisher_matrix(*linearised)), np.asarray(_score(*linearised)))
    return point._replace(
        delays=point.delays + step.reshape(point.delays.shape), streams=point.streams + point.slopes @ step
    )


def profile_log_likelihood(band: Band, delays: Float[Array, "orders 6"]) -> Float[Array, ""]:
    """Log-likelihood of the delays at the best noise covariance of each subband, up to a constant.

    Args:
        band: The `band` of a `DelayEstimate`.
        delays: Seconds, like that estimate's `coefficients`.
    """
    return -jnp.sum(band.counts * logdet3(_covariances(band, band.streams(delays))))


def optimal_delays(
    band: Band,
    start: Float[Array, "orders 6"],
    steps: int = 6,
    *,
    optimiser: "optax.GradientTransformation | None" = None,
) -> Float[Array, "orders 6"]:
    """The maximum of `profile_log_likelihood` near `start`. Pure, and differentiable in the band's data.

    The derivative is that of the optimum itself, by the implicit function theorem, not that of the iteration.

    Args:
        band: The `band` of a `DelayEstimate`.
        start: Seconds, like that estimate's `coefficients`.
        steps: How many to take.
        optimiser: An Optax optimiser, such as `optax.lbfgs()`, to follow the gradient in place of Gauss–Newton steps. It
            sees coordinates in which the delays' errors are 1.
    """

    def solve(_: object, delays: Array) -> Array:
        def step(_: int, delays: Array) -> Array:
            linearised = band, band.streams(delays), delay_slopes(band, delays)
            return delays + jnp.linalg.solve(fisher_matrix(*linearised), _score(*linearised)).reshape(delays.shape)

        return (
            jax.lax.fori_loop(0, steps, step, delays)
            if optimiser is None
            else _optimised(band, delays, steps, optimiser)
        )

    def solve_tangent(linear: object, target: Array) -> Array:
        hessian = jax.jacfwd(linear)(target).reshape(target.size, -1)  # type: ignore[arg-type]
        return jnp.linalg.solve(hessian, target.ravel()).reshape(target.shape)

    score = jax.grad(lambda delays: profile_log_likelihood(band, delays))
    return jax.lax.custom_root(score, jnp.asarray(start), solve, solve_tangent)


def _optimised(band: Band, start: Array, steps: int, optimiser: "optax.GradientTransformation") -> Array:
    import optax  # No command needs it.

    root = jnp.linalg.cholesky(jnp.linalg.inv(fisher_matrix(band, band.streams(start), delay_slopes(band, start))))
    optimiser, origin = optax.with_extra_args_support(optimiser), jnp.zeros(start.size)

    def loss(position: Array) -> Array:
        return -profile_log_likelihood(band, start + (root @ position).reshape(start.shape))

    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        value, gradient = jax.value_and_grad(loss)(carry[0])
        change, state = optimiser.update(gradient, carry[1], carry[0], value=value, grad=gradient, value_fn=loss)
        return carry[0] + change, state

    return start + (root @ jax.lax.fori_loop(0, steps, step, (origin, optimiser.init(origin)))[0]).reshape(start.shape)


def _flexes(band: Band) -> bool:
    return isinstance(band.links, InpaintedLinks) and band.links.trend is not None


def settle(band: Band, delays: np.ndarray) -> tuple[Band, Array]:
    """A fresh band after enough iterations to take its slopes, and its streams."""
    _delay_slopes.prepare(band, delays)
    for _ in range(3 if _flexes(band) else 1):
        band, streams = band.advance(delays)
    return band, streams


def laser_leftover(band: Band, streams: ArrayLike, delays: np.ndarray) -> float:
    """The streams' power over what they would have if no laser noise cancelled, from about a thousand bins."""
    some = np.arange(0, len(band.bins), 1 + len(band.bins) // 1000)
    raw = np.mean(np.abs(np.asarray(band.links.direct)[np.asarray(band.bins)[some]]) ** 2, axis=1)
    with np.errstate(all="ignore"):
        return float(
            np.sum(np.abs(np.asarray(streams)[some]) ** 2)
            / np.sum(raw[:, None, None] * np.abs(band.rows(delays, some)) ** 2)
        )


class Descent(NamedTuple):
    """Where `converge` stopped: the band settled at those delays, and its streams and their slopes there."""

    band: Band
    delays: np.ndarray
    streams: Array
    slopes: Array
    fisher: np.ndarray
    converged: bool
    strayed: bool
    """Whether it stopped because the band must be laid out anew around these delays."""


def converge(band: Band, streams: Array, delays: np.ndarray, held: bool = False) -> Descent:
    """Descend from the delays at which a band has settled. If they are `held`, only its gaps and lasers move.

    The slopes are the costly part and hardly change, so they are renewed only when the delays have moved far. An
    inpainted band's fixed delays must stay close too: the search stops early when they do not.
    """
    inpainted = isinstance(band.links, InpaintedLinks)
    reach = 2e-4 / (2 * np.pi * np.max(np.asarray(band.frequencies)))
    start = anchor = delays
    for program in (fisher_matrix, _score):
        program.prepare(band, streams, jax.device_put(np.empty((delays.size, *streams.shape), complex)))
    slopes, change, short = _delay_slopes(band, delays), math.inf, False
    least, halved = math.inf, 0
    for count in itertools.count():
        if not short:
            fisher = np.asarray(fisher_matrix(band, streams, slopes))
        step = np.zeros(delays.size) if held else _newton_step(fisher, np.asarray(_score(band, streams, slopes)))
        gain = step @ fisher @ step
        # With constant delays an iteration lags behind by a part of the last step only, so it need not be seen to stop.
        arrived = short and gain < _SETTLED**2 and not _flexes(band)
        strayed = inpainted and np.abs(delays - start).max() > 10 * reach
        converged = bool(arrived or change < _SETTLED)
        if not least < 2 * change < math.inf:
            least, halved = change, count
        idle = count - halved >= _IDLE_STEPS
        if converged or strayed or idle or count == _MOST_STEPS or not np.isfinite(step).all():
            break
        delays = delays + step.reshape(delays.shape) / max(1.0, np.abs(step).max() / 0.5)
        delays[0] = np.clip(delays[0], *PLAUSIBLE_DELAYS)
        band, moved = band.advance(delays)
        change, streams = _relative_change(np.asarray(streams), np.asarray(moved)), moved
        short = max(gain, change**2) < _SHORT_STEP * streams.size
        if np.abs(delays - anchor).max() > reach:
            anchor, slopes, change, short = delays, _delay_slopes(band, delays), math.inf, False
    return Descent(band, delays, streams, slopes, fisher, converged, bool(strayed))


def _relative_change(before: np.ndarray, after: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(after - before) / np.linalg.norm(after) * after.size**0.5)
