import base64
import html
import json
import math
import os
import re
import shutil
import subprocess
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

from pci_jax.errors import InputError
from pci_jax.report.html import write_report
from pci_jax.report.page import page as page_text
from pci_jax.report.table import terminal_table
from pci_jax.simulation.paper import PAPER_TRUTH
from tests import fits
from tests.report.synthetic import BINARY, synthetic_fit

ALWAYS = {"report.html", "corner.png", "spectra.png", "traces.png"}
NOTE = 'link <b>12</b> & "21" of </li></ul><img src=a.png> are noisy, σ > 1'
FILE = "runs/<i>year</i> & $2$.h5"
PROBE = """<script>addEventListener("load", () => { document.body.textContent = JSON.stringify({
  title: document.title,
  widths: [...document.images].map(image => image.naturalWidth),
  fetched: performance.getEntriesByType("resource").map(entry => entry.name),
  verdicts: [...document.querySelectorAll("#verdict strong")].map(node => node.innerText),
  verdictInView: document.querySelector("#verdict").getBoundingClientRect().bottom < innerHeight,
  scrollsSideways: document.documentElement.scrollWidth > innerWidth,
  sections: [...document.querySelectorAll("h2")].map(node => node.innerText),
  warnings: [...document.querySelectorAll("#warnings li")].map(node => node.innerText),
  provenance: [...document.querySelectorAll("#provenance td")].map(node => node.innerText),
})})</script>"""


def names(paths):
    return {path.name for path in paths}


