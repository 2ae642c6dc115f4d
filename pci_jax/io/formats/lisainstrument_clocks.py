"""What a lisainstrument file says about its spacecraft's clocks."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.links import PROPER_RATE
from pci_jax.io.formats.lisainstrument_settings import CLOCK_POLYNOMIAL, levels, switched_on
from pci_jax.io.hdf5 import read_whole

_CORRELATIONS = {"moc_time_correlations": 0.42, "tcb_timer_deviations": 2.2e-3}
"""Their names from release 1.2 on and in 1.1, and the default level of their noise, s/√Hz."""
_ENOUGH = 30
"""So many differences measure the correlations' noise to about 20%."""


def read_clocks(file: h5py.File, settings: Mapping[str, Any]) -> Clocks | None:
    """The spacecraft's clocks, or None if they all keep TCB."""
    name = next((name for name in _CORRELATIONS if name in file), None)
    interval = settings.get("telemetry_dt") or 1 / (settings.get("telemetry_fs") or np.inf)
    values = _columns(file[name]) if name and interval else np.empty((0, 3))
    # Settings that were blanked leave it to the correlations to say whether the clocks are real.
    shown = bool(np.nan_to_num(values).any())
    noisy, offset = (switched_on(settings, *names, unknown=shown) for names in (["clock_asds"], CLOCK_POLYNOMIAL))
    proper = settings.get("orbit_dataset") == "tps/ppr"
    if not (noisy or offset or proper):
        return None
    fields: dict[str, Any] = {"noisy": noisy, "drifting": noisy or offset}
    if proper and settings.get("gw_group") == "tcb":
        # A wave file without proper times is read as if it had them.
        fields["proper_epoch"] = _epoch(settings)
    if name and len(values):
        times = settings.get("telemetry_t0", settings["t0"]) + interval * np.arange(len(values))
        spread = _spread(values, levels(settings, "moc_time_correlation_asds"), _CORRELATIONS[name], interval)
        if proper and name == "tcb_timer_deviations":
            # In spite of their name, these count from proper time.
            values = values + PROPER_RATE * (times - _epoch(settings))[:, None]
        fields |= {"correlations": values, "correlation_times": times, "correlation_sd": spread}
    return Clocks(**fields)


def _columns(node: h5py.Group | h5py.Dataset) -> np.ndarray:
    """(points, 3), with NaN for a spacecraft that has none. A constant is stored once."""
    if isinstance(node, h5py.Group):
        stored = {clock: read_whole(node[clock]) for clock in "123" if clock in node}
    else:
        table = read_whole(node)
        stored = {clock: table[clock] for clock in table.dtype.names or ()}
    columns = [np.ravel(stored.get(clock, np.nan)).astype(float) for clock in "123"]
    if len(sizes := {len(column) for column in columns} - {1}) > 1:
        raise InputError(
            f"the time correlations have {min(sizes)} points for one spacecraft and {max(sizes)} for another; series of "
            "unequal lengths cannot be aligned, so pad missing ones with NaN"
        )
    return np.stack(np.broadcast_arrays(*columns), 1)


def _spread(values: np.ndarray, stated: np.ndarray, default: float, interval: float) -> float:
    """The standard deviation of one correlation, s. Release 1 does not record the level of their noise."""
    if len(stated):
        return float(stated.max() / np.sqrt(2 * interval))
    # Fourth differences remove the clocks' cubics, and leave 70 times the variance of white noise.
    steps = np.diff(values, 4, axis=0)
    steps = steps[~np.isnan(steps)]
    measured = float(np.sqrt(np.mean(steps**2) / 70)) if len(steps) else 0.0
    return measured if len(steps) >= _ENOUGH else max(measured, default / np.sqrt(2 * interval))


def _epoch(settings: Mapping[str, Any]) -> float:
    """When proper time equalled TCB, by lisaorbits' defaults: at 0, or at the start of ephemerides that count from 1970."""
    return float(settings.get("orbit_t0") or settings["t0"]) if settings["t0"] > 1e9 else 0.0
