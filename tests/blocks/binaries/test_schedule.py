import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pci_jax.blocks.binaries.schedule import plan_sweep

WIDTH = 100


@given(st.lists(st.tuples(st.integers(0, 2000), st.floats(0.5, 20)), min_size=1, max_size=60), st.integers(1, 6))
def test_a_sweep_visits_every_binary_and_never_two_that_share_a_bin(binaries, pieces):
    firsts, couplings = map(np.array, zip(*sorted(binaries), strict=True))
    table, schedule = plan_sweep(firsts, couplings, WIDTH, pieces)
    assert table[table >= 0].tolist() == list(range(len(firsts)))
    steps = [[table[piece, slot] for piece, slot in enumerate(step) if slot >= 0] for step in schedule]
    assert all(np.all(np.diff(np.sort(firsts[step])) >= WIDTH) for step in steps)
    visits = np.bincount([binary for step in steps for binary in step])
    np.testing.assert_array_equal(visits, np.clip(np.rint(couplings), 1, 8))
    # The kernel stops at the first idle step.
    assert sorted(map(bool, steps), reverse=True) == list(map(bool, steps))


def test_distant_binaries_are_updated_at_once():
    schedule = plan_sweep(WIDTH * np.arange(40), np.ones(40), WIDTH, 4)[1]
    assert np.sum(schedule.max(1) >= 0) == 10
