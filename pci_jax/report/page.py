"""The text of report.html. Every string that reaches it is escaped, whoever wrote it."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

from pci_jax._version import __version__
from pci_jax.fit.result import FORMAT_VERSION, UNITS
from pci_jax.fit.verdict import COMPRESSION_TOLERANCE, MAX_RHAT, MIN_ESS
from pci_jax.io.describe import duration_in_words
from pci_jax.ranging.estimate import LASER_FREE
from pci_jax.report.glitches import glitch_rows
from pci_jax.report.merger import merger_rows, mode_rows
from pci_jax.report.noise import epoch_rows
from pci_jax.report.table import (
    background_sentence,
    blocks_sentence,
    catalogue_rows,
    estimate_rows,
    instrument_rows,
    known_rows,
    link_shares,
    shortened,
)

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 70rem; margin: auto;
  padding: 0 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc }
#verdict { display: flex; flex-wrap: wrap; gap: .8rem }
#verdict div { flex: 1 1 15rem; padding: .7rem 1rem; border-left: .4rem solid }
#verdict strong { display: block; font-size: 1.2rem }
#verdict .yes { background: #e3f4ee; border-color: #009e73 }
#verdict .no { background: #fbe9df; border-color: #d55e00 }
#warnings li { background: #fdf3dc; padding: .4rem .7rem; margin: .3rem 0 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: left; vertical-align: top }
tr:nth-child(even) { background: #f4f4f4 }
td:first-child { white-space: nowrap }
#estimates :is(th, td), #catalogue :is(th, td) { white-space: nowrap }
#estimates :is(th, td):not(:first-child, :nth-child(4)) { text-align: right }
figure { margin: 0 }
img { max-width: 100% }
"""
_DIAGNOSTICS = {
    "max_rhat": ("largest R-hat", "#.4g", f"below {MAX_RHAT}"),
    "min_ess_bulk": ("smallest bulk ESS", ".0f", f"above {MIN_ESS}"),
    "divergences": ("divergences", "g", "0"),
    "residual_to_floor": ("residual power over the nominal floor", ".3g", "near 1"),
    "median_block_to_floor": ("the same in the median subband", ".3g", f"below {LASER_FREE:g}"),
    "outside_band_to_floor": ("the same outside the source's band, where further sources may lie", ".3g", ""),
    "whiteness_p": ("p-value of a white residual", ".2g", "not tiny"),
    "gaussianity_p": ("p-value of a Gaussian residual", ".2g", "not tiny"),
    "likelihood": ("likelihood sampled", "", ""),
    "compression_error": ("error of the compressed likelihood [nat]", ".2g", f"below {COMPRESSION_TOLERANCE}"),
}


class Picture(NamedTuple):
    """A plot, and what the page says of it."""

    title: str
    caption: str
    png: bytes


