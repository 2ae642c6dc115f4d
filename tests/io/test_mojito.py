import shutil

import h5py
import jax
import numpy as np
import pytest

import pci_jax
from pci_jax.cli.inputs import read_inputs
from pci_jax.cli.main import main, parse
from pci_jax.instrument.links import LINKS
from pci_jax.io.formats.lisaorbits import to_ecliptic
from pci_jax.io.formats.mojito_noise import NOISE
from tests import peers
from tests.io.twins import links

SIZE, DT, T0, CARRIER = 300, 2.5, 200_000.0, 2.816e14


@pytest.fixture
def mojito(tmp_path):
    """A file, and the Keplerian orbits whose positions it holds in equatorial axes."""
    peers.write_orbits(tmp_path / "orbits.h5", 200_000)
    orbits = pci_jax.read_orbits(tmp_path / "orbits.h5")
    with h5py.File(path := tmp_path / "l1.h5", "w") as file:
        file.attrs.update(pipeline_name="test", laser_frequency=CARRIER)
        sampling = {
            "tdis": (T0, DT, SIZE),
            "ltts": (T0 - 100, 10.0, 200),
            "orbits": (0.0, orbits.dt, len(orbits.positions)),
        }
        for group, values in sampling.items():
            file.create_group(f"{group}/sampling").attrs.update(dict(zip(("t0", "dt", "size"), values, strict=True)))
        file["tdis/eta_flags"] = np.isin(np.arange(SIZE), [40, 41]).astype(np.int8)
        for k, link in enumerate(LINKS):
            file[f"tdis/eta_{link}"], file[f"ltts/ltt_{link}"] = (
                links(SIZE)[:, k] * CARRIER,
                8.3 + 1e-7 * np.arange(-10, 190),
            )
        for k in range(3):
            file[f"orbits/sc_position_{k + 1}"] = np.asarray(orbits.positions)[:, k] @ to_ecliptic(np.eye(3)).T
    return path, orbits


def test_all_of_the_file_is_read(mojito):
    path, orbits = mojito
    record, expected = pci_jax.read_measurement(path), links(SIZE)
    expected[40:42] = np.nan
    assert (record.t0, record.dt, record.notes) == (T0, DT, ())
    np.testing.assert_allclose(record.links, expected, rtol=1e-15)
    np.testing.assert_allclose(record.pseudoranges[:, 0], 8.3 + 1e-8 * (record.pseudorange_times - T0), rtol=1e-15)
    assert record.pseudorange_times[[0, -1]].tolist() == [T0, T0 + 740]
    np.testing.assert_allclose(record.orbits.positions, orbits.positions, rtol=0, atol=1e-3)
    # The Sun's Shapiro delay, which the positions alone do not give, is 50 m.
    np.testing.assert_allclose(record.orbits.light_times, orbits.light_times, rtol=0, atol=2e-7)


def test_positions_in_ecliptic_axes_are_not_turned(mojito):
    path, orbits = mojito
    with h5py.File(path, "r+") as file:
        for k in range(3):
            file[f"orbits/sc_position_{k + 1}"][...] = orbits.positions[:, k]
    np.testing.assert_array_equal(pci_jax.read_measurement(path).orbits.positions, orbits.positions)


def delete(path, *names):
    with h5py.File(path, "r+") as file:
        for name in names:
            del file[name]


def test_absent_links_and_light_times_are_nan(mojito):
    delete(mojito[0], "tdis/eta_12", "tdis/eta_21", "ltts/ltt_12")
    record = pci_jax.read_measurement(mojito[0])
    assert np.isnan(record.links).all(axis=0).tolist() == [link in ("12", "21") for link in LINKS]
    assert np.isnan(record.pseudoranges).any(axis=0).tolist() == [link == "12" for link in LINKS]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([f"tdis/eta_{link}" for link in LINKS], "TDI combinations only"),
        ([f"tdis/eta_{link}" for link in LINKS[:3]], "eta_32, tdis/eta_21 only, but 4 or more"),
        (["orbits/sc_position_2"], "sc_position_2 is missing"),
    ],
)
def test_missing_datasets_are_named(mojito, names, cause):
    delete(mojito[0], *names)
    with pytest.raises(pci_jax.InputError, match=cause):
        pci_jax.read_measurement(mojito[0])


def edit(path, change):
    with h5py.File(path, "r+") as file:
        for k, link in enumerate(LINKS):
            file[f"tdis/eta_{link}"][...] = change(k, file[f"tdis/eta_{link}"][()])
    return path


def test_offsets_of_megahertz_are_taken_out(mojito):
    plain, x = pci_jax.read_measurement(mojito[0]).links, np.linspace(-1, 1, SIZE)
    record = pci_jax.read_measurement(edit(mojito[0], lambda k, eta: eta + 4e6 * (k - 2.5) + 900 * x + 40 * x**2))
    known = ~np.isnan(plain[:, 0])
    trends = np.polynomial.legendre.legval(x, np.polynomial.legendre.legfit(x[known], plain[known], 6)).T
    assert record.detrended
    np.testing.assert_allclose(record.links, plain - trends, rtol=0, atol=1e-22)


@pytest.mark.parametrize("rows", [slice(None), slice(-3, None)])
def test_orbits_of_zeros_are_named(mojito, rows):
    with h5py.File(mojito[0], "r+") as file:
        for k in "123":
            file[f"orbits/sc_position_{k}"][rows] = 0
    record = pci_jax.read_measurement(mojito[0])
    assert record.orbits is None and "orbits are not used" in record.notes[0]


