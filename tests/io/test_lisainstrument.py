import json
import os
import shutil

import h5py
import jax
import numpy as np
import pytest
from scipy.signal import firwin

from pci_jax.errors import InputError
from pci_jax.instrument.links import LINKS, NOMINAL_DELAY, SPEED_OF_LIGHT
from pci_jax.instrument.noise import NoiseLevels, link_psd
from pci_jax.io.formats.lisainstrument import open_simulator
from pci_jax.io.read import read_measurement
from pci_jax.io.record import load
from tests import peers
from tests.io.twins import michelson

SIZE = 8192


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    return peers.simulate(tmp_path_factory.mktemp("slow"), size=SIZE, complete=True)


@pytest.fixture(scope="module")
def fast(tmp_path_factory):
    noises = (*peers.NOISES, "backlink", "reciprocal_backlink", "longitudinal-jitters")
    folder = tmp_path_factory.mktemp("fast")
    return peers.simulate(folder, size=SIZE, dt=0.25, filtered=True, lock="N4-12", noises=noises)


@pytest.fixture
def copy(slow, tmp_path):
    return shutil.copy(slow.path, tmp_path)


def over_floor(measurement, delays, low, high):
    frequencies, power, weights = michelson(measurement, delays)
    psd = np.asarray(jax.jit(link_psd)(frequencies, delays, measurement.noise))
    floor = np.einsum("fi,fij,fj->f", weights, psd, weights.conj()).real
    return np.median((power / floor)[(frequencies > low) & (frequencies < high)]) / np.log(2)


def edit_settings(path, **changes):
    with h5py.File(path, "r+") as file:
        file.attrs["metadata_json"] = json.dumps(json.loads(file.attrs["metadata_json"]) | changes)


def as_release_1(source, path, version, names, without=()):
    """Tables with a field per link, and settings as attributes that hold their repr."""
    renamed = dict(zip(("sci", "tmi", "ref"), names, strict=True))
    with h5py.File(source) as new, h5py.File(path, "w") as old:
        groups = {f"{own}_carrier_fluctuations": f"debug/{name}_carrier_fluctuations" for name, own in renamed.items()}
        for name, group in (groups | {"mprs": "mprs"}).items():
            old[name] = np.rec.fromarrays([new[group][link][()] for link in sorted(LINKS)], names=sorted(LINKS))
        for name, value in json.loads(new.attrs["metadata_json"]).items():
            if name not in ("aafilter_group_delay", *without):
                name = "_".join(renamed.get(word, word) for word in name.split("_"))
                old.attrs[name] = value if isinstance(value, int | float) else str(value)
        old.attrs["version"] = version
    return path


def test_laser_noise_cancels_to_the_floor_from_the_metadata(slow, fast):
    # About 1,000 bins, a quarter of them independent: the median scatters by 10%.
    assert over_floor(read_measurement(slow.path), slow.delays, 5e-4, 5e-3) == pytest.approx(1, abs=0.3)
    assert over_floor(read_measurement(fast.path), fast.delays, 0.02, 1.0) == pytest.approx(1, abs=0.3)


def test_usable_band_ends_just_before_the_laser_noise_returns(slow, fast):
    for run, expected in ((slow, 0.01), (fast, 1.2)):
        measurement = read_measurement(run.path)
        limit = measurement.max_frequency
        assert limit == pytest.approx(expected, rel=0.1)
        assert over_floor(measurement, run.delays, 0.8 * limit, limit) < 1.5
        assert over_floor(measurement, run.delays, 1.15 * limit, 1.3 * limit) > 10


def test_stamps_and_pseudoranges(slow, fast):
    for run, dt, lag in ((slow, 20.0, 0.0), (fast, 0.25, 4.5)):
        measurement = read_measurement(run.path)
        assert (measurement.t0, measurement.dt, measurement.time_lag) == (peers.START, dt, lag)
        assert (measurement.warm_up, measurement.notes, measurement.detrended) == (0, (), False)
        bias = np.abs(measurement.pseudoranges.mean(axis=0) - run.delays) * SPEED_OF_LIGHT
        assert 100 < bias.max() < 501


def test_flexing_pseudoranges_are_on_the_files_stamps(tmp_path):
    options = {"dt": 0.25, "filtered": True, "flexing": True, "noises": ("laser",), "ranging_biases": 0.0}
    run = peers.simulate(tmp_path, size=400, **options)
    measurement = read_measurement(run.path)
    middle = [np.interp(peers.START + 50, measurement.pseudorange_times, link) for link in measurement.pseudoranges.T]
    np.testing.assert_allclose(middle, run.delays, rtol=0, atol=1e-10)
    assert measurement.noise == NoiseLevels()
    assert "no secondary noise" in measurement.notes[0]


