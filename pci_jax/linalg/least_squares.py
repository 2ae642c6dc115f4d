"""Levenberg–Marquardt steps from many starts at once, on the host.

The models are compiled functions of a batch, which SciPy's solvers would call for one start at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

Quadratics = Sequence[np.ndarray]
"""For each of some points: the misfit, its gradient, a positive curvature, and anything else to keep."""


def descend(
    model: Callable[[np.ndarray, np.ndarray], Quadratics],
    points: Float[np.ndarray, "starts dimensions"],
    brakes: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    damp: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    *,
    damping: float,
    steps: int,
    settled: float,
    least_steps: int = 0,
    allowed: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda points, starts: points,
) -> tuple[np.ndarray, Quadratics]:
    """The minimum below each start, and the model there.

    Args:
        model: A function of some points, and of the numbers of their starts.
        points: The starts.
        brakes: What to add to the curvatures' diagonals, given the step's number, the dampings and those diagonals.
        damp: The next dampings, given the step's number, the last dampings and which steps succeeded.
        damping: The first.
        steps: The most to take.
        settled: The fall of the misfit that a further step must promise.
        least_steps: So many are taken whatever they promise.
        allowed: The nearest allowed points, with the arguments of `model`.
    """
    points, active, dampings = points.copy(), np.arange(len(points)), np.full(len(points), damping)
    held = [np.array(part) for part in model(points, active)]
    for step in range(steps):
        gradient, curvature = held[1][active], held[2][active]
        added = brakes(step, dampings[active, None], np.einsum("pii->pi", curvature))
        moves = np.linalg.solve(curvature + added[..., None] * np.eye(points.shape[1]), -gradient[..., None])[..., 0]
        going = (-np.sum(moves * gradient, 1) > 2 * settled) | (step < least_steps)
        if not len(active := active[going]):
            break
        trials = allowed(points[active] + moves[going], active)
        found = model(trials, active)
        better = found[0] < held[0][active]
        for old, new in zip((points, *held), (trials, *found), strict=True):
            old[active[better]] = new[better]
        dampings[active] = damp(step, dampings[active], better)
    return points, held


def descend_once(
    model: Callable[[np.ndarray], tuple[Any, ...]], size: int, *, least_damping: float, steps: int, settled: float
) -> Any:
    """`descend` from the origin alone, in coordinates in which no step should be much longer than 1.

    `model` returns the misfit, its gradient, its curvature, and an object. This returns that object at the minimum.
    """
    seen = []

    def batched(points: np.ndarray, _: np.ndarray) -> Quadratics:
        *quadratic, result = model(points[0])
        seen.append(result)
        return [np.array([part]) for part in (*quadratic, len(seen) - 1)]

    _, held = descend(
        batched,
        np.zeros((1, size)),
        lambda _, damping, diagonal: 1 + damping * diagonal,
        lambda _, damping, better: np.where(better, damping / 10, np.maximum(10 * damping, least_damping)),
        damping=0.0,
        steps=steps,
        settled=settled,
    )
    return seen[held[3][0]]