def page(
    summary: Mapping[str, Any],
    pictures: Iterable[Picture],
    provenance: Mapping[str, Any],
    truth: Mapping[str, float],
    units: Mapping[str, str] = UNITS,
    opening: Picture | None = None,
) -> str:
    """One HTML document that needs no other file, no script and no network. An `opening` comes before the tables."""
    messages = "".join(f"<li>{escape(message)}</li>" for message in summary["warnings"])
    diagnostics = [
        (label, format(value, style), expected)
        for name, (label, style, expected) in _DIAGNOSTICS.items()
        if (value := summary["diagnostics"].get(name)) is not None
    ]
    record = _flattened({"version": __version__, **provenance})
    options = provenance.get("options")
    subject = f": {options['file']}" if isinstance(options, Mapping) and "file" in options else ""
    epoch = " A binary's f0, fdot and phase hold at the first sample." if "f0" in summary.get("source", {}) else ""
    if len(summary["delays"]) < 6:
        epoch += " Only what the links measure is shown. A round trip is the sum of an arm's two lengths."
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="format-version" content="{FORMAT_VERSION}">
<title>pci-jax report{escape(subject)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>pci-jax report{escape(subject)}</h1>
<section id="verdict">{"".join(_verdicts(summary))}</section>
{"" if opening is None else _figure(opening)}
<p id="data">{_data(summary["data"])}{_corrections(summary)} {escape(link_shares(summary))}</p>
<section id="warnings"><h2>Warnings</h2>{f"<ul>{messages}</ul>" if messages else "<p>None.</p>"}</section>
<section id="estimates"><h2>Estimates</h2>
<p>Posterior means and standard deviations. Link ij is received on spacecraft i from j. Delays hold at the middle of the
record, and a length is a delay times c.{epoch}</p>
{_table(estimate_rows(summary, truth, units) + instrument_rows(summary, bool(truth)))}</section>
{_noise(summary)}{_mergers(summary)}{_catalogue(summary)}{_modes(summary)}{_glitches(summary)}
<section id="diagnostics"><h2>Diagnostics</h2>
<p>The residual is what the laser noise and any fitted signal leave. The nominal floor is the power that the record's
readout and test-mass noise should give it. The noise is estimated in subbands of neighbouring frequencies.</p>
{_table([("check", "found", "expected"), *diagnostics])}</section>
{"".join(map(_figure, pictures))}
<section id="provenance"><h2>Provenance</h2>{_table([("item", "value"), *record])}</section>
</body>
</html>
"""


def _verdicts(summary: Mapping[str, Any]) -> Iterator[str]:
    found, searches = summary["diagnostics"], [summary[key] for key in ("search", "merger_search") if key in summary]
    chains = f"R-hat {found['max_rhat']:#.4g}, ESS {found['min_ess_bulk']:.0f}, {found['divergences']} divergences"
    chains += f". {blocks}" if (blocks := blocks_sentence(summary)) else ""
    answers = {
        "converged": ("Converged", "Not converged", chains),
        "laser_noise_removed": (
            "Laser noise is gone",
            "Laser noise may be left in",
            f"across the band, the median residual is {found['median_block_to_floor']:.3g} times the nominal floor",
        ),
    }
    if searches:
        search = max(searches, key=lambda each: each["snr"])
        detail = f"SNR {search['snr']:.1f}, where noise alone reaches {search['threshold']:.1f}"
        count = len(summary.get("sources", ())) + len(summary.get("mergers", ()))
        answers["source_found"] = (f"{count} sources found" if count > 1 else "Source found", "No source found", detail)
    for name, (good, bad, detail) in answers.items():
        kind, answer = ("yes", f"✓ {good}") if summary["verdict"][name] else ("no", f"✗ {bad}")
        yield f'<div class="{kind}"><strong>{answer}</strong>{escape(detail)}</div>'


def _data(data: Mapping[str, Any]) -> str:
    low, high = data["band"]
    return (
        f"Fitted {low * 1e3:.6g} to {high * 1e3:.6g} mHz ({data['bins']:,} bins) of a record of "
        f"{duration_in_words(data['duration'])} with {'flexing' if data['flexing'] else 'constant'} arms. It starts at "
        f"time stamp {data['t0']:.12g} s, and its gaps and edges leave {data['usable_share']:.1%} of it."
    )


def _corrections(summary: Mapping[str, Any]) -> str:
    text = f" Corrections: {escape(', '.join(summary['corrections']))}." if summary.get("corrections") else ""
    if summary.get("pieces", 1) > 1:
        text += f" It was ranged in {summary['pieces']} pieces, and the bins and spectra are those of the middle one."
    if "light_times" in summary:
        text += " The delays are pseudoranges: a light time plus the difference of two clocks."
    return text


def _noise(summary: Mapping[str, Any]) -> str:
    if (noise := summary.get("noise")) is None:
        return ""
    held = ", ".join(f"{name.replace('_', ' ')} {1e12 * level:.3g}" for name, level in noise["held"].items())
    text = (
        f"<p>A readout's level is that at 20 mHz, and a test mass's that at 1 mHz. The data cannot tell the other optical "
        f"noises from the readouts, so those are held where the record states them: {held} pm/√Hz.</p>"
    )
    if "background" in summary:
        text += f"<p>{escape(background_sentence(summary))}</p>"
        text += _table([("prior", "is"), *_flattened(summary["background"]["prior"])])
    if noise["other_epochs"]:
        text += "<h3>The instrument changes</h3><p>The estimates above are those of the first of these epochs.</p>"
        text += _table(epoch_rows(noise))
    pairs = [(*entry["pair"], f"{entry['correlation']:+.2f}") for entry in noise["alike"]]
    text += "<h3>What the data cannot tell apart</h3>"
    text += _table([("this", "and this", "correlation"), *pairs]) if pairs else "<p>No two are closely correlated.</p>"
    return f'<section id="noise"><h2>Noise</h2>{text}</section>\n'


def _catalogue(summary: Mapping[str, Any]) -> str:
    if not summary.get("sources"):
        return ""
    text = "<p>f0 and fdot hold at the first sample, and angles are ecliptic radians.</p>"
    if (rows := known_rows(summary))[1:]:
        text += f"<p>A known binary whose SNR noise could give has a limit on its amplitude.</p>{_table(rows)}"
    if (rows := catalogue_rows(summary))[1:]:
        text += f"<p>The probability is that of being real. {shortened(summary)}</p>{_table(rows)}"
    return f'<section id="catalogue"><h2>Binaries</h2>{text}</section>\n'


def _mergers(summary: Mapping[str, Any]) -> str:
    rows = merger_rows(summary)
    return f'<section id="mergers"><h2>Mergers</h2>{_table(rows)}</section>\n' if rows else ""


def _modes(summary: Mapping[str, Any]) -> str:
    rows = mode_rows(summary)
    return f'<section id="modes"><h2>The weights of the modes on the sky</h2>{_table(rows)}</section>\n' if rows else ""


def _glitches(summary: Mapping[str, Any]) -> str:
    if not summary.get("glitches"):
        return ""
    return f'<section id="glitches"><h2>Glitches that were taken out</h2>{_table(glitch_rows(summary))}</section>\n'


def _flattened(entries: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in entries.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}: ")
        elif value is not None:
            yield f"{prefix}{name}", str(value)


def _table(rows: Sequence[Sequence[str]]) -> str:
    lines = (
        "".join(f"<td>{escape(cell)}</td>" if k else f"<th>{escape(cell)}</th>" for cell in row)
        for k, row in enumerate(rows)
    )
    return '<div class="table"><table>\n' + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"


def _figure(picture: Picture) -> str:
    title, source = escape(picture.title), "data:image/png;base64," + base64.b64encode(picture.png).decode()
    return (
        f"<section><h2>{title}</h2><figure><figcaption>{escape(picture.caption)}</figcaption>"
        f'<img alt="{title}" src="{source}"></figure></section>\n'
    )
