"""The null streams, on waves from lisagwresponse."""

import numpy as np
import pytest
import scipy.linalg

from pci_jax.glitches.waves import NullStreams
from pci_jax.glitches.whitening import StreamResponse
from pci_jax.instrument.links import EMITTER, LINKS, RECEIVER
from pci_jax.terms.glitches import CHANNELS
from tests.glitches.injections import burst_links
from tests.peers import START, write_orbits

SIZE, STEP = 4096, 1.0


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """An orbit file, and laser-free streams of white link noise from 2 to 100 mHz."""
    path = tmp_path_factory.mktemp("orbits") / "orbits.h5"
    delays = write_orbits(path, SIZE * STEP).compute_ltt(np.array([START]), np.array(LINKS, int))[0]
    frequencies, lasers = np.arange(8, 410) / (SIZE * STEP), np.eye(3)
    mixing = (
        np.exp(-2j * np.pi * np.outer(frequencies, delays))[..., None] * lasers[list(EMITTER)] - lasers[list(RECEIVER)]
    )
    rows = np.array([scipy.linalg.null_space(matrix.conj().T).conj() for matrix in mixing])
    response = StreamResponse(frequencies, 8, SIZE, STEP, np.moveaxis(rows, 0, -1), np.ones(len(frequencies)), delays)
    return path, response, NullStreams(response)


def best_margin(response, nulls, spectra):
    """The largest margin of any channel's free waveform, over the signal's energy."""
    margins = []
    for index in range(len(CHANNELS)):
        rows = response.channel(index)
        part = rows * (np.sum(rows.conj() * spectra, 0) / np.sum(np.abs(rows) ** 2, 0))[None]
        margins.append(nulls.margin(response.series(spectra).ravel(), response.series(part).ravel()))
    return max(margins) / np.sum(response.series(spectra) ** 2)


@pytest.mark.parametrize(("width", "latitude", "longitude"), [(3, 0.3, 1.0), (10, -1.0, 4.0), (40, 0.9, 2.5)])
def test_no_channel_explains_a_waves_null_stream(scene, width, latitude, longitude):
    orbits, response, nulls = scene
    times = START + np.arange(-1000, SIZE + 1000) * STEP
    strain = 1e-20 * np.exp(-(((times - START - 2000) / width) ** 2) / 2) + 0j
    links = burst_links(orbits, times, strain, latitude, longitude, times[1000:-1000])
    spectra = np.einsum("lsf,lf->sf", response.rows, response.spectra(links.T))
    # At an SNR of 2,000 this is a margin of 4.
    assert best_margin(response, nulls, spectra) < 1e-6


@pytest.mark.parametrize("index", [0, 4, 6, 11])
def test_no_wave_explains_a_glitch(scene, index):
    _, response, nulls = scene
    assert best_margin(response, nulls, response.channel(index)) > 0.02
