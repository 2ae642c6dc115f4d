import h5py
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.instrument.noise import LASER_FREQUENCY
from pci_jax.io.formats import text
from pci_jax.io.read import read_measurement
from pci_jax.io.tables.columns import measurement_from_columns
from tests.io.twins import links, named

VALUES = links()
TIMES = 200_000 + 0.25 * np.arange(len(VALUES))
COLUMNS = {"time": TIMES} | named(VALUES)
RECORDS = np.rec.fromarrays(list(COLUMNS.values()), names=list(COLUMNS))


def table(columns=COLUMNS, separator=",", form="{:.17g}"):
    rows = [[form.format(value) for value in row] for row in zip(*columns.values(), strict=True)]
    return "".join(separator.join(row) + "\n" for row in [list(columns), *rows])


def with_line(number, line, content=None):
    lines = (content or table()).splitlines(keepends=True)
    return "".join([*lines[: number - 1], line + "\n", *lines[number - 1 :]])


def read_text(tmp_path, content, **options):
    (tmp_path / "links.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_measurement(tmp_path / "links.csv", **options)


def assert_right(measurement):
    np.testing.assert_allclose(measurement.links, VALUES, rtol=4e-16)
    assert (measurement.t0, measurement.dt, measurement.detrended) == (200_000, 0.25, False)


SAME = {
    "plain": table(),
    "tabs": table(separator="\t"),
    "savetxt": "# " + table(separator="  ", form="{:.18e}"),
    "decimal commas": table(separator=";").replace(".", ","),
    "quoted decimal commas": table(form='"{:.17g}"').replace(".", ","),
    "windows": table().replace("\n", "\r\n"),
    "old mac": table().replace("\n", "\r"),
    "no final newline": table().rstrip(),
    "title": "Links 12 23 31 13 32 21, run 7\n\n" + table(),
    "legacy title": ("Données à 4 Hz\n" + table()).encode("cp1252"),
    "empty rows": with_line(9, ",,,,,,", with_line(5, "")) + "\n\n",
    "comment": with_line(5, "# 12,23,31,13,32,21"),
    "units row": with_line(2, "s,1,1,1,1,1,1"),
    "trailing separators": table().replace("\n", ",\n"),
    "order and case": table({name.upper(): COLUMNS[name] for name in sorted(COLUMNS, reverse=True)}),
    "bare names": table({"t": TIMES} | named(VALUES, "{}")),
    "hertz": table({"Time (s)": TIMES} | named(VALUES * LASER_FREQUENCY, "ETA_{} [Hz]"), " "),
    "unstated hertz": table({"t": TIMES} | named(VALUES * LASER_FREQUENCY, "η{}")),
    "index and words": table({"": TIMES} | COLUMNS).replace("\n", ",remark\n"),
    "fortran": table(form="{:.17e}").replace("e-", "D−"),
} | {encoding: table().encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_text_variants_agree(tmp_path, content):
    assert_right(read_text(tmp_path, content))


SINGLE = {"time": TIMES} | named(VALUES.astype("f4").astype(float))
REFUSED_TEXT = {
    "is empty": "",
    "neither HDF5": bytes(range(256)),
    "never matched by position": table().partition("\n")[2],
    "no rows": table().partition("\n")[0],
    "line 301 has 5 cells": table()[:-50],
    "seems truncated": table()[:-2],
    "line 301 ends in": table()[:-12],
    "line 2 has 13 cells": table().replace(".", ","),
    "both points and commas": table(separator=";").replace("200000;", "200,000;"),
    "line 4 has 'oops' under 'y12'": with_line(4, "1,oops,1,1,1,1,1"),
    "line 2 has '#DIV/0!'": with_line(2, "#DIV/0!,2,2,2,2,2,2"),
    "line 5 has only empty cells": with_line(5, ",,,,,", table(named(VALUES))),
    "only 7 significant digits": table({"t": np.arange(300)} | named(VALUES), form="{:.6e}"),
    "only 13 significant digits": table({"t": TIMES} | named(1e7 + VALUES * LASER_FREQUENCY), form="{:.13g}"),
    "rounded to float32": table(SINGLE, form="{:.12g}"),
    "links are constant": table(form="{:f}"),
}


@pytest.mark.parametrize("message", REFUSED_TEXT)
def test_bad_text_is_refused(tmp_path, message):
    with pytest.raises(InputError, match=f"links.csv.*{message}"):
        read_text(tmp_path, REFUSED_TEXT[message])


def test_size_of_text_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "TEXT_LIMIT", 1000)
    with pytest.raises(InputError, match="above the limit"):
        read_text(tmp_path, table())


def test_empty_cells_are_gaps(tmp_path):
    measurement = read_text(tmp_path, table() + "200075,,NA,nan,#N/A,,\n")
    assert np.flatnonzero(np.isnan(measurement.links).all(axis=1)).tolist() == [300]


def test_rounded_times_give_the_exact_rate(tmp_path):
    assert read_text(tmp_path, table(COLUMNS | {"time": (np.arange(300) / 3).round(6)})).dt == 1 / 3
    assert measurement_from_columns(COLUMNS | {"time": 2e9 + np.arange(300) * 0.1}).dt == 0.1


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    "arrays", [COLUMNS, {"data": RECORDS}, named(VALUES * LASER_FREQUENCY) | {"dt": 0.25, "t0": 2e5, "unit": "Hz"}]
)
def test_npz(tmp_path, save, arrays):
    save(path := tmp_path / "links.npz", **arrays)
    assert_right(read_measurement(path))
    content = path.read_bytes()
    for damaged in (content[:-100], content[:3000] + bytes(50) + content[3050:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="truncated or damaged"):
            read_measurement(path)


def test_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "links.npz", **COLUMNS, dt=np.array(None))
    with pytest.raises(InputError, match="pickled"):
        read_measurement(tmp_path / "links.npz")


