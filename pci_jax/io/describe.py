"""What a file holds, in words, from as little of it as will do."""

import shlex
from pathlib import Path

import h5py
import numpy as np

from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT, YEAR
from pci_jax.instrument.measurement import FEWEST_LINKS
from pci_jax.io.fills import FillFinder
from pci_jax.io.formats.lisaorbits import is_orbit_file, read_orbits
from pci_jax.io.hdf5 import attribute, check_file, open_hdf5
from pci_jax.io.read import open_record
from pci_jax.io.record import WIDTHS, Record, plan_decimation

_STRETCH, _STRETCHES = 2**15, 64
_DAY = 86_400.0

Rows = list[tuple[str, str]]


def describe(path: Path, *bricks: Path, unit: str | None = None, dt: float | None = None) -> Rows:
    """(label, text) rows about a measurement or orbit file, ending in the commands that take it."""
    check_file(path)
    name = shlex.join(map(str, (path, *bricks)))
    if h5py.is_hdf5(path) and not bricks:
        with open_hdf5(path) as file:
            if is_orbit_file(file):
                return _orbit_rows(path, name, file)
    with open_record(path, *bricks, unit=unit, dt=dt) as record:
        given = "".join(f" --{option} {value}" for option, value in (("unit", unit), ("dt", dt)) if value is not None)
        return _record_rows(record, name + given)


def _orbit_rows(path: Path, name: str, file: h5py.File) -> Rows:
    orbits = read_orbits(path)
    span = (len(orbits.positions) - 1) * orbits.dt
    arms = np.asarray(orbits.light_times) * SPEED_OF_LIGHT / 1e3
    return [
        ("format", f"lisaorbits {attribute(file, 'version')}, {attribute(file, 'generator', 'orbits')}"),
        (
            "length",
            f"{len(arms):,} points, {duration_in_words(span)}, from {orbits.t0:.10g} to {orbits.t0 + span:.10g} s",
        ),
        ("sampling", f"every {orbits.dt:g} s"),
        ("links", f"{arms.min():,.0f} to {arms.max():,.0f} km"),
        ("to use it", f"pci-jax infer FILE --orbits {name} --band LOW HIGH --out DIR"),
    ]


def _record_rows(record: Record, name: str) -> Rows:
    fields, duration = record.fields, record.size * record.dt
    limit = fields.get("max_frequency")
    band = f"up to {limit:.3g} Hz" if limit else f"not stated; the Nyquist frequency is {0.5 / record.dt:g} Hz"
    factor, kept = plan_decimation(record.size, record.dt, None)
    if factor > 1:
        band += f"; decimation by {factor}, to fit in memory, keeps up to {kept:.3g} Hz"
    rows = [
        *record.facts.items(),
        ("length", f"{record.size:,} samples, {duration_in_words(duration)}, from t = {fields.get('t0', 0.0):.12g} s"),
        ("sampling", f"every {record.dt:g} s ({1 / record.dt:g} Hz)"),
        ("usable band", band),
        ("warm-up", f"{fields['warm_up']} samples" if fields.get("warm_up") else "none"),
        *_losses(record),
        ("pseudoranges", _pseudoranges(record)),
        ("clocks", _clocks(record)),
        ("corrections", _corrections(record)),
        *(("note", note) for note in fields.get("notes", ())),
    ]
    if record.unfit:
        return [*rows, ("no fit", record.unfit)]
    rows.append(("for the delays", f"pci-jax range {name} --out DIR"))
    orbits = "" if fields.get("orbits") is not None else " --orbits ORBIT_FILE"
    return [*rows, ("for a binary too", f"pci-jax infer {name}{orbits} --band LOW HIGH --out DIR")]


