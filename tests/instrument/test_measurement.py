import jax.numpy as jnp
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.links import YEAR
from pci_jax.instrument.measurement import (
    Measurement,
    _checked_table,
    check_orbits_cover,
    missing_links,
    trend_degree,
)
from pci_jax.instrument.orbits import analytic_orbits

LINKS = 1e-13 * np.random.default_rng(0).normal(size=(100, 6))


def test_arrays_are_taken_without_a_copy_and_others_are_converted():
    assert Measurement(LINKS, 1.0).links is LINKS
    # Not through the constructor, whose annotations the tests enforce.
    for values in (jnp.asarray(LINKS), LINKS.tolist()):
        np.testing.assert_array_equal(_checked_table("links", values), LINKS, strict=True)
    with pytest.raises(InputError, match="unequal lengths"):
        _checked_table("links", [[1.0] * 6, [1.0]])
    assert Measurement(np.arange(600.0).reshape(100, 6), 1.0).dt == 1


def test_gaps_come_from_nan_and_masks_in_either_part():
    delayed = LINKS.copy()
    delayed[3, 1] = np.nan
    masked = np.ma.masked_equal(LINKS, LINKS[8, 4])
    assert np.argwhere(missing_links(Measurement(masked, 1.0, delayed=delayed))).tolist() == [[3, 1], [8, 4]]


def test_two_links_may_be_missing_throughout():
    missing = missing_links(Measurement(LINKS * [1, np.nan, 1, 1, np.nan, 1], 1.0))
    assert missing.sum(axis=0).tolist() == [0, 100, 0, 0, 100, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": LINKS.T}, "transpose"),
        ({"links": LINKS[:0]}, "shape"),
        ({"links": LINKS.astype("f4")}, "stored in float32"),
        ({"links": LINKS.astype("f4").astype(float)}, "rounded to float32"),
        ({"links": LINKS + 0j}, "complex128"),
        ({"links": np.where(LINKS[5, 2] == LINKS, np.inf, LINKS)}, "sample 5 of link 31"),
        ({"links": LINKS * [1, np.nan, np.nan, 1, np.nan, 1]}, r"more than 3 links .* \(23, 31, 32 never have data\)"),
        ({"delayed": LINKS[1:]}, r"\(100, 6\) is needed"),
        ({"dt": 0.0}, "dt is 0"),
        ({"t0": np.nan}, "t0 is nan"),
        ({"max_frequency": -1.0}, "max_frequency"),
        ({"warm_up": 100}, "warm_up"),
        ({"pseudoranges": LINKS[:5]}, "pseudoranges has shape"),
        ({"pseudorange_times": np.arange(5)}, "without pseudoranges"),
        ({"pseudoranges": LINKS[:2], "pseudorange_times": np.array([2, 1])}, "increasing"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        Measurement(**{"links": LINKS, "dt": 1.0} | change)


def test_orbits_must_cover_both_ends():
    orbits = analytic_orbits(0.0, 1e5)
    check_orbits_cover(orbits, Measurement(LINKS, 1e3))
    for t0 in (-1e5, 1.5e5):
        with pytest.raises(InputError, match="the orbits cover -86400 to 216000 s"):
            check_orbits_cover(orbits, Measurement(LINKS, 1e3, t0=t0))


def test_trend_degree_is_part_of_the_file_format():
    assert [trend_degree(duration) for duration in (86_400.0, YEAR)] == [6, 66]
