"""Measurement files of lisainstrument, from release 1.0 on."""

import json
import re
from typing import Any

import h5py
import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.beatnotes import reduce_beatnotes
from pci_jax.instrument.links import LINKS, SPEED_OF_LIGHT
from pci_jax.instrument.measurement import FEWEST_LINKS, check_not_upcast, checked_number
from pci_jax.instrument.noise import NoiseLevels
from pci_jax.io.formats.lisainstrument_clocks import read_clocks
from pci_jax.io.formats.lisainstrument_series import (
    absent_benches,
    bench_series,
    read_angular_rates,
    read_beatnotes,
    read_sidebands,
)
from pci_jax.io.formats.lisainstrument_settings import (
    caveats,
    default_filter,
    has_tilts,
    levels,
    noise_levels,
    spoiled_ends,
    usable_band,
)
from pci_jax.io.hdf5 import attribute
from pci_jax.io.pseudoranges import thin_pseudoranges
from pci_jax.io.record import Record, check_size

# The science, test-mass and reference interferometers, as releases 2, 1.1 and 1.0 call them.
_NAMES = (("sci", "tmi", "ref"), ("isi", "tmi", "rfi"), ("isc", "tm", "ref"))
_FLUCTUATIONS = ("debug/{}_carrier_fluctuations", "{}_carrier_fluctuations")
_TOTALS = "{}_carriers"
_NEWEST = (2, 3)
_NUMBER = r"(?:np\.\w+\()?([-+]?\d[\d.]*(?:e[-+]?\d+)?)"


def is_simulator_file(file: h5py.File) -> bool:
    """Whether the file has lisainstrument's settings or the names of its datasets."""
    return "metadata_json" in file.attrs or "physics_upsampling" in file.attrs or _names(file) is not None


def open_simulator(file: h5py.File, *, totals: bool = False) -> Record:
    """The record in the file: from its beatnote fluctuations, or from the total beatnotes if asked or if need be."""
    names = _names(file)
    if names is None:
        raise InputError(
            "the file has no science interferometer (sci_carriers, isi_carriers or their fluctuations); "
            "export it again from lisainstrument with the carriers of all three interferometers"
        )
    settings = _settings(file, names)
    size, dt, t0 = settings["size"], settings["dt"], settings["t0"]
    check_size(size)
    candidates = [_TOTALS] if totals else [*_FLUCTUATIONS, _TOTALS]
    # Of layouts that are all incomplete, the fullest one gives the most useful refusal.
    pattern = max(candidates, key=lambda pattern: sum(pattern.format(name) in file for name in names))
    lacks = _lacks(file, [pattern.format(name) for name in names])
    beatnotes = [bench_series(file, pattern.format(name), size) for name in names]
    for name, series in zip(names, beatnotes, strict=True):
        check_not_upcast(pattern.format(name), series(max(size - 256, 0), size))
    ranges = bench_series(file, "mprs", size) if "mprs" in file else None

    version = str(attribute(file, "version", "unknown"))
    release = tuple(map(int, re.findall(r"\d+", version)[:3])) or ((2, 3) if names[0] == "sci" else (1, 9))
    # These releases subtract the gravitational wave from the beatnote. The sign of a noise does not matter.
    scale = (-1 if (1, 0, 3) <= release < (2, 0) else 1) / settings["central_freq"]

    notes = caveats(settings) + lacks
    if release[:2] > _NEWEST:
        notes.append(f"The file is from lisainstrument {version}, whose conventions have not been checked.")
    if "aafilter_coeffs" not in settings and (ranges is None or not (np.abs(ranges(0, 1)) >= 1e-6).any()):
        # Unlike raw pseudoranges, filtered ones start from zero.
        settings["aafilter_coeffs"] = default_filter(settings["physics_upsampling"] / dt)
        notes.append("The file does not record its anti-aliasing filter, so lisainstrument's default is assumed.")
    noise = noise_levels(settings)
    # A lock holds its beatnote to the plan, without fluctuations.
    locked = settings.get("lock_config") != "six" and (pattern != _TOTALS or not levels(settings, "fplan").all())
    may_vanish = locked or noise is None
    if noise is None:
        noise = NoiseLevels()
        notes.append("The simulation has no secondary noise, so the floor is that of the default noise levels.")
    taps = len(settings.get("aafilter_coeffs") or [1.0])
    warm_up, tail = spoiled_ends(settings, taps) if release < (2, 0) else (0, 0)
    if warm_up + tail >= size:
        raise InputError(f"the simulator's filters spoil {warm_up + tail} samples of the {size}; simulate for longer")

    clocks = read_clocks(file, settings)
    if clocks is not None and clocks.drifting and clocks.proper_epoch is not None:
        notes.append(
            "The wave file had no proper times, so the simulator took its TCB for them, and so does a fit. A source's "
            f"phase and time then rest on the two having been equal at {clocks.proper_epoch:.12g} s."
        )
    offsets = read_beatnotes(file, names, settings, warm_up, scale) if clocks is not None and clocks.noisy else None
    others = {
        "sidebands": None if offsets is None else read_sidebands(file, names, pattern, settings),
        "angular_rates": read_angular_rates(file, names[0], size, np.sign(scale)),
    }
    readers = {name: reader for name, reader in others.items() if reader is not None}
    if "angular_rates" not in readers and has_tilts(settings):
        notes.append(
            "The file lacks the benches' angles (DWS), so tilt-to-length noise stays in and widens the error bars."
        )

    def read(start: int, stop: int) -> np.ndarray:
        carriers = [series(start, stop) for series in beatnotes]
        values = np.hstack([*carriers, *(reader(start, stop) for reader in readers.values())])
        values[max(size - tail - start, 0) :] = np.nan
        return values

    def reduce(carriers: np.ndarray) -> np.ndarray:
        return np.hstack(reduce_beatnotes(*np.hsplit(carriers, 3))) * scale

    limit, doubts = usable_band(settings, noise)
    notes += doubts
    fields: dict[str, Any] = {
        "t0": t0,
        "time_lag": (taps - 1) / 2 * dt / settings["physics_upsampling"],
        "warm_up": warm_up,
        "noise": noise,
        "clocks": clocks,
        "beatnotes": offsets if "sidebands" in readers else None,
        "max_frequency": limit,
    }
    if ranges is not None:
        period = (settings.get("prn_ambiguity") or 0.0) / SPEED_OF_LIGHT
        fields |= thin_pseudoranges(ranges, size - tail, dt, t0, warm_up, period)
    facts = {
        "format": f"lisainstrument {version}",
        "series": ("total beatnotes" if pattern == _TOTALS else "beatnote fluctuations") + " of six lasers",
        "locking": _locking(settings),
        "waves": "injected" if settings.get("gw_file") else "no wave file named",
    }
    tables = ("links", "delayed", *readers)
    trends = tuple(name for name in tables if name != "angular_rates" and pattern == _TOTALS)
    return Record(size, dt, read, fields | {"notes": tuple(notes)}, facts, trends, tables, reduce, may_vanish)


