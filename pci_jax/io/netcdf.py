"""Groups of arrays as the netCDF file that xarray would write, and back."""

import io
from collections.abc import Mapping

import h5netcdf
import h5py
import numpy as np

from pci_jax.blocks.parts import Group


def netcdf_bytes(groups: Mapping[str, Group]) -> bytes:
    """The file's content. HDF5 does not survive a full disk, so the file is built in memory."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, (variables, coordinates, attributes) in groups.items():
            group = file.create_group(name)
            group.attrs.update(attributes)
            arrays = {**variables, **{axis: ((axis,), np.asarray(labels), {}) for axis, labels in coordinates.items()}}
            group.dimensions = {
                axis: size for axes, values, _ in arrays.values() for axis, size in zip(axes, values.shape, strict=True)
            }
            for label, array in arrays.items():
                _add(group, label, *array)
    return buffer.getvalue()


def netcdf_groups(file: h5py.File) -> dict[str, Group]:
    """The inverse of `netcdf_bytes`."""
    groups = {}
    with h5netcdf.File(file.filename, "r") as opened:
        for name, group in opened.groups.items():
            arrays = {label: _array(variable) for label, variable in group.variables.items()}
            labels = {axis: arrays.pop(axis)[1] for axis in group.dimensions if axis in arrays}
            groups[name] = Group(arrays, labels, dict(group.attrs))
    return groups


def _array(variable: h5netcdf.Variable) -> tuple[tuple[str, ...], np.ndarray, dict[str, str]]:
    values, attributes = variable[...], {name: value for name, value in variable.attrs.items() if name != "_FillValue"}
    if values.dtype.kind == "O":
        values = np.array([each.decode() if isinstance(each, bytes) else each for each in values.ravel()]).reshape(
            values.shape
        )
    return variable.dimensions, values.astype(bool) if attributes.pop("dtype", None) == "bool" else values, attributes


def _add(
    group: h5netcdf.Group, name: str, axes: tuple[str, ...], values: np.ndarray, attributes: dict[str, str]
) -> None:
    if values.dtype.kind == "U":
        values = values.astype(h5py.string_dtype())
    elif values.dtype.kind == "b":
        # netCDF has no booleans, and xarray restores them from this attribute.
        values, attributes = values.astype(np.int8), attributes | {"dtype": "bool"}
    fill = np.nan if values.dtype.kind == "f" else None
    group.create_variable(name, axes, values.dtype, values, fillvalue=fill).attrs.update(attributes)
