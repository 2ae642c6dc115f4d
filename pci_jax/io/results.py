"""A fit's results on disk: posterior.nc and summary.json."""

import json
import math
from pathlib import Path
from typing import Any

from pci_jax._version import __version__
from pci_jax.fit.result import Fit
from pci_jax.io.atomic import write_files


def write_results(
    directory: str | Path, fit: Fit, *, provenance: dict[str, Any] | None = None, overwrite: bool = False
) -> None:
    """Write posterior.nc, which `arviz.from_netcdf` opens, and summary.json. Both record the version and `provenance`."""
    record = {"version": __version__} | (provenance or {})
    tree = fit.to_datatree()
    tree["posterior"].attrs["provenance"] = json.dumps(record)
    summary = json.dumps(_finite(fit.summary | {"provenance": record}), indent=2) + "\n"
    # HDF5 does not survive a full disk, so the file is built in memory and written as plain bytes.
    files = {"posterior.nc": bytes(tree.to_netcdf(engine="h5netcdf")), "summary.json": summary.encode()}
    write_files(Path(directory), files, overwrite)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