@pytest.fixture
def signal(mojito, tmp_path):
    """A brick with a wave alone, and the wave."""
    wave = 1e-20 * np.sin(0.1 * np.arange(SIZE)[:, None] + np.arange(6))
    path = edit(shutil.copy(mojito[0], tmp_path / "signal.h5"), lambda k, eta: wave[:, k] * CARRIER)
    with h5py.File(path, "r+") as file:
        file["tdis/eta_flags"][...] = np.arange(SIZE) == 99
    return path, wave


def test_bricks_add_up(mojito, signal):
    expected = links(SIZE) + signal[1]
    expected[[40, 41, 99]] = np.nan
    for paths in ([mojito[0], signal[0]], [signal[0], mojito[0]]):
        record = read_inputs(parse(["range", *map(str, paths), "--out", "unused"]))[0]
        np.testing.assert_allclose(record.links, expected, rtol=0, atol=1e-27)
        np.testing.assert_array_equal(pci_jax.read_measurement(paths).links, record.links)
        assert record.notes == ()


def test_a_signal_brick_alone_is_named(signal, tmp_path, capsys):
    assert main(["range", str(signal[0]), "--out", str(tmp_path / "out")]) == 2
    assert "give the noise brick too" in capsys.readouterr().err
    assert "signal brick" in pci_jax.read_measurement(signal[0]).notes[0]


def test_bricks_that_do_not_belong_together(mojito, signal, tmp_path):
    def refused(other, cause):
        with pytest.raises(pci_jax.InputError, match=cause):
            pci_jax.read_measurement([mojito[0], other])

    refused(mojito[0], "given twice")
    refused(tmp_path / "orbits.h5", "not a Mojito brick.*--orbits")
    with h5py.File(signal[0], "r+") as file:
        file["ltts/ltt_31"][...] += 0.01
    refused(signal[0], "different orbits")
    with h5py.File(signal[0], "r+") as file:
        file["tdis/sampling"].attrs["t0"] = 0.0
    refused(signal[0], "only on the same times")


FREQUENCIES = np.geomspace(1e-4, 1.0, 120)


def stated_noise(frequencies, correlated):
    """Unequal readout noise with a bump, and test masses that both links of an arm see."""
    bump = 1 + 20 * np.exp(-(np.log(frequencies / 0.02) ** 2))
    own = np.outer(1e-37 * frequencies**2 * (1 + (5e-3 / frequencies) ** 4) * bump, 1 + np.arange(6))
    paths = np.eye(6) + np.exp(-2j * np.pi * frequencies * 8.3)[:, None, None] * np.eye(6)[::-1]
    shared = (1e-45 / frequencies**2)[:, None, None] * (paths @ paths.conj().mT)
    return own[:, :, None] * np.eye(6) + (shared if correlated else shared * np.eye(6))


def with_estimates(path, *matrices):
    with h5py.File(path, "r+") as file:
        file.create_group("noise_estimates/sampling").attrs.update(t0=T0 - 1e5, dt=1e5, size=len(matrices))
        file.create_group("noise_estimates/log_frequency_sampling").attrs.update(fmin=1e-4, fmax=1.0, size=120)
        file["noise_estimates/eta"] = np.array(matrices) * CARRIER**2
    return pci_jax.read_measurement(path)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_noise_estimate_of_the_records_time_is_the_floor(mojito, correlated):
    stated = stated_noise(FREQUENCIES, correlated)
    record, between = with_estimates(mojito[0], 9 * stated, stated, 9 * stated), np.geomspace(1e-3, 0.9, 50)
    floor = jax.jit(pci_jax.link_psd)(between, np.full(6, 8.3), record.noise)
    ratios = np.linalg.eigvals(np.linalg.solve(stated_noise(between, correlated), floor))
    np.testing.assert_allclose(ratios, 1, atol=0.02)
    assert record.notes == ()


@pytest.mark.parametrize(("level", "cause"), [(0.0, "no values"), (1e-26, "as loud as laser noise")])
def test_useless_noise_estimates_are_named(mojito, level, cause):
    record = with_estimates(mojito[0], np.tile(level * np.eye(6), (120, 1, 1)))
    assert record.noise == NOISE and cause in record.notes[0]


def test_light_times_of_1e12_rows_are_refused(mojito):
    delete(mojito[0], *(f"ltts/ltt_{link}" for link in LINKS))
    with h5py.File(mojito[0], "r+") as file:
        file["ltts/sampling"].attrs.update(size=10**12, dt=1e-9)
        file.create_dataset("ltts/ltt_12", (10**12,), float, chunks=True)
    with pytest.raises(pci_jax.InputError, match="limit is 2,147,483,648 rows"):
        pci_jax.read_measurement(mojito[0])


def test_other_units(mojito):
    expected = pci_jax.read_measurement(mojito[0]).pseudoranges
    with h5py.File(edit(mojito[0], lambda k, eta: eta / CARRIER), "r+") as file:
        for series in (file[f"ltts/ltt_{link}"] for link in LINKS):
            series[...] = series[()] * 299_792_458
    record = pci_jax.read_measurement(mojito[0])
    np.testing.assert_allclose(record.pseudoranges, expected, rtol=1e-15)
    assert "too small to be in hertz" in record.notes[0]
