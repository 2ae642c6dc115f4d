"""A fit's results on disk: posterior.nc and summary.json."""

import csv
import io
import json
import math
from pathlib import Path
from typing import Any

from pci_jax._version import __version__
from pci_jax.fit.result import FORMAT_VERSION, Fit
from pci_jax.io.atomic import write_files
from pci_jax.io.netcdf import netcdf_bytes
from pci_jax.sources.binary import Binary


def write_results(
    directory: str | Path, fit: Fit, *, provenance: dict[str, Any] | None = None, overwrite: bool = False
) -> None:
    """Write posterior.nc, which `arviz.from_netcdf` opens, and summary.json. Both record the version and `provenance`.

    A fit of all binaries adds catalogue.csv.

    Args:
        directory: Where to write.
        fit: What `sample` returned.
        provenance: JSON values to record, such as the input's name.
        overwrite: Replace files that exist, which are otherwise refused.
    """
    record = {"version": __version__} | (provenance or {})
    groups = fit.groups()
    groups["posterior"].attributes["provenance"] = json.dumps(record)
    summary = json.dumps(_finite(fit.summary | {"provenance": record}), indent=2) + "\n"
    files = {"posterior.nc": netcdf_bytes(groups), "summary.json": summary.encode()}
    if "sources" in fit.summary:
        files = {"catalogue.csv": _catalogue(fit.summary["sources"]).encode()} | files
    write_files(Path(directory), files, overwrite)


def _catalogue(sources: list[dict[str, Any]]) -> str:
    """A row for each binary, with each parameter's mean and standard deviation."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    estimates = [name + suffix for name in Binary._fields for suffix in ("", "_sd")]
    table.writerow(["source", *estimates, "snr", "probability", "format_version"])
    for number, source in enumerate(sources):
        values = [source[name][key] for name in Binary._fields for key in ("mean", "sd")]
        table.writerow([number, *values, source["snr"], source["probability"], FORMAT_VERSION])
    return text.getvalue()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