def duration_in_words(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    units = ((YEAR, "years"), (_DAY, "days"), (3600.0, "hours"))
    length, unit = next((pair for pair in units if seconds >= 2 * pair[0]), (1.0, "s"))
    return f"{seconds / length:.4g} {unit}"


def _losses(record: Record) -> Rows:
    """What is missing: on all links at once, on single links, and among the series that go with them."""
    first = record.fields.get("warm_up", 0)
    stride = max(_STRETCH, -(-(record.size - first) // _STRETCHES))
    finder = FillFinder(record)
    stretches = (finder.read(start, min(start + _STRETCH, record.size)) for start in range(first, record.size, stride))
    absent = np.vstack([np.isnan(stretch) for stretch in stretches])
    edges = np.cumsum([WIDTHS[name] for name in record.tables])[:-1]
    tables = dict(zip(record.tables, np.hsplit(absent, edges), strict=True))
    links = tables["links"] | tables.get("delayed", False)
    gaps = links.all(axis=1)
    count = np.count_nonzero(np.diff(gaps.astype(int), prepend=0) == 1)
    found = f"{count}, with {gaps.sum():,} samples ({gaps.mean():.2%})" if count else "none"
    scanned = "" if stride == _STRETCH else f" in the {len(gaps) / record.size:.1%} that was scanned"
    lost = [
        f"{link} is missing" + ("" if own.all() else f" in {(own & ~gaps).mean():.2%} of the samples")
        for link, own in zip(LINKS, links.T, strict=True)
        if (own & ~gaps).any()
    ]
    if links.sum(axis=1).min() > 6 - FEWEST_LINKS:
        lost.append(f"no fit is possible, as that takes {FEWEST_LINKS} links at once")

    sides = {"pseudorange": np.isnan(record.fields.get("pseudoranges", np.zeros((1, 6))))}
    if "sidebands" in tables:
        sides["sideband"] = tables["sidebands"][:, :6] | tables["sidebands"][:, 6:]
    if "angular_rates" in tables:
        sides["angle φ"], sides["angle η"] = np.hsplit(tables["angular_rates"], 2)
    dead = [f"{name} {LINKS[k]}" for name, table in sides.items() for k in np.flatnonzero(table.all(axis=0))]
    return [
        ("links", "; ".join(lost) + scanned if lost else "all six"),
        *[("also missing", ", ".join(dead))] * bool(dead),
        ("gaps", found + scanned + "; some were filled in by another tool" * finder.found),
    ]


def _clocks(record: Record) -> str:
    if (clocks := record.fields.get("clocks")) is None:
        return "one for all spacecraft, unless the pseudoranges show otherwise"
    kind = "one on each spacecraft" if clocks.drifting else "each spacecraft's proper time"
    count = 0 if clocks.correlations is None else len(clocks.correlations)
    lacks = ", with noise but no sidebands to remove it" if clocks.noisy and "sidebands" not in record.tables else ""
    return f"{kind}{lacks}; {count or 'no'} time correlations"


def _corrections(record: Record) -> str:
    period, clocks = record.fields.get("pseudorange_period", 0.0), record.fields.get("clocks")
    steps = {
        f"resolve the pseudoranges' ambiguity of {period * SPEED_OF_LIGHT / 1e3:g} km": period,
        "synchronise the clocks": clocks,
        "tie them to TCB": clocks and clocks.correlations is not None,
        "remove clock noise with the sidebands": "sidebands" in record.tables,
        "fit 24 tilt-to-length couplings": "angular_rates" in record.tables,
        "fit the ranging biases": "pseudoranges" in record.fields,
    }
    made = [step for step, needed in steps.items() if needed]
    return f"a fit will {', '.join(made)}" if made else "none"


def _pseudoranges(record: Record) -> str:
    ranges = record.fields.get("pseudoranges")
    if ranges is None:
        return "none; fits start from the orbits or from nominal arms"
    ranges = ranges[:, ~np.isnan(ranges).all(axis=0)]
    ranges = ranges[~np.isnan(ranges).any(axis=1)]
    if len(ranges) < 16:
        return f"{len(ranges)} complete points"
    parts = np.array_split(ranges, 8)
    change = np.ptp([part.mean(axis=0) for part in parts], axis=0)
    # Second differences measure the noise whatever the trend.
    error = np.diff(ranges, 2, axis=0).std(axis=0) / np.sqrt(6 * len(parts[-1]))
    span = f"{ranges.min():.4f} to {ranges.max():.4f} s"
    if (change <= 8 * error + 1e-12).all():
        return f"{span}, constant within their noise"
    return f"{span}, flexing by up to {np.ptp(ranges, axis=0).max() * SPEED_OF_LIGHT:,.0f} m"
