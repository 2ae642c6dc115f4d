"""Share a catalogue among lanes of the band, and order its updates so that those made at once have no bin in common."""

import numpy as np

_MOST_VISITS = 8
_ROUNDING = 16
"""Arrays grow in such steps, so that one more binary seldom needs another program."""


def plan_sweep(firsts: np.ndarray, couplings: np.ndarray, width: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """The binary in each slot, (lanes, slots), and the slot that each lane updates in each step, (steps, lanes).

    Both are padded with −1. `firsts` are the first bins of windows `width` wide, in the catalogue's order. A binary
    that is coupled to its neighbours moves less in a step, and so is visited more often.
    """
    visits = np.clip(np.rint(couplings), 1, _MOST_VISITS).astype(int)
    owners = (np.cumsum(visits) - visits // 2 - 1) * lanes // visits.sum()
    shares = [np.flatnonzero(owners == lane) for lane in range(lanes)]
    queues = [
        [slot for turn in range(_MOST_VISITS) for slot in np.flatnonzero(visits[share] > turn)] for share in shares
    ]
    steps = []
    while any(queues):
        step, taken = np.full(lanes, -1), np.zeros(0)
        for lane in np.argsort([-len(queue) for queue in queues], kind="stable"):
            share, queue = shares[lane], queues[lane]
            if free := [slot for slot in queue if np.all(np.abs(taken - firsts[share[slot]]) >= width)]:
                queue.remove(free[0])
                step[lane], taken = free[0], np.append(taken, firsts[share[free[0]]])
        steps.append(step)
    slots = _ROUNDING * -(-max(map(len, shares)) // _ROUNDING) if len(firsts) > 1 else 1
    table = np.array([np.pad(share, (0, slots - len(share)), constant_values=-1) for share in shares])
    return table, np.pad(steps, ((0, -len(steps) % (4 * _ROUNDING)), (0, 0)), constant_values=-1)