def _lacks(file: h5py.File, groups: list[str]) -> list[str]:
    """A sentence on links that are lost to an absent local interferometer, if any. Raises if too few are left."""
    absent = [absent_benches(file, group) for group in groups]
    names = ", ".join(
        name
        for group, links in zip(groups, absent, strict=True)
        for name in ([group] if len(links) == 6 else [f"{group}/{link}" for link in links])
    )
    parts = reduce_beatnotes(*(np.where(np.isin(LINKS, links), np.nan, 0.0) for links in absent))
    lost = [link for link, value in zip(LINKS, np.add(*parts), strict=True) if np.isnan(value)]
    if 6 - len(lost) < FEWEST_LINKS:
        raise InputError(
            f"the file lacks {names}, which leaves {6 - len(lost)} links, but {FEWEST_LINKS} are needed to cancel three "
            "lasers; a link takes its science carrier and the test-mass and reference carriers at both its ends, so "
            "export the file again with them"
        )
    return (
        [] if lost == absent[0] else [f"The file lacks {names}, without which links {', '.join(lost)} cannot be used."]
    )


def _names(file: h5py.File) -> tuple[str, str, str] | None:
    patterns = (*_FLUCTUATIONS, _TOTALS)
    return next((names for names in _NAMES if any(each.format(names[0]) in file for each in patterns)), None)


def _settings(file: h5py.File, names: tuple[str, str, str]) -> dict[str, Any]:
    """The run's settings under their newest names."""
    if "metadata_json" in file.attrs:
        try:
            settings = dict(json.loads(attribute(file, "metadata_json")))
        except (TypeError, ValueError):
            raise InputError("the attribute metadata_json is damaged; copy or write the file again") from None
    else:
        settings = {name: _parse(attribute(file, name)) for name in file.attrs}
    for own, newest in zip(names, _NAMES[0], strict=True):
        settings[f"oms_{newest}_carrier_asds"] = settings.get(f"oms_{own}_carrier_asds")
    if missing := [name for name in ("size", "dt", "t0", "central_freq") if settings.get(name) is None]:
        raise InputError(
            f"the file lacks lisainstrument's settings ({', '.join(missing)}), which it writes last; let the "
            "simulation finish, or if the datasets were copied, copy the file's attributes too"
        )
    # A setting that was blanked is one that the file does not state.
    stated = {name: value for name, value in settings.items() if value is not None or name == "aafilter_coeffs"}
    settings = {"physics_upsampling": 1, "interpolation_order": None} | stated
    for name, unit in (("t0", "seconds"), ("dt", "seconds"), ("central_freq", "Hz")):
        settings[name] = checked_number(name, settings[name], unit, positive=name != "t0")
    for name in ("size", "physics_upsampling"):
        settings[name] = int(checked_number(name, settings[name], "samples", positive=True))
    return settings


def _parse(value: Any) -> Any:
    """An attribute of release 1, which stores what is not a number or an array as its Python repr."""
    if not isinstance(value, str):
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if value.startswith("{"):
        return {key: float(number) for key, number in re.findall(rf"'(\d\d?)': {_NUMBER}", value)}
    if re.match(rf"\[{_NUMBER}", value):
        return [float(number) for number in re.findall(_NUMBER, value)]
    return None if value == "None" else value


def _locking(settings: dict[str, Any]) -> str:
    name = settings.get("lock_config")
    if name is None or name == "six":
        return "six free lasers, or a custom scheme" if name is None else "six free lasers"
    return "-".join(name) if isinstance(name, list) else str(name)
