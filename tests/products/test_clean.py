"""Level 1 data against pytdi, their gaps and their noise, and fits that start from them."""

import functools
import logging
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.signal

import pci_jax
from pci_jax.cli.main import main
from tests import peers
from tests.fits import HOUR, ranging_record


def pytdi_x2(eta, light_times, dt, name="X2_ETA"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pytdi import michelson

        delays, rates = (
            {f"d_{link}": own for link, own in zip(pci_jax.LINKS, part.T, strict=True)}
            for part in (light_times, np.gradient(light_times, dt, axis=0))
        )
        links = {f"eta_{link}": own for link, own in zip(pci_jax.LINKS, eta.T, strict=True)}
        return getattr(michelson, name).build(delays, 1 / dt, rates)(links)


def psd(series, dt, low, high):
    frequencies, power = scipy.signal.welch(series[400:-100], 1 / dt, ("kaiser", 24), 1024, detrend=False)
    # X2's zeros lie 30 mHz apart.
    inside = (frequencies > low) & (frequencies < high) & (np.abs(np.sin(np.pi * frequencies / 0.03)) > 0.6)
    return frequencies[inside], power[inside]


def over_stated(data, low, high, part=slice(None), time=0):
    frequencies, power = psd(data.xyz[part, 0], data.dt, low, high)
    return np.mean(power / np.interp(frequencies, data.noise.frequencies, data.noise.xyz[time, :, 0, 0].real))


def against_pytdi(data, low, high, channel=0):
    theirs = pytdi_x2(data.eta, data.light_times, data.dt, "XYZ"[channel] + "2_ETA")
    ours = data.xyz[:, channel]
    return np.mean(psd(theirs - ours, data.dt, low, high)[1] / psd(ours, data.dt, low, high)[1])


@functools.cache
def plain():
    return pci_jax.clean(ranging_record())


def test_the_combinations_are_pytdis_and_have_the_stated_noise():
    data = plain()
    assert max(against_pytdi(data, 0.01, 0.4, channel) for channel in range(3)) < 1e-4
    assert over_stated(data, 0.01, 0.4) == pytest.approx(1, abs=0.1)
    x, y, z = data.xyz.T
    assert np.allclose(data.aet.T, [(z - x) / 2**0.5, (x - 2 * y + z) / 6**0.5, (x + y + z) / 3**0.5], 1e-9, 1e-30)
    assert np.linalg.eigvalsh(data.noise.eta).min() > 0


def test_the_stated_noise_is_measured():
    record = ranging_record()
    data = pci_jax.clean(replace(record, noise=record.noise._replace(readout=1e-11)))
    assert over_stated(data, 0.01, 0.4) == pytest.approx(1, abs=0.1)


def test_the_file_is_read_back_and_is_not_replaced(tmp_path):
    data, path = replace(plain(), orbits=pci_jax.analytic_orbits(0.0, HOUR)), tmp_path / "l1.h5"
    pci_jax.write_l1(path, data)
    record = pci_jax.read_measurement(path)
    assert np.allclose(record.links, data.eta, 1e-14, 0) and (record.t0, record.dt) == (data.t0, data.dt)
    assert np.array_equal(record.ranged.covariance, data.measurement().ranged.covariance)
    assert np.allclose(record.orbits.positions, data.orbits.positions, 0, 1e-3)
    with h5py.File(path) as file:
        assert np.allclose(file["tdis/X2"], data.xyz[:, 0] * file.attrs["laser_frequency"], 1e-14, 0)
        # The ecliptic is tilted by 23.4° against the equator.
        pole = np.cross(file["orbits/sc_position_1"][0], file["orbits/sc_velocity_1"][0])
        assert np.degrees(np.arccos(pole[2] / np.linalg.norm(pole))) == pytest.approx(23.4, abs=1.2)
    with pytest.raises(pci_jax.InputError, match="already exists"):
        pci_jax.write_l1(path, data)
    pci_jax.write_measurement(tmp_path / "record.h5", record)
    assert pci_jax.read_measurement(tmp_path / "record.h5").ranged.findings == record.ranged.findings


def test_a_lower_rate_keeps_the_band():
    data, full = pci_jax.clean(ranging_record(), dt=2.0), plain()
    assert len(data.eta) == len(data.xyz) == 1800 and data.max_frequency > 0.2
    valid = np.flatnonzero(~data.eta_flags)
    part = replace(data, **{name: getattr(data, name)[valid] for name in ("eta", "xyz", "light_times")})
    assert against_pytdi(part, 0.01, 0.1) < 1e-3
    assert np.allclose(*(np.fft.rfft(each.xyz[:, 0])[:700] * each.dt for each in (data, full)), 0, 1e-24)
    with pytest.raises(pci_jax.InputError, match="whole multiple"):
        pci_jax.clean(ranging_record(), dt=0.8)


@pytest.mark.slow
@pytest.mark.long
def test_a_gap_is_flagged_and_filled_and_costs_less_than_tdis():
    record = ranging_record(settings=pci_jax.Settings(gaps=((1000.0, 1000.5), (2000.0, 2300.0))))
    data = pci_jax.clean(record)
    assert np.isfinite(data.eta).all() and np.abs(data.xyz).max() < 2 * np.abs(plain().xyz).max()
    assert data.tdi_flags[2000] and data.tdi_flags[4000:4600].all() and data.tdi_flags[1500:2500].sum() * data.dt < 90
    assert np.array_equal(data.eta_flags, np.isnan(record.links).any(1))


@pytest.mark.slow
@pytest.mark.long
def test_pieces_join_without_a_seam_and_the_stated_noise_follows_a_step(monkeypatch):
    monkeypatch.setattr("pci_jax.ranging.pieces._WHOLE_IF_PLAIN", 2**13)
    monkeypatch.setattr("pci_jax.ranging.pieces._SAMPLES", 2**13)
    settings = pci_jax.Settings(loudness=((2.4 * HOUR, 1.0), (2.401 * HOUR, 3.0)))
    with pytest.warns(pci_jax.FitWarning, match="changes in time"):
        data = pci_jax.clean(pci_jax.simulate(3 * HOUR, 0.5, seed=1, settings=settings))
    assert data.warnings and not data.measurement().notes
    assert not data.tdi_flags[200:-200].any() and against_pytdi(data, 0.01, 0.4) < 1e-3
    assert over_stated(data, 0.01, 0.4, slice(7200), 2) == pytest.approx(1, abs=0.15)
    assert over_stated(data, 0.01, 0.4, slice(-4000, None), -2) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.long
def test_the_command_on_flight_data(tmp_path):
    record = pci_jax.simulate(HOUR, 0.5, seed=1, clocks=pci_jax.ClockErrors(), couplings=np.full((4, 6), 2e-3))
    pci_jax.write_measurement(tmp_path / "raw.h5", record)
    command = ["clean", str(tmp_path / "raw.h5"), "--quiet", "--out"]
    assert main([*command, str(tmp_path / "l1.h5")]) == 0
    assert main([*command, str(tmp_path / "l1.h5")]) == main([*command, str(tmp_path / "raw.h5"), "--overwrite"]) == 2
    again = pci_jax.estimate_delays(pci_jax.read_measurement(tmp_path / "l1.h5"))
    assert again.residual_to_floor < 1.2 and np.abs(again.biases.values / again.errors).max() < 1


@pytest.mark.slow
@pytest.mark.long
def test_a_binary_comes_out_as_pytdi_gives_it_from_the_wave_alone(tmp_path):
    source = peers.BINARY | {"amplitude": 1e-17}
    made = peers.simulate(tmp_path, size=2**15, dt=10.0, flexing=True, lock="N1-12", source=source)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pci_jax.FitWarning)
        data = pci_jax.clean(pci_jax.read_measurement(made.path), orbits=pci_jax.read_orbits(made.orbits))
    with h5py.File(tmp_path / "response.h5") as file:
        wave = file["tcb/y"][300:-300]
    ours, theirs = (series[100:-100] for series in (data.xyz[:, 0], pytdi_x2(wave, data.light_times, data.dt)))
    assert 1 - ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs) < 1e-4
    assert ours @ theirs / (theirs @ theirs) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_fit_of_cleaned_data_keeps_the_ranging_and_gives_its_signal_back(caplog):
    binary, band = pci_jax.HM_CNC._replace(amplitude=3e-21), (6.15e-3, 6.3e-3)
    raw, quiet = (pci_jax.simulate(2e6, 20.0, seed=1, binaries=each) for each in ([binary], []))
    data, ranging = pci_jax.clean(raw), pci_jax.estimate_delays(raw)
    with caplog.at_level(logging.INFO, "pci_jax"):
        fit = pci_jax.sample(pci_jax.prepare_binary(data.measurement(), band))
    assert "fitting the delays" not in caplog.text and "glitches" not in caplog.text
    assert fit.draws["delays"].std((0, 1)) == pytest.approx(ranging.errors, rel=0.1)
    assert abs(fit.summary["source"]["f0"]["mean"] - binary.f0) < 4 * fit.summary["source"]["f0"]["sd"]

    wave, inner = raw.links - quiet.links, slice(5000, -5000)
    signal, residual = (pci_jax.reconstruct(fit, part) for part in ("source", "residual"))
    assert np.linalg.norm((signal.eta - wave)[inner]) < 0.02 * np.linalg.norm(wave[inner])
    left = residual.xyz - pci_jax.clean(quiet).xyz
    assert np.linalg.norm(left[inner]) < 0.02 * np.linalg.norm(signal.xyz[inner])
    with pytest.raises(pci_jax.InputError, match="no part 3"):
        pci_jax.reconstruct(fit, 3)
