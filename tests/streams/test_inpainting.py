"""The pieces of the holes' fit, against plain NumPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads

import pci_jax
from pci_jax.projection.mixing import fit_lasers
from pci_jax.simulation.arms import DEFAULT_DELAYS
from pci_jax.streams.layout import Layout, lay_out
from pci_jax.streams.links import _delay_change
from studies.mergers import keplerian_orbits
from tests.peers import START

DELAYS = np.array(DEFAULT_DELAYS)
BENCH = pci_jax.NoiseLevels(6e-12, 1e-15, (1, 2, 1, 3, 1, 1), 2.4e-15, 1.4e-12, 3.3e-12, 3e-12)


def band_with_gaps(size, gaps):
    links = np.random.default_rng(0).normal(size=(size, 6)) * 1e-13
    links[gaps] = np.nan
    return lay_out(pci_jax.Measurement(links, 1.0, noise=BENCH), Layout(wide=(1e-3, 0.2)), DELAYS[None], None)[0]


@pytest.fixture(scope="module")
def lone():
    return band_with_gaps(40_000, [])


def curvature(inpainter):
    """The misfit's second derivative along two inpaintings."""
    flat, unravel = ravel_pytree(inpainter.empty())
    stiffness = np.concatenate([np.tile(holes.modes.stiffness, len(holes.samples)) for holes in inpainter.holes])
    streams = jax.jit(lambda inpainter, x: inpainter.whiten(inpainter.spread(unravel(x))))
    return len(flat), unravel, lambda x: np.sum(np.abs(streams(inpainter, x)) ** 2) + x @ (stiffness * x)


def test_rows_are_the_null_basis_whitened(lone):
    some = jax.numpy.arange(0, len(lone.bins), 37)
    f = lone.frequencies[some]
    rows = np.asarray(pci_jax.null_basis(f, DELAYS)).conj().swapaxes(1, 2)
    roots = np.linalg.cholesky(rows @ np.asarray(pci_jax.link_psd(f, DELAYS, BENCH)) @ rows.conj().swapaxes(1, 2))
    np.testing.assert_allclose(roots @ np.asarray(lone.rows(jax.numpy.asarray(DELAYS[None]), some)), rows, atol=1e-9)
    np.testing.assert_allclose(roots @ np.asarray(lone.whiteners[some]), np.tile(np.eye(3), (len(f), 1, 1)), atol=1e-9)


def test_lasers_are_the_least_squares_fit():
    rng, f = np.random.default_rng(0), np.linspace(1e-3, 1, 50)
    mixing, ridge = np.asarray(pci_jax.mixing_matrix(f, DELAYS)), rng.uniform(0, 1e-3, 50)
    links = rng.normal(size=(50, 6, 1)) + 1j * rng.normal(size=(50, 6, 1))
    back = mixing.conj().swapaxes(1, 2)
    expected = np.linalg.solve(back @ mixing + ridge[:, None, None] * np.eye(3), back @ links)[..., 0]
    found = fit_lasers(*jax.device_put((np.exp(-2j * np.pi * np.outer(DELAYS, f)), links[..., 0].T, ridge)))
    np.testing.assert_allclose(found.T, expected, rtol=1e-9)


def test_a_lone_holes_modes_have_unit_curvature(lone):
    """The differentiable fit takes one step, and relies on this."""
    assert lone.links.inpainter.shortcut is not None
    size, _, along = curvature(replace(lone.links.inpainter, shortcut=None))
    for direction in np.eye(size)[::3]:
        assert along(direction) == pytest.approx(1, abs=3e-3)


def test_the_preconditioner_nearly_inverts_close_holes():
    inpainter = band_with_gaps(8000, [1000, 1200, 1390, 1600, 5000]).links.inpainter
    size, unravel, along = curvature(inpainter)
    # Repeating it brings out the combinations that the holes nearly share. A Newton step has gᵀs = sᵀHs.
    step = np.random.default_rng(0).normal(size=size)
    for _ in range(30):
        gradient, step = step, np.asarray(ravel_pytree(inpainter.preconditioner.precondition(unravel(step)))[0])
    assert along(gradient) / (gradient @ gradient) < 0.5
    assert along(step) / (gradient @ step) == pytest.approx(1, abs=0.1)