def verdicts(directory):
    return re.findall("<strong>(.*?)</strong>", (directory / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def full_report(tmp_path_factory):
    directory = tmp_path_factory.mktemp("report") / "new"
    fit = synthetic_fit(BINARY, flexing=True, warnings=[NOTE], found=True, verdict={"converged": False})
    provenance = {"options": {"file": FILE, "orbits": "caf\udce9.h5"}}
    settings = dict(matplotlib.rcParams.items())
    written = write_report(directory, fit, provenance=provenance, truth={"12": 8.3, "f0": 6.22e-3})
    assert dict(matplotlib.rcParams.items()) == settings
    return directory, written


def test_the_page_holds_every_plot_and_nothing_else_is_left(full_report):
    directory, written = full_report
    assert names(written) == names(directory.iterdir()) == ALWAYS | {"sky.png", "delays.png"}
    embedded = re.findall('src="data:image/png;base64,(.*?)"', (directory / "report.html").read_text(encoding="utf-8"))
    assert set(map(base64.b64decode, embedded)) == {path.read_bytes() for path in directory.glob("*.png")}


@pytest.mark.parametrize("window", ["1280,800", "500,800"])
def test_chromium_shows_the_page_on_its_own(full_report, tmp_path, window):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    page = tmp_path / "report.html"
    page.write_bytes((full_report[0] / "report.html").read_bytes().replace(b"</body>", PROBE.encode() + b"</body>"))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags = [*flags.split(), "disable-sync", "dump-dom", f"window-size={window}", f"user-data-dir={tmp_path}/profile"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    command = [browser, *(f"--{flag}" for flag in flags), page.as_uri()]
    document = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(\{.*\})\s*</body>", document, re.DOTALL)[1]))

    assert seen["verdicts"] == ["✗ Not converged", "✓ Laser noise is gone", "✓ Source found"]
    assert seen["verdictInView"] and not seen["scrollsSideways"]
    assert seen["sections"][:3] == ["Warnings", "Estimates", "Diagnostics"] and seen["sections"][-1] == "Provenance"
    assert len(seen["widths"]) == 5 and min(seen["widths"]) > 500 and seen["fetched"] == []
    assert seen["warnings"] == [NOTE] and FILE in seen["provenance"]
    assert seen["title"] == f"pci-jax report: {FILE}"


def test_a_failed_fit_without_a_source_still_gets_its_report(tmp_path):
    diagnostics = {"max_rhat": math.nan, "min_ess_bulk": math.nan, "residual_to_floor": math.inf}
    verdict = {"converged": False, "laser_noise_removed": False}
    fit = synthetic_fit(found=False, diagnostics=diagnostics | {"compression_error": None}, verdict=verdict)
    fit.draws["delays"][..., 0] = 8.3
    fit.draws["delays"][..., 1] = np.nan
    fit.draws["delays"][0, :, 2] = np.nan
    fit.draws["psi_real"][:] = np.nan
    fit.summary["delays"]["12"] |= {"sd": 0.0, "rhat": math.nan, "ess_bulk": math.nan}
    assert names(write_report(tmp_path, fit, truth=PAPER_TRUTH)) == ALWAYS
    assert verdicts(tmp_path) == ["✗ Not converged", "✗ Laser noise may be left in", "✗ No source found"]


def test_the_verdict_quotes_the_ratio_that_decides_it():
    fit = synthetic_fit(diagnostics={"residual_to_floor": 12.8, "median_block_to_floor": 5.1})
    text = page_text(fit.summary, [], {}, {})
    assert re.search("Laser noise is gone</strong>[^<]* 5.1 times", text)
    assert "1 to 500 mHz (300 bins) of a record of 22.22 hours" in text


def test_a_custom_signals_names_are_neither_markup_nor_mathematics(tmp_path):
    name = r"$\nosuch$<b>"
    assert names(write_report(tmp_path, synthetic_fit({name: (-3e20, 1e12)}), truth={name: -3e20})) == ALWAYS
    assert html.escape(name) in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert verdicts(tmp_path) == ["✓ Converged", "✓ Laser noise is gone"]


def test_one_file_in_the_way_stops_all_of_them(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match=r"report\.html already exists"):
        write_report(tmp_path, synthetic_fit())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert names(write_report(tmp_path, synthetic_fit(), overwrite=True)) == ALWAYS
    assert verdicts(tmp_path)


@pytest.mark.long
@pytest.mark.slow
def test_the_report_of_a_real_fit(tmp_path):
    assert names(write_report(tmp_path, fits.binary_fit(), truth=PAPER_TRUTH)) == ALWAYS | {"sky.png", "binary.png"}
    assert verdicts(tmp_path) == ["✓ Converged", "✓ Laser noise is gone", "✓ Source found"]
    # The true polarisation lies on another branch than the draws.
    errors = re.findall(r"<td>([-+]\d+\.\d)</td></tr>", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert len(errors) == 20 and max(abs(float(error)) for error in errors) < 4


@pytest.mark.parametrize(
    ("links", "trips", "streams"), [(("12", "31", "13", "32", "21"), (), 2), ((), ("12", "13"), 1)]
)
def test_only_what_the_links_measure_is_shown(tmp_path, links, trips, streams):
    fit = synthetic_fit(flexing=True)
    entry = fit.summary["delays"]["12"]
    fit.summary["delays"] = dict.fromkeys(links, entry)
    fit.summary["round_trips"] = dict.fromkeys(trips, entry | {"mean": 16.6})
    fit.summary["data"]["link_shares"] = {"12": 1.0, "23": 0.0, "32": 0.4}
    fit.draws["psi_real"][..., streams:, :] = 0
    fit = replace(fit, spectra=fit.spectra._replace(streams=streams))
    truth = dict.fromkeys(("12", "21", "23"), 8.3)
    written = [path.name for path in write_report(tmp_path, fit, truth=truth)]
    assert ("delays.png" in written) == bool(links) and "corner.png" in written
    for text in ((tmp_path / "report.html").read_text("utf-8"), terminal_table(fit.summary, truth)):
        assert "length 23" not in text and "link 23 has none, link 32 has 40.0%" in text
        assert ("round trip 12+21" in text, "length 12" in text) == (bool(trips), bool(links))