def test_wave_enters_with_the_sign_and_order_of_the_response(tmp_path):
    run = peers.simulate(tmp_path, size=200, source=peers.BINARY, noises=())
    with h5py.File(tmp_path / "response.h5") as file:
        response = file["tcb/y"][300:500]
    np.testing.assert_allclose(read_measurement(run.path).links, response, rtol=0, atol=1e-6 * response.max())


def test_total_beatnotes_give_the_fluctuations_less_a_polynomial(slow, copy):
    with h5py.File(copy, "r+") as file:
        del file["debug"]
    totals, fluctuations = read_measurement(copy), read_measurement(slow.path)
    assert totals.detrended
    x = np.linspace(-1, 1, SIZE)
    for name in ("links", "delayed"):
        series = getattr(fluctuations, name)
        expected = series - np.polynomial.legendre.legval(x, np.polynomial.legendre.legfit(x, series, 6)).T
        np.testing.assert_allclose(getattr(totals, name), expected, rtol=0, atol=1e-22)
    with h5py.File(slow.path) as file:
        np.testing.assert_array_equal(load(open_simulator(file, totals=True)).links, totals.links)


@pytest.mark.parametrize(
    ("version", "names", "sign"),
    [("1.0", ("isc", "tm", "ref"), 1), ("1.0.7", ("isc", "tm", "ref"), -1), ("1.9.0", ("isi", "tmi", "rfi"), -1)],
)
def test_layouts_of_release_1(fast, tmp_path, version, names, sign):
    old = read_measurement(as_release_1(fast.path, tmp_path / "old.h5", version, names))
    new = read_measurement(fast.path)
    np.testing.assert_array_equal(old.links, sign * new.links)
    np.testing.assert_array_equal(old.delayed, sign * new.delayed)
    assert (old.noise, old.time_lag, old.max_frequency, old.notes) == (new.noise, 4.5, new.max_frequency, ())
    assert 9 + 3 * NOMINAL_DELAY < old.warm_up * old.dt < 60
    assert old.pseudorange_times[0] >= old.t0 + old.warm_up * old.dt


def test_release_1_without_its_filter_taps(fast, slow, tmp_path):
    def old(run, name):
        return as_release_1(run.path, tmp_path / name, "1.4", ("isi", "tmi", "rfi"), without=["aafilter_coeffs"])

    with h5py.File(path := old(fast, "filtered.h5"), "r+") as file:
        file["mprs"][0] = (0.0,) * 6
    filtered = read_measurement(path)
    assert (filtered.time_lag, filtered.max_frequency) == (4.5, read_measurement(fast.path).max_frequency)
    assert "default is assumed" in filtered.notes[0]
    raw = read_measurement(old(slow, "raw.h5"))
    assert (raw.time_lag, raw.notes) == (0, ())
    assert np.isnan(raw.links[-16:]).all()
    assert np.isfinite(raw.links[:-16]).all()


def test_what_flight_data_lack_is_named(tmp_path):
    record = read_measurement(peers.simulate(tmp_path, size=100, dt=0.25, filtered=True, noises=None).path)
    assert (record.sidebands, record.angular_rates, record.clocks.correlations) == (None, None, None)
    assert record.clocks.noisy
    (note,) = record.notes
    assert "lacks the benches' angles" in note


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"ttl_file": "couplings.h5"}, "may change with time"),
        ({"electro_delays_tmis": dict.fromkeys(LINKS, 1e-6)}, "electronic"),
        ({"physics_upsampling": 4}, "without an anti-aliasing filter"),
        ({"physics_upsampling": 4, "aafilter_coeffs": firwin(41, 0.25, window=("kaiser", 8)).tolist()}, "too weak"),
        ({"interpolation_order": 1}, "laser noise at all frequencies"),
    ],
)
def test_other_caveats(copy, change, word):
    edit_settings(copy, **change)
    (note,) = read_measurement(copy).notes
    assert word in note


def test_the_truth_in_the_metadata_is_not_used(slow, copy):
    edit_settings(copy, ranging_biases=dict.fromkeys(LINKS, 1.0))
    np.testing.assert_array_equal(read_measurement(copy).pseudoranges, read_measurement(slow.path).pseudoranges)


