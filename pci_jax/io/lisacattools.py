"""A fit's binaries in the layout of GBMCMC's catalogues, which lisacattools opens."""

import importlib.util
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pci_jax.errors import InputError
from pci_jax.fit.result import FORMAT_VERSION, Fit
from pci_jax.fit.stored import Results
from pci_jax.io.atomic import atomic_path
from pci_jax.sources.binary import Binary

_CATALOGUE, _CHAINS = "catalogue.h5", "catalogue_chains.h5"
_HEADINGS = {
    "f0": "Frequency",
    "fdot": "Frequency Derivative",
    "ecliptic_latitude": "Ecliptic Latitude",
    "ecliptic_longitude": "Ecliptic Longitude",
    "amplitude": "Amplitude",
    "inclination": "Inclination",
    "polarisation": "Polarization",
    "phase": "Initial Phase",
}


def write_lisacattools(directory: str | Path, fit: Fit | Results, *, overwrite: bool = False) -> list[Path]:
    """Write a fit's binaries and their draws for `lisacattools`, and return the two files. It needs the extra `catalogues`.

    Args:
        directory: Where to write. lisacattools takes every .h5 file there for a catalogue.
        fit: What `sample` or `read_results` returned.
        overwrite: Replace files that exist, which are otherwise refused.
    """
    if importlib.util.find_spec("tables") is None:
        raise InputError('catalogues for lisacattools are written by PyTables; pip install ".[catalogues]" in a clone')
    import pandas

    summary, draws = fit.summary, fit.draws
    sources = summary.get("sources") or [summary["source"] | summary.get("search", {})] * ("source" in summary)
    if not (sources and set(Binary._fields) <= sources[0].keys() & draws.keys()):
        raise InputError("the fit holds no binary, so there is no catalogue to write")
    chains, rows = {}, []
    for k, source in enumerate(sources):
        name = f"LDC{round(source['f0']['mean'] * 1e10):010d}"
        name += f"_{k}" * (name in chains)
        chains[name] = pandas.DataFrame(
            _columns([draws[key].reshape(-1, len(sources))[:, k] for key in Binary._fields])
        ).dropna()
        best = source.get("best") or _central(chains[name])
        facts = {
            "SNR": source.get("snr", np.nan),
            "evidence": source.get("probability", 1.0),
            "Name": source.get("name", name),
        }
        rows.append(_columns([best[key] for key in Binary._fields]) | facts | {"parent": "", "chain file": _CHAINS})
    about = {"Observation Time": [summary["data"]["duration"]], "parent": [""], "format_version": [FORMAT_VERSION]}
    tables = {"metadata": pandas.DataFrame(about, ["pci-jax"]), "detections": pandas.DataFrame(rows, list(chains))}
    paths = [Path(directory) / name for name in (_CATALOGUE, _CHAINS)]
    with atomic_path(paths[0], overwrite=overwrite) as catalogue, atomic_path(paths[1], overwrite=overwrite) as samples:
        for path, frames in (
            (catalogue, tables),
            (samples, {f"{name}_chain": frame for name, frame in chains.items()}),
        ):
            with warnings.catch_warnings(), pandas.HDFStore(path, "w") as store:
                # pandas pickles a table's own attributes, of which new releases of PyTables warn.
                warnings.filterwarnings("ignore", "serializing objects with pickle")
                for key, frame in frames.items():
                    # The default format pickles text, which the old pandas that lisacattools pins cannot read.
                    store.put(key, frame, format="table", index=False, track_times=False)
                    # That pandas also needs this attribute, which new ones leave out.
                    store.get_node(key)._v_attrs.pandas_version = "0.15.2"
    return paths


def _columns(values: list[Any]) -> dict[str, Any]:
    binary = Binary(*values)._replace(ecliptic_longitude=values[3] % (2 * np.pi))
    cosines = {"coslat": np.sin(binary.ecliptic_latitude), "cosinc": np.cos(binary.inclination)}
    return dict(zip(_HEADINGS.values(), binary, strict=True)) | cosines


def _central(chain: Any) -> dict[str, float]:
    """The draw of the median frequency. Means of angles with several modes would describe no signal."""
    draw = chain.iloc[chain["Frequency"].argsort().iloc[len(chain) // 2]]
    return {key: draw[heading] for key, heading in _HEADINGS.items()}
