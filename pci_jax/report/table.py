"""A fit's estimates as rows of text, for the terminal and the report."""

import math
import re
from collections.abc import Mapping
from typing import Any

from pci_jax.fit.result import UNITS
from pci_jax.fit.verdict import BACKGROUND_HINT
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.report.merger import merger_rows, mode_rows
from pci_jax.report.quantities import round_trip, with_round_trips

HEADER = ("parameter", "estimate", "σ", "unit", "R-hat", "ESS")
_SHOWN = 100
_STATES = {"Converged": True, "Not converged": False}
_NOISE_UNITS = {"readout": (1e12, "pm/√Hz"), "test_mass": (1e15, "fm/s²/√Hz"), "arm_test_mass": (1e15, "fm/s²/√Hz")}


def estimate_rows(
    summary: Mapping[str, Any], truth: Mapping[str, float] | None = None, units: Mapping[str, str] = UNITS
) -> list[tuple[str, ...]]:
    """A header, then a row per parameter. `truth` has links ("12") and source parameters as keys, in SI units."""
    rows = [HEADER + (("truth", "error/σ") if truth else ())]
    entries = [
        (name.replace("_", " "), name, entry, 1.0, units.get(re.sub(r"\[.*|(?<=^merger)_\d+", "", name), ""))
        for name, entry in _parameters(summary).items()
    ]
    entries += [(f"delay {link}", link, entry, 1.0, "s") for link, entry in summary["delays"].items()]
    entries += [(f"length {link}", link, entry, SPEED_OF_LIGHT, "m") for link, entry in summary["delays"].items()]
    for link, entry in summary.get("round_trips", {}).items():
        entries.append((round_trip(link), round_trip(link), entry, SPEED_OF_LIGHT, "m"))
    truth = with_round_trips(truth or {})
    for label, name, entry, factor, unit in entries:
        mean, sd, row = entry["mean"] * factor, entry["sd"] * factor, _row(label, entry, factor, unit)
        if truth:
            known = truth[name] * factor if name in truth else None
            row += (
                ("", "") if known is None else (_to_precision(known, sd), f"{(mean - known) / (sd or math.nan):+.1f}")
            )
        rows.append(row)
    return rows


def instrument_rows(summary: Mapping[str, Any], with_truth: bool = False) -> list[tuple[str, ...]]:
    """Further rows for `estimate_rows`: any ranging biases, light times, tilts' couplings and levels of the noise."""
    groups = [("ranging bias", summary.get("ranging_biases", {}), SPEED_OF_LIGHT, "m")]
    groups += [("light time", summary.get("light_times", {}), 1.0, "s")]
    groups += [(kind.replace("_", " "), entries, 1e3, "mm/rad") for kind, entries in summary.get("ttl", {}).items()]
    for kind, (factor, unit) in _NOISE_UNITS.items():
        groups.append((kind.replace("_", " "), summary.get("noise", {}).get(kind, {}), factor, unit))
    return [
        _row(f"{name} {link}", entry, factor, unit) + ("", "") * with_truth
        for name, entries, factor, unit in groups
        for link, entry in entries.items()
    ]


def catalogue_rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A header, then a row for each of a catalogue's loudest binaries, with its means and standard deviations."""
    faintest = min(sorted(source["snr"] for source in summary["sources"] if "name" not in source)[-_SHOWN:], default=0)
    columns = {
        "f0": "f0 [Hz]",
        "fdot": "fdot [Hz/s]",
        "ecliptic_latitude": "latitude",
        "ecliptic_longitude": "longitude",
    }
    return [("binary", *columns.values(), "SNR", "probability", "flags")] + [
        (
            str(number),
            *(_with_error(source[name]) for name in columns),
            f"{source['snr']:.1f}",
            f"{source['probability']:.3f}",
            ", ".join(
                ["blended"] * source.get("blended", False) + ["not converged"] * (not source.get("converged", True))
            ),
        )
        for number, source in enumerate(summary["sources"])
        if "name" not in source and source["snr"] >= faintest
    ]


def shortened(summary: Mapping[str, Any]) -> str:
    """A sentence if `catalogue_rows` leaves any binaries out."""
    count = sum("name" not in source for source in summary.get("sources", ()))
    return f"The table has the {_SHOWN} loudest of {count:,} binaries. All are in catalogue.csv." * (count > _SHOWN)


def blocks_sentence(summary: Mapping[str, Any]) -> str:
    """Which blocks have converged, for a fit that has several."""
    blocks = summary.get("converged_blocks", {})
    lists = ((label, [name for name, own in blocks.items() if own is state]) for label, state in _STATES.items())
    return " ".join(f"{label}: {', '.join(names)}." for label, names in lists if names)