def test_the_change_by_a_small_delay_and_its_derivatives():
    rng = np.random.default_rng(0)
    frequencies, offset = rng.uniform(0, 2, (1, 9)), rng.normal(0, 0.1, (6, 1))
    spectra = rng.normal(size=(6, 9)) + 1j * rng.normal(size=(6, 9))
    for scale in (1, 1e-9):
        expected = np.expm1(-2j * np.pi * frequencies * offset * scale) * spectra
        np.testing.assert_allclose(
            _delay_change(*jax.device_put((frequencies, offset * scale, spectra))), expected, rtol=1e-13
        )
    check_grads(lambda *arguments: _delay_change(*map(jnp.asarray, arguments)), (frequencies, offset, spectra), order=2)


def test_flexing_delays_shift_a_tone_and_scale_it_by_their_rate():
    duration, omega, trend = 2000, 2 * np.pi * 0.05, np.outer([0, 1], 3e-3 * np.linspace(-1, 1, 6))
    record = pci_jax.Measurement(np.random.default_rng(0).normal(size=(duration, 6)) * 1e-13, 1.0)
    links = lay_out(record, Layout(wide=(4e-3, 0.06)), DELAYS[None], trend)[0].links
    times, bins = np.linspace(0, duration, links.trend[0].shape[1], endpoint=False), len(links.frequencies)
    tone, rate = np.tile(np.cos(omega * times), (6, 1)), 2 * trend[1][:, None] / duration
    delayed = (1 - rate) * np.cos(omega * (times - rate * (times - duration / 2)))
    found = links._extra_delay(jnp.asarray(DELAYS[None]), jnp.asarray(np.fft.rfft(tone)[:, :bins]))
    np.testing.assert_allclose(found, np.fft.rfft(delayed - tone)[:, :bins], rtol=0, atol=1e-9 * len(times))


@pytest.mark.slow
def test_flexing_arms_leave_nothing_in_a_long_gap_across_the_records_ends():
    """The delays jump where the ends meet. At low frequencies the Sagnac stream is quiet enough to show what that leaves."""
    duration, noise = 86_400.0, pci_jax.NoiseLevels(readout=7e-12, acceleration=0.0, test_mass=2.4e-15)
    record = pci_jax.simulate(duration, 10.0, seed=0, delays=keplerian_orbits(duration), t0=START, noise=noise)
    links = record.links.copy()
    links[:32] = links[-32:] = np.nan
    point = pci_jax.estimate_delays(replace(record, links=links), (2e-4, 2.2e-2)).point
    power = np.sum(np.abs(np.fft.ifft(point.streams, axis=0)) ** 2, 1)
    assert np.append(power[:4], power[-4:]).max() < np.median(power)


@pytest.mark.slow
def test_gaps_bring_no_slow_ripple_into_the_band():
    """Doppler shifts from tabulated orbits have one of this size. At full weight the gaps would leave an SNR of 59."""
    times, noise = np.arange(0, 8.64e5, 40.0), pci_jax.NoiseLevels(readout=7e-12, acceleration=0.0, test_mass=2.4e-15)
    links = pci_jax.simulate(8.64e5, 40.0, seed=0, noise=pci_jax.NoiseLevels(readout=0.0, acceleration=0.0)).links
    links = links + 1e-20 * np.outer(np.sin(2 * np.pi * 2e-5 * times), [1, 1, 1, -1, -1, -1])
    links[5000:5030] = links[15_000:15_300] = np.nan
    record = pci_jax.Measurement(links, 40.0, noise=noise, detrended=True)
    band = lay_out(record, Layout(wide=(1e-4, 3e-3)), DELAYS[None], None)[0]
    for _ in range(3):
        band, streams = band.advance(DELAYS[None])
    assert 2**0.5 * np.linalg.norm(streams) < 3
