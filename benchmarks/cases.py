"""The data that the benchmarks of whole fits share."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np

import pci_jax
from benchmarks.baselines import eigh_log_likelihood, fastgb_links
from benchmarks.measure import Skipped
from pci_jax.instrument.orbits import interpolate

_DATA = Path(__file__).parent / ".data"


def _peers() -> ModuleType:
    try:
        import lisainstrument  # noqa: F401
        import pytdi  # noqa: F401
    except ImportError as error:
        raise Skipped(f"{error.name} is not installed") from error
    from tests import peers

    return peers


def flight_file(hours: int) -> Path:
    """A lisainstrument file at 4 Hz with locked lasers and real clocks. It is written once."""
    peers, folder = _peers(), _DATA / f"clocks-{hours}h"
    if not (folder / "done").exists():
        noises = (*peers.NOISES, "clock", "modulation", "moc-time-correlation")
        options = {"flexing": True, "proper_time": True, "filtered": True, "complete": True, "lock": "N1-12"}
        peers.simulate(folder, size=hours * 14_400, dt=0.25, noises=noises, seed=1, **options)
        (folder / "done").touch()
    return folder / "measurements.h5"


def instrument_file(hours: int, *, flexing: bool) -> tuple[Path, np.ndarray]:
    """A lisainstrument file at 4 Hz and its true mid-record delays. It is written once, in about two seconds an hour."""
    peers, folder = _peers(), _DATA / f"{'flexing' if flexing else 'constant'}-{hours}h"
    if not (folder / "delays.npy").exists():
        written = peers.simulate(
            folder, size=hours * 14_400, dt=0.25, flexing=flexing, filtered=True, complete=True, seed=1
        )
        np.save(folder / "delays.npy", written.delays)
    return folder / "measurements.h5", np.load(folder / "delays.npy")


def orbit_nodes(measurement: pci_jax.Measurement, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and light travel times as `fastgb_links` wants them."""
    orbits = measurement.orbits
    times = measurement.t0 + np.arange(nodes) * len(measurement.links) * measurement.dt / nodes
    return np.asarray(interpolate(orbits, orbits.positions, times)), np.asarray(
        interpolate(orbits, orbits.light_times, times)
    )


def paper_likelihood(problem: pci_jax.Problem) -> Callable[[], float]:
    """One evaluation of the paper's method on a problem's bins: a 128-node FastGB waveform, then `eigh` per bin."""
    measurement, band, delays = problem.measurement, problem.estimate.band, problem.estimate.delays
    duration = len(measurement.links) * measurement.dt
    frequencies, links = np.asarray(band.frequencies), np.asarray(band.links.direct)
    psd = np.einsum("fll->fl", pci_jax.link_psd(frequencies, delays, measurement.noise)).real.copy()
    arguments = (*orbit_nodes(measurement, 128), np.rint(frequencies * duration).astype(int), duration)
    return lambda: eigh_log_likelihood(delays, frequencies, links - fastgb_links(pci_jax.HM_CNC, *arguments), psd)