def test_nan_is_a_gap_and_pseudoranges_are_optional(copy):
    with h5py.File(copy, "r+") as file:
        file["debug/sci_carrier_fluctuations/23"][100:110] = np.nan
        del file["mprs"]
    measurement = read_measurement(copy)
    assert np.flatnonzero(np.isnan(measurement.links).any(axis=1)).tolist() == list(range(100, 110))
    assert measurement.pseudoranges is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda values: values[:-1], "unequal lengths"),
        (lambda values: values.astype("f4"), "stored in float32"),
        (lambda values: np.where(np.arange(SIZE) == 7, np.inf, values), "infinite at sample 7 of link 13"),
    ],
)
def test_bad_datasets_are_refused(copy, change, message):
    name = "debug/tmi_carrier_fluctuations/13"
    with h5py.File(copy, "r+") as file:
        values = file[name][()]
        del file[name]
        file[name] = change(values)
    with pytest.raises(InputError, match=message):
        read_measurement(copy)


def test_other_refusals(copy):
    with pytest.raises(InputError, match="states its own unit"):
        read_measurement(copy, unit="hz")
    edit_settings(copy, size=2**40)
    with pytest.raises(InputError, match="above the limit"):
        read_measurement(copy)
    with h5py.File(copy, "r+") as file:
        del file.attrs["metadata_json"]
    with pytest.raises(InputError, match="lacks lisainstrument's settings"):
        read_measurement(copy)
    os.truncate(copy, 100_000)
    with pytest.raises(InputError, match="truncated"):
        read_measurement(copy)


def test_the_floor_has_the_stated_knees(tmp_path):
    shapes = {"oms_fknees": 0.012, "backlink_fknees": 0.03, "testmass_fknees": 2e-3, "testmass_fbreak": 3e-3}
    shapes |= {"testmass_shape": "lowfreq-relax-stationary", "testmass_frelax": 1e-3, "testmass_asds": 2e-14}
    run = peers.simulate(tmp_path, size=SIZE, noises=(*peers.NOISES, "backlink"), **shapes)
    record = read_measurement(run.path)
    assert (record.noise.backlink_knee, record.noise.acceleration_knees) == (0.03, (2e-3, 3e-3, 1e-3))
    # Each band has over 150 bins, a quarter of them independent, and is 30 or more times the default floor.
    for band in ((3e-4, 1.3e-3), (1.3e-3, 6e-3)):
        assert over_floor(record, run.delays, *band) == pytest.approx(1, abs=0.5)


def with_correlations(path, name, values, **settings):
    with h5py.File(path, "r+") as file:
        file[name] = np.rec.fromarrays(values.T, names=["1", "2", "3"])
        file.attrs.update(clock_offsets=str(dict.fromkeys("123", 0.1)), **settings)
    return read_measurement(path).clocks


@pytest.mark.parametrize(
    ("version", "name", "asd", "without"),
    [
        ("1.9.0", "moc_time_correlations", 0.42, []),
        ("1.2.1", "moc_time_correlations", 0.42, ["telemetry_dt"]),
        ("1.1.1", "tcb_timer_deviations", 2.2e-3, ["telemetry_dt"]),
    ],
)
def test_time_correlations_of_release_1_have_their_noise(fast, tmp_path, version, name, asd, without):
    def old():
        hidden = ["moc_time_correlation_asds", *without]
        return as_release_1(fast.path, tmp_path / "old.h5", version, ("isi", "tmi", "rfi"), hidden)

    interval = SIZE * 0.25
    few = with_correlations(old(), name, np.full((2, 3), 0.1))
    assert few.correlation_sd == pytest.approx(asd / np.sqrt(2 * interval))
    np.testing.assert_allclose(few.correlation_times, peers.START + interval * np.arange(2))
    values = 1e-3 * np.arange(200.0)[:, None] ** 2 + np.random.default_rng(0).normal(0, 0.05, (200, 3))
    assert with_correlations(old(), name, values).correlation_sd == pytest.approx(0.05, rel=0.15)


def test_time_correlations_of_1e12_rows_are_refused(copy):
    with h5py.File(copy, "r+") as file:
        del file["moc_time_correlations/2"]
        file.create_dataset("moc_time_correlations/2", (10**12,), float, chunks=True)
    with pytest.raises(InputError, match=r"moc_time_correlations/2 has shape .* 8,388,608 rows"):
        read_measurement(copy)


def test_settings_that_were_edited(slow, copy):
    edit_settings(copy, size=float(SIZE), telemetry_t0=None, physics_upsampling=None, clock_offsets=0.1)
    np.testing.assert_array_equal(read_measurement(copy).links, read_measurement(slow.path).links)
    for change, cause in (({"testmass_asds": np.nan}, "testmass_asds holds NaN"), ({"t0": "2035-01-01"}, "t0 is 2035")):
        edit_settings(copy, **change)
        with pytest.raises(InputError, match=cause):
            read_measurement(copy)
