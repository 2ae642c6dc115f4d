"""A gap that was filled in reads as the same gap left as NaN."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from pci_jax.io.read import read_measurement
from pci_jax.io.tables.columns import measurement_from_columns
from tests.io.twins import links, named

SIZE = 2**16 + 500
GAP = np.arange(2**16 - 30, 2**16 + 40)
KEPT = np.setdiff1d(np.arange(SIZE), GAP)


def read(values, **more):
    return measurement_from_columns(named(values) | more, dt=1.0)


def missing(measurement):
    return np.flatnonzero(np.isnan(measurement.links).any(axis=1))


@pytest.mark.parametrize(
    ("fill", "more"),
    [
        (lambda values: 0.0, 0),
        (lambda values: -9999e-14, 0),
        (lambda values: values[GAP[0] - 1], 1),
        (lambda values: np.stack([np.interp(GAP, KEPT, link[KEPT]) for link in values.T], 1), 2),
        (lambda values: CubicSpline(KEPT, values[KEPT])(GAP), 2),
        (lambda values: values[GAP] * [1, 1, 0, 1, 1, 1], 0),
    ],
    ids=["zeros", "marker", "held", "line", "spline", "one link"],
)
def test_fills_become_gaps(fill, more):
    values = links(SIZE)
    values[GAP] = fill(values)
    measurement = read(values)
    assert set(GAP) <= set(missing(measurement)) and len(missing(measurement)) == len(GAP) + more
    (note,) = measurement.notes
    assert f"taken as gaps: 1, with {len(GAP) + more} samples" in note


def test_a_single_row_of_zeros_is_a_gap_and_its_pseudoranges_go_too():
    values, ranges = links(300), np.full((300, 6), 8.3)
    values[100], ranges[100] = 0, 7.0
    measurement = read(values, **{f"mpr_{name[-2:]}": column for name, column in named(ranges).items()})
    assert missing(measurement).tolist() == [100]
    assert np.nanmin(measurement.pseudoranges) == 8.3


def test_laser_noise_is_never_taken_for_a_fill():
    measurement = read(links(2**19))
    assert (len(missing(measurement)), measurement.notes) == (0, ())


def test_any_quality_flag_marks_a_gap():
    assert missing(read(links(300), quality_flags=4 * (np.arange(300) == 7))).tolist() == [7]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_archive_of_several_chunks_is_read_with_their_overlaps(tmp_path, save):
    values = links(SIZE)
    values[GAP] = 0
    save(tmp_path / "links.npz", **named(values), dt=1.0)
    np.testing.assert_array_equal(read_measurement(tmp_path / "links.npz").links, read(values).links)
