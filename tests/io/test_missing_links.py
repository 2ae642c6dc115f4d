"""What a file lacks on one link costs that link alone."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest

from pci_jax import InputError, Measurement, measurement_from_columns, read_measurement, write_measurement
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import missing_links
from pci_jax.io import record as records
from pci_jax.io.describe import describe
from tests import peers
from tests.io.twins import links, michelson, named

SIZE = 1200


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    """Locked lasers, real clocks and tilts, with total beatnotes only."""
    run = peers.simulate(tmp_path_factory.mktemp("flight"), size=SIZE, dt=1.0, lock="N1-12", noises=None, complete=True)
    with h5py.File(run.path, "r+") as file:
        del file["debug"]
    return run


def damaged(run, folder, groups, benches, value=None, rows=slice(None)):
    """A copy in which some series are deleted, or hold `value`."""
    with h5py.File(path := shutil.copy(run.path, folder), "r+") as file:
        for name in (f"{group}/{bench}" for group in file if group.startswith(groups) for bench in benches):
            if name in file and value is None:
                del file[name]
            elif name in file:
                file[name][rows] = value
    return folder / path


def lost(table):
    return [LINKS[k % 6] for k in np.flatnonzero(np.isnan(table).any(axis=0))]


@pytest.mark.parametrize("value", [None, np.nan, 0.0])
@pytest.mark.parametrize("benches", [["23"], ["21"], ["23", "32"], ["12", "31"]], ids="+".join)
def test_dead_links_leave_the_others_as_they_were(flight, tmp_path, benches, value):
    whole, path = read_measurement(flight.path), damaged(flight, tmp_path, ("sci", "mprs"), benches, value)
    record, kept = read_measurement(path), ~np.isin(LINKS, benches)
    assert lost(record.links) == lost(record.pseudoranges) == lost(record.sidebands) == benches
    assert lost(record.beatnotes[1]) == benches
    assert lost(record.angular_rates) == 2 * benches
    np.testing.assert_allclose(record.links[:, kept], whole.links[:, kept], rtol=0, atol=1e-22)
    np.testing.assert_allclose(record.delayed, whole.delayed, rtol=0, atol=1e-22)
    assert dict(describe(path))["links"] == "; ".join(f"{bench} is missing" for bench in benches)


@pytest.mark.parametrize(("bench", "value"), [("23", np.nan), ("23", 0.0), ("23", 5e6), ("21", -9999.0)])
def test_a_link_that_dies_loses_its_trend_up_to_then(flight, tmp_path, bench, value):
    path = damaged(flight, tmp_path, "sci_carriers", [bench], value, slice(480, None))
    record, column = read_measurement(path), LINKS.index(bench)
    assert np.argwhere(missing_links(record)).tolist() == [[sample, column] for sample in range(480, SIZE)]
    assert np.abs(record.links[:480, column]).max() < 2e-12
    assert any(f"on link {bench} " in note for note in record.notes) == np.isfinite(value)
    assert dict(describe(path))["links"] == f"{bench} is missing in 60.00% of the samples"


def test_a_dead_bench_costs_its_own_arm_only(tmp_path):
    noises = (*peers.NOISES, "backlink", "reciprocal_backlink")
    run = peers.simulate(tmp_path / "whole", size=SIZE, dt=1.0, noises=noises)
    record = read_measurement(
        damaged(run, tmp_path, ("debug",), [f"{n}_carrier_fluctuations/23" for n in ("tmi", "ref")])
    )
    assert lost(record.links + record.delayed) == ["23", "32"]
    assert "links 23, 32 cannot be used" in record.notes[0]
    frequencies, power, _ = michelson(replace(record, links=np.nan_to_num(record.links)), run.delays)
    expected = michelson(read_measurement(run.path), run.delays)[1]
    np.testing.assert_allclose(power[frequencies < 0.1], expected[frequencies < 0.1], rtol=1e-2)


def test_three_links_are_refused(flight, tmp_path):
    with pytest.raises(InputError, match="lacks sci_carriers/12, sci_carriers/23, sci_carriers/31, which leaves 3"):
        read_measurement(damaged(flight, tmp_path, "sci", LINKS[:3]))
    with pytest.raises(InputError, match="4 at once"):
        read_measurement(path := damaged(flight, tmp_path, "sci", LINKS[:3], np.nan))
    assert "no fit is possible" in dict(describe(path))["links"]


def test_dead_side_series_cost_no_link(flight, tmp_path):
    rows = dict(describe(path := damaged(flight, tmp_path, ("sci_dws_phis", "mprs", "sci_usbs"), ["31"])))
    assert (rows["links"], rows["also missing"]) == ("all six", "pseudorange 31, sideband 31, angle φ 31")
    assert not missing_links(read_measurement(path)).any()


def test_tables_and_our_own_format_take_four_links(tmp_path):
    values = links()
    columns = {name: column for name, column in named(values).items() if name not in ("y12", "y21")}
    header = ",".join([*columns, "mpr_31", "y_12_old"])
    table = np.column_stack([*columns.values(), np.full(300, 8.3), values[:, 0]])
    np.savetxt(tmp_path / "links.csv", table, "%.17g", ",", header=header)
    np.savez(tmp_path / "links.npz", **columns)
    values[:, [0, 5]] = np.nan
    write_measurement(tmp_path / "links.h5", Measurement(values, 1.0))
    text, archive, own = (read_measurement(tmp_path / f"links.{kind}", dt=1.0) for kind in ("csv", "npz", "h5"))
    for record in (text, archive, own):
        np.testing.assert_array_equal(record.links, values)
    assert lost(text.pseudoranges) == ["12", "23", "13", "32", "21"]
    assert "link 12, 21" in text.notes[0] and "'y_12_old'" in text.notes[0]


def test_decimation_keeps_a_gap_to_its_link(monkeypatch):
    monkeypatch.setattr(records, "WORKING_SIZE", 2**10)
    values = links(2**12)
    whole = measurement_from_columns(named(values), dt=1.0, max_frequency=0.01)
    values[2000:2010, 1] = np.nan
    record = measurement_from_columns(named(values), dt=1.0, max_frequency=0.01)
    assert record.dt == 4 and np.isnan(record.links[500, 1])
    np.testing.assert_array_equal(np.delete(record.links, 1, 1), np.delete(whole.links, 1, 1))


def test_a_new_locking_scheme_is_no_fill(flight, tmp_path):
    other = peers.simulate(tmp_path, size=SIZE, dt=1.0, lock="N4-32", noises=None)
    with h5py.File(flight.path) as first, h5py.File(other.path, "r+") as file:
        del file["debug"]
        for name in (f"{kind}_carriers/{link}" for kind in ("sci", "tmi", "ref") for link in LINKS):
            file[name] = np.r_[np.resize(first[name], 500), np.full(50, np.nan), np.resize(file.pop(name), SIZE)[550:]]
    assert np.flatnonzero(missing_links(read_measurement(other.path)).any(axis=1)).tolist() == list(range(500, 550))


def test_angles_may_be_float32_but_no_series_a_plain_array(flight, tmp_path):
    with h5py.File(path := shutil.copy(flight.path, tmp_path), "r+") as file:
        file["sci_dws_phis/12"] = file.pop("sci_dws_phis/12")[()].astype("f4")
    np.testing.assert_allclose(read_measurement(path).angular_rates, read_measurement(flight.path).angular_rates)
    with h5py.File(path, "r+") as file:
        file["mprs"] = np.stack([series[()] for series in file.pop("mprs").values()], 1)
    with pytest.raises(InputError, match="mprs is a plain array"):
        read_measurement(path)
