"""`binary_links` against jaxgb, for HM Cnc over one year.

Both give the 128 bins around the source, and both are judged by the mismatch of the same bins with the DFT of
lisagwresponse's time series. For each accuracy, each code gets the fewest nodes that reach it.
"""

import importlib.util
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Compiled, Row, Skipped, best_seconds, compile_for, timed_row
from pci_jax.instrument.fourier import fourier_scale
from pci_jax.instrument.links import YEAR
from pci_jax.io.formats.lisaorbits import read_orbits
from pci_jax.sources.binary import HM_CNC
from pci_jax.sources.spectrum import binary_links, prepare_response

START, DT, BINS = 2e5, 60.0, 128
SIZE = round(YEAR / DT)


def _mismatch(one: np.ndarray, other: np.ndarray) -> float:
    return 1 - np.vdot(one, other).real / (np.linalg.norm(one) * np.linalg.norm(other))


def run() -> Iterator[Row]:
    if importlib.util.find_spec("jaxgb") is None:
        raise Skipped("jaxgb is not installed; it needs Python 3.12 or later and the extra `bench`")
    warnings.filterwarnings("ignore", "The following constants differ")
    import lisaorbits
    from astropy.coordinates import SkyCoord
    from jaxgb.jaxgb import JaxGB
    from lisagwresponse import GalacticBinary

    f0, fdot, latitude, longitude, amplitude, inclination, polarisation, phase = map(float, np.array(HM_CNC))
    sky, pole = SkyCoord([longitude, 0], [latitude, np.pi / 2], unit="rad", frame="barycentricmeanecliptic").icrs
    ra, dec, psi = sky.ra.rad, sky.dec.rad, polarisation + sky.position_angle(pole).rad
    bins = round(f0 * YEAR) - BINS // 2 + np.arange(BINS)
    model = lisaorbits.EqualArmlengthOrbits()
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "orbits.h5")
        model.write(path, t0=0.0, dt=5e4, size=round((YEAR + 2 * START) / 5e4))
        orbits = read_orbits(path)
        peer = GalacticBinary(amplitude, f0, fdot, phase, inclination, psi, START, ra=ra, dec=dec, orbits=path)
    truth = np.fft.rfft(peer.compute_gw_response(START + DT * np.arange(SIZE)), axis=0)[bins] * fourier_scale(SIZE, DT)

    def ours(nodes: int) -> Compiled:
        response = prepare_response(orbits, bins / YEAR, t0=START, dt=DT, size=SIZE, nodes=nodes)
        return compile_for(binary_links, response, HM_CNC)

    def theirs(nodes: int) -> Compiled:
        links = JaxGB(model, t_obs=YEAR, t0=START, n=nodes).get_link_responses
        middle = slice((nodes - BINS) // 2, (nodes + BINS) // 2)
        parameters = np.array([[f0, fdot, amplitude, ra, dec, psi, inclination, phase]])
        return compile_for(lambda source: links(source)[0, :, middle].T, parameters)

    def ladder(make: Callable[[int], Compiled], counts: list[int]) -> list[tuple[int, Compiled, float]]:
        built = [(nodes, make(nodes)) for nodes in counts]
        return [(nodes, each, _mismatch(np.asarray(each.call()), truth)) for nodes, each in built]

    ladders = ladder(ours, [48, 64, 96, 128]), ladder(theirs, [128 << k for k in range(6)])
    for goal in (1e-3, 1e-5):
        (nodes, compiled, error), (their_nodes, rival, their_error) = (
            next((step for step in steps if step[2] <= goal), steps[-1]) for steps in ladders
        )
        yield timed_row(
            f"binary_links, {BINS} bins, mismatch under {goal:.0e}",
            compiled,
            baseline="jaxgb",
            baseline_seconds=best_seconds(rival.call),
            target=1,
            note=f"{error:.0e} with {nodes} nodes; jaxgb {their_error:.0e} with {their_nodes}",
        )