@pytest.mark.parametrize("datasets", [COLUMNS, {"run/table": RECORDS}, named(VALUES, "eta/{}")])
def test_plain_hdf5(tmp_path, datasets):
    with h5py.File(tmp_path / "links.dat", "w") as file:
        file.update(datasets | {"other": np.eye(3)})
        file.get("eta", file).attrs.update(dt=0.25, t0=2e5, unit="fractional")
    assert_right(read_measurement(tmp_path / "links.dat"))


def test_unnamed_or_huge_hdf5_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "links.h5", "w") as file:
        file["y"] = VALUES
    with pytest.raises(InputError, match="among 'y'; links are matched by name"):
        read_measurement(path, dt=1.0)
    with h5py.File(path, "w") as file:
        for link in LINKS:
            file.create_dataset(link, (2**40,), float, chunks=(1024,))
    with pytest.raises(InputError, match="above the limit"):
        read_measurement(path, dt=1.0)
    with pytest.raises(InputError, match="is a folder"):
        read_measurement(tmp_path)


def test_arrays_with_gaps_and_pseudoranges():
    assert_right(measurement_from_columns(RECORDS))
    assert_right(measurement_from_columns(named(VALUES), dt=0.25, t0=2e5))
    gap = np.arange(300) == 17
    delays = np.broadcast_to(8.3 + np.arange(6) / 100, (300, 6))
    spoiled = {"y13": np.where(gap, np.inf, VALUES[:, 3])}
    for extra in (
        spoiled | {"gap": gap} | named(delays, "mpr_{}"),
        spoiled | {"valid": 1 - gap} | named(delays * SPEED_OF_LIGHT, "pseudorange {}"),
        {"y13": np.ma.array(VALUES[:, 3], mask=gap)} | named(delays * SPEED_OF_LIGHT / 1e3, "mprs/{} [km]"),
    ):
        measurement = measurement_from_columns(COLUMNS | extra)
        np.testing.assert_array_equal(np.isnan(measurement.links).any(axis=1), gap)
        np.testing.assert_allclose(measurement.pseudoranges[-1], delays[0], rtol=1e-15)


def test_offsets_are_removed_and_a_stated_unit_settles_doubt():
    measurement = measurement_from_columns(named(VALUES * LASER_FREQUENCY + 1e7), dt=1.0)
    assert measurement.detrended
    assert np.abs(measurement.links - VALUES).max() < 1e-13
    quiet = measurement_from_columns(named(VALUES * 1e7), dt=1.0, unit="hz")
    np.testing.assert_allclose(quiet.links, VALUES * 1e7 / LASER_FREQUENCY)


def changed(name, index, value):
    values = COLUMNS[name].copy()
    values[index] = value
    return COLUMNS | {name: values}


REFUSED = {
    "without names": (VALUES, {}),
    "no series for link 13, 32, 21": ({name: COLUMNS[name] for name in list(COLUMNS)[:4]}, {}),
    "'y12' and 'eta12' both": (COLUMNS | {"eta12": TIMES}, {}),
    "unequal lengths": (COLUMNS | {"y21": VALUES[1:, 5]}, {}),
    "one axis": (COLUMNS | {"y21": VALUES}, {}),
    "stored in float32": (named(VALUES.astype("f4")), {"dt": 1.0}),
    "rounded to float32": (SINGLE, {}),
    "infinite at sample 9 of link 31": (changed("y31", 9, -np.inf), {}),
    "every sample": (COLUMNS | dict.fromkeys(["y12", "y23", "y31"], np.nan * TIMES), {}),
    "unsorted": (COLUMNS | {"time": TIMES[::-1]}, {}),
    "uneven: 200026 follows": (changed("time", slice(100, None), TIMES[100:] + 1), {}),
    "uneven: they stray": (changed("time", 100, TIMES[100] + 0.01), {}),
    "no finite time at sample 3": (changed("time", 3, np.nan), {}),
    "seconds are needed": ({"t [ms]": TIMES} | named(VALUES), {}),
    "no column of times": (named(VALUES), {}),
    "step by 0.25": (COLUMNS, {"dt": 4.0}),
    "start at 200000": (COLUMNS, {"t0": 0.0}),
    "dt is 0": (named(VALUES), {"dt": 0.0}),
    "could be hertz or fractional": (named(VALUES * 1e7), {"dt": 1.0}),
    "their unit is 'fractional', not 'hz'": (COLUMNS, {"unit": "hz"}),
    "unit is 'rad'": (named(VALUES, "y{} [rad]"), {"dt": 1.0}),
    "rename it 'valid'": (COLUMNS | {"mask": TIMES > 0}, {}),
    "only 0 and 1": (COLUMNS | {"gap": TIMES}, {}),
    "the whole delay": (COLUMNS | named(VALUES + 1e-6, "mpr{}"), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_columns_are_refused(message):
    columns, options = REFUSED[message]
    with pytest.raises(InputError, match=message):
        measurement_from_columns(columns, **options)
