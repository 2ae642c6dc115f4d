from dataclasses import replace

import numpy as np
import pytest
import xarray

from pci_jax.fit.result import Group
from pci_jax.fit.storable import storable
from pci_jax.io.netcdf import netcdf_bytes
from pci_jax.io.results import write_results
from tests import fits


def test_xarray_reads_back_what_it_would_have_written(tmp_path):
    variables = {
        "x": (("draw", "link", "bare"), np.array([[[1.5], [np.nan]]]), {"units": "µm"}),
        "single": (("draw",), np.ones(1, np.float32), {}),
        "flag": (("draw", "link"), np.array([[True, False]]), {}),
        "none": (("draw", "source"), np.zeros((1, 0)), {}),
    }
    groups = {
        "posterior": Group(variables, {"draw": np.arange(1), "link": ["12", "φ"]}, {"version": 1, "note": "σ"}),
        "other": Group({"count": (("draw",), np.arange(3), {})}, {"time": np.array([0.5, 1.5])}, {}),
    }
    (tmp_path / "ours.nc").write_bytes(netcdf_bytes(groups))
    tree = xarray.DataTree.from_dict({name: xarray.Dataset(*group) for name, group in groups.items()})
    tree.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    with xarray.open_datatree(tmp_path / "ours.nc") as ours, xarray.open_datatree(tmp_path / "theirs.nc") as theirs:
        xarray.testing.assert_identical(ours, theirs)
        assert ours["posterior"].dataset.dtypes == theirs["posterior"].dataset.dtypes


def test_every_name_is_kept(tmp_path):
    names = ["df/dt", "df_dt", "/", ".", "..", "", " x", "x ", "a\0b", "a\nb", "\udcff", "$\\nu$", "φ", "η" * 200]
    variables = {name: (("draw", f"{name}_axis_0"), np.full((1, 2), float(k)), {}) for k, name in enumerate(names)}
    group = Group(*storable(variables, {"draw": np.arange(1)}, {}))
    (tmp_path / "ours.nc").write_bytes(netcdf_bytes({"posterior": group}))
    with xarray.open_datatree(tmp_path / "ours.nc") as tree:
        xarray.testing.assert_identical(tree, xarray.DataTree.from_dict({"posterior": xarray.Dataset(*group)}))
        stored = tree["posterior"].data_vars
        assert sorted(values[0, 0] for values in stored.values()) == list(range(len(names)))
        assert (stored["df_dt"][0, 0], stored["φ"].attrs, stored["df_dt_"].attrs) == (1, {}, {"long_name": "df/dt"})


@pytest.mark.slow
def test_a_fit_keeps_a_parameter_with_a_slash(tmp_path):
    fit = fits.ranging_fit()
    values = fit.draws["delays"][..., 0]
    write_results(tmp_path, replace(fit, draws=fit.draws | {"df/dt": values}))
    with xarray.open_datatree(tmp_path / "posterior.nc") as tree:
        np.testing.assert_array_equal(tree["posterior"]["df_dt"], values)
