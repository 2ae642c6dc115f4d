"""Transients as the LISA consortium's own packages make them."""

import warnings

import h5py
import numpy as np

from pci_jax.instrument.links import LINKS


def burst_links(orbits, times, strain, latitude, longitude, at):
    """The six links' response, at the times `at`, to h₊ + i h× given at `times` at the barycentre."""
    import lisagwresponse

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        names = ("gw_beta", "gw_lambda") if lisagwresponse.__version__.startswith("2") else ("dec", "ra")
        options = {"orbits": str(orbits), "strain_interp_order": 5, names[0]: latitude, names[1]: longitude}
        wave = lisagwresponse.ReadStrain(times, strain.real, strain.imag, **options)
        return wave.compute_gw_response(at, np.array(LINKS, int))


def write_glitch_file(path, times, series):
    """lisainstrument's input, from series in m/s for "tm_12" and in Hz for "readout_isi_carrier_12"."""
    with h5py.File(path, "w") as file:
        file.attrs.update(version="2.0.0", size=len(times), dt=times[1] - times[0], t0=times[0])
        for name, values in series.items():
            file[name] = values
