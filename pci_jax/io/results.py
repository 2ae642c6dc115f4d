"""A fit's results on disk: posterior.nc and summary.json."""

import csv
import io
import json
import math
from pathlib import Path
from typing import Any

from pci_jax._version import __version__
from pci_jax.blocks.parts import Findings, Group
from pci_jax.errors import InputError
from pci_jax.fit.problem import Problem
from pci_jax.fit.result import FORMAT_VERSION, Fit
from pci_jax.fit.stored import Results
from pci_jax.io.atomic import write_files
from pci_jax.io.hdf5 import open_hdf5
from pci_jax.io.netcdf import netcdf_bytes, netcdf_groups
from pci_jax.io.sky_maps import sky_map_files
from pci_jax.sources.binary import Binary


def write_results(
    directory: str | Path, fit: Fit, *, provenance: dict[str, Any] | None = None, overwrite: bool = False
) -> None:
    """Write posterior.nc, which `arviz.from_netcdf` opens, and summary.json. Both record the version and `provenance`.

    A fit of all binaries, or of known ones, adds catalogue.csv. `Mergers` adds merger-N-sky.fits for each.

    Args:
        directory: Where to write.
        fit: What `sample` returned.
        provenance: JSON values to record, such as the input's name.
        overwrite: Replace files that exist, which are otherwise refused.
    """
    record = {"version": __version__} | (provenance or {})
    groups = fit.results.storable_groups()
    attributes = groups["posterior"].attributes | {"provenance": json.dumps(record)}
    groups["posterior"] = groups["posterior"]._replace(attributes=attributes)
    summary = json.dumps(_finite(fit.summary | {"provenance": record}), indent=2) + "\n"
    files = {"posterior.nc": netcdf_bytes(groups), "summary.json": summary.encode()}
    if "sources" in fit.summary:
        files = {"catalogue.csv": _catalogue(fit.summary["sources"]).encode(errors="backslashreplace")} | files
    write_files(Path(directory), sky_map_files(fit.results) | files, overwrite)


def write_preview(path: Path, problem: Problem) -> bool:
    """Write the best fits of a problem's lists of sources, in place of any earlier ones. False if it has no such list."""
    lists = sum((Findings(summary=part.preview()) for part in problem.parts), Findings()).summary
    if lists:
        text = json.dumps(_finite({"format_version": FORMAT_VERSION, **lists}), indent=2) + "\n"
        write_files(path.parent, {path.name: text.encode()}, True)
    return bool(lists)


def read_results(directory: str | Path) -> Results:
    """The results that a fit or `write_results` left in a folder, of this release or of an earlier one.

    Args:
        directory: It holds summary.json and posterior.nc.
    """
    directory = Path(directory)
    if not all((directory / name).is_file() for name in ("summary.json", "posterior.nc")):
        interrupted = " It holds an interrupted run, which --resume finishes." * (directory / "checkpoint.npz").exists()
        raise InputError(f"{directory} is no folder with the summary.json and the posterior.nc of a fit.{interrupted}")
    try:
        summary = json.loads((directory / "summary.json").read_bytes())
        version, names = (
            summary["format_version"],
            [*summary.get("source", ()), *summary["delays"], *summary["warnings"]],
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{directory / 'summary.json'} is damaged, or is not a fit's ({error}); copy it again"
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(f"{directory} has results of format {version}, from a newer pci-jax; upgrade to read them")
    with open_hdf5(directory / "posterior.nc") as file:
        groups = netcdf_groups(file)
    draws = groups.get("posterior", Group({}, {}, {}))
    if (
        json.loads(draws.attributes.get("provenance", "null")) != summary.get("provenance")
        or "delays" not in draws.variables
    ):
        raise InputError(f"the summary.json and the posterior.nc in {directory} are not of one fit; copy both again")
    # A name that netCDF forbids was stored as another, beside its own or, if that is not printable, its escaped form.
    escaped = {ascii(name): name for name in names}
    own = {name: attributes.get("long_name", name) for name, (_, _, attributes) in draws.variables.items()}
    variables = {escaped.get(own[name], own[name]): variable for name, variable in draws.variables.items()}
    return Results(_with_nan(summary), groups | {"posterior": draws._replace(variables=variables)})


def _with_nan(value: Any) -> Any:
    """The inverse of `_finite`, for the numbers that a report prints."""
    if isinstance(value, list):
        return [_with_nan(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    numeric = "rhat" in value or "max_rhat" in value
    return {
        name: math.nan if entry is None and numeric and name != "compression_error" else _with_nan(entry)
        for name, entry in value.items()
    }


def _catalogue(sources: list[dict[str, Any]]) -> str:
    """A row for each binary, with each parameter's mean, standard deviation and best fit."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    estimates = [name + suffix for name in Binary._fields for suffix in ("", "_sd")]
    named = any("name" in source for source in sources)
    more = ["blended", "converged", *(f"best_{name}" for name in Binary._fields)]
    table.writerow(
        ["source", *estimates, "snr", "probability", "format_version", *["name", "upper_limit"] * named, *more]
    )
    for number, source in enumerate(sources):
        values = [source[name][key] for name in Binary._fields for key in ("mean", "sd")]
        known = [_as_text(source.get("name", "")), source.get("upper_limit", "")]
        last = [
            source.get("blended", ""),
            source.get("converged", ""),
            *(source["best"][name] for name in Binary._fields),
        ]
        table.writerow([number, *values, source["snr"], source["probability"], FORMAT_VERSION, *known * named, *last])
    return text.getvalue()


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe comes first."""
    return "'" + name if name.lstrip().startswith(tuple("=+-@")) else name


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