def known_rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A header, then a row for each known binary. One that is too faint has a limit in place of its estimates."""
    return [("known binary", "f0 [Hz]", "amplitude", "inclination", "fdot [Hz/s]", "SNR")] + [
        (
            source["name"] if source["name"].isprintable() else ascii(source["name"]),
            f"{source['f0']['mean']:.9g}",
            _with_error(source["amplitude"]) if source["detected"] else f"< {source['upper_limit']:.2g} at 95%",
            *(_with_error(source[name]) if source["detected"] else "" for name in ("inclination", "fdot")),
            f"{source['snr']:.1f}",
        )
        for source in summary["sources"]
        if "name" in source
    ]


def _with_error(entry: Mapping[str, float]) -> str:
    return (
        f"{_to_precision(entry['mean'], entry['sd'])} ± {entry['sd']:.2g}"
        if entry["sd"]
        else f"{entry['mean']:g}, fixed"
    )


def terminal_table(
    summary: Mapping[str, Any], truth: Mapping[str, float] | None = None, units: Mapping[str, str] = UNITS
) -> str:
    """The estimates in aligned columns, and a line of diagnostics."""
    lines = _aligned(estimate_rows(summary, truth, units) + instrument_rows(summary, bool(truth)), (0, 3))
    for rows in (known_rows(summary), catalogue_rows(summary)) if summary.get("sources") else ():
        lines = [*_aligned(rows, ()), "", *lines] if rows[1:] else lines
    for rows in filter(None, (merger_rows(summary), mode_rows(summary))):
        lines += ["", *_aligned(rows, ())]
    found = summary["diagnostics"]
    source = f"source SNR {summary['search']['snr']:.1f}, " if "search" in summary and "source" in summary else ""
    last = (
        f"{source}largest R-hat {found['max_rhat']:#.4g}, smallest ESS {found['min_ess_bulk']:.0f}, "
        f"{found['divergences']} divergences, residual/floor {found['residual_to_floor']:.3g}"
    )
    if (outside := found.get("outside_band_to_floor")) is not None:
        last += f", outside the band {outside:.3g}"
    if summary.get("glitches"):
        last += f", {len(summary['glitches'])} glitches taken out"
    shares = link_shares(summary)
    return "\n".join(
        [
            *lines,
            "",
            *filter(None, [shortened(summary), background_sentence(summary), blocks_sentence(summary), last, shares]),
        ]
    )


def background_sentence(summary: Mapping[str, Any]) -> str:
    """What a fit says of a background, if it had one."""
    if (found := summary.get("background")) is None:
        return ""
    factor, prior = found["log_bayes_factor"], found["prior"]
    answers = "No background found", "The data hint at a background", "The data hold a background"
    answer = answers[(factor > BACKGROUND_HINT) + (factor > 5)]
    flat = " for a slope of 0" * ("slope" in prior)
    return (
        f"{answer}: ln B = {factor:.1f}, and Ω < {found['upper_limit']:.2g} at 95%{flat}. These rest on the prior of the "
        f"instrument's spectra, with σ = {prior['shape_sd']['common']:.2g} in common and {prior['shape_sd']['own']:.2g} each."
    )


def link_shares(summary: Mapping[str, Any]) -> str:
    """A sentence on the links that have less of the record than the others, if any do."""
    shares = summary.get("data", {}).get("link_shares", {})
    parts = [
        f"link {link} has {share:.1%}" if share else f"link {link} has none"
        for link, share in shares.items()
        if share < 1
    ]
    return f"Of the record, {', '.join(parts)}." if parts else ""


def _parameters(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The estimates of the source, listed mergers, users' blocks and the noise's components, named like their draws."""
    mergers = summary.get("mergers", ())
    groups = [("merger" + f"_{k}" * (len(mergers) > 1), merger) for k, merger in enumerate(mergers)]
    groups += summary.get("blocks", {}).items()
    groups += [
        *((name, summary.get(name, {})) for name in ("background", "foreground")),
        *summary.get("components", {}).items(),
    ]
    named = {
        f"{group}_{name}": entry
        for group, own in groups
        for name, entry in own.items()
        if isinstance(entry, Mapping) and "rhat" in entry and name != "time_to_merger"
    }
    return dict(summary.get("source", {})) | named


def _aligned(rows: list[tuple[str, ...]], left: tuple[int, ...]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if k in left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]


def _row(label: str, entry: Mapping[str, float], factor: float, unit: str) -> tuple[str, ...]:
    mean, sd = entry["mean"] * factor, entry["sd"] * factor
    return (
        label,
        _to_precision(mean, sd),
        f"{sd:#.2g}".rstrip("."),
        unit,
        f"{entry['rhat']:.3f}",
        f"{entry['ess_bulk']:.0f}",
    )


def _to_precision(value: float, sd: float) -> str:
    """The value, down to the second digit of its standard deviation."""
    if not (value and sd > 0 and math.isfinite(value + sd)):
        return f"{value:g}"
    size, last = math.floor(math.log10(abs(value))), math.floor(math.log10(sd)) - 1
    return f"{value:.{max(-last, 0)}f}" if size >= -4 else f"{value:.{max(size - last, 0)}e}"
