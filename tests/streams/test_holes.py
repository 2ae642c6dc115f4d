import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pci_jax.streams.holes import missing_runs, place_holes, sample_bins
from pci_jax.streams.linearised import counted_share

SIZE, DELAY, MARGIN = 3000, 17, 8
masks = st.lists(st.tuples(st.integers(0, SIZE - 1), st.integers(1, 200)), max_size=8)


def mask(gaps):
    present = np.ones(SIZE, bool)
    for start, length in gaps:
        present[start : start + length] = False
    return present


def test_the_seam_joins_missing_samples_at_both_ends():
    assert missing_runs(mask([(0, 5), (100, 2), (SIZE - 3, 3)])).tolist() == [[-3, 5], [100, 102]]
    assert missing_runs(mask([])).tolist() == [[0, 0]]


@given(masks)
def test_holes_cover_every_edge_and_its_delayed_copy(gaps):
    present, places = place_holes(mask(gaps), DELAY, MARGIN)
    covered = np.zeros(SIZE, int)
    for place in places:
        np.add.at(covered, place, 1)
    edges = [0] if present[0] and present[-1] else []
    edges += list(np.flatnonzero(present != np.roll(present, 1)))
    for edge in edges:
        assert covered[np.arange(edge - MARGIN, edge + DELAY + MARGIN) % SIZE].all()
    assert covered.max() == 1
    assert not (present & ~mask(gaps)).any()


@given(masks)
def test_holes_keep_apart(gaps):
    _, places = place_holes(mask(gaps), DELAY, MARGIN)
    spans = np.array(sorted((hole[0], len(hole)) for place in places for hole in place))
    between = np.diff(spans[:, 0], append=spans[0, 0] + SIZE) - spans[:, 1]
    assert between.min() > 1.7 * (DELAY + 2 * MARGIN)


@given(st.floats(0.3, 3000), st.floats(40_000, 60_000))
def test_sampled_bins_sum_a_resonance_of_any_width(width, centre):
    every = np.arange(1, 100_001)
    bins, counts = sample_bins(1 / 2000 + 3 / np.hypot(every - centre, width))
    line = 1 / ((every - centre) ** 2 + width**2)
    assert len(bins) < 130
    assert abs(counts @ line[bins - 1] / line.sum() - 1) < (1e-3 if width > 100 else 3e-2)


@given(masks, st.sampled_from([7, 64, 1000, 9000]))
def test_counted_share_is_the_mask_averaged_over_cells(gaps, cells):
    present = mask(gaps)
    integral = np.interp(np.linspace(0, SIZE, cells + 1), np.arange(SIZE + 1), np.append(0, np.cumsum(present)))
    np.testing.assert_allclose(counted_share(present, cells), np.diff(integral) * cells / SIZE, atol=1e-9)
