"""The posterior of a background on one record, beside that of the `backgrounds` package, which needs Python 3.12.

Both fit twelve levels of known shapes and a power law, under the same priors. The peer takes its own X2, Y2 and Z2 at the
true delays, its own response and its own likelihood.
"""

import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import LogNormal, Normal

import pci_jax
from pci_jax.blocks.noise.sky import HUBBLE, PIVOT
from pci_jax.instrument.links import LINKS
from studies.runner import options, print_table

DURATION, DT, BAND, EPOCH = 30 * 86_400.0, 10.0, (3e-4, 2e-2), 200_000.0
NOISE = pci_jax.NoiseLevels(readout=7.9e-12, acceleration=0.0, test_mass=2.4e-15, acceleration_knees=(4e-4, 1e3, 0.0))
PRIORS = {"omega": (np.log(1e-11), np.log(100)), "slope": (0.0, 2.0)}


def peer_orbits(folder: Path) -> tuple[str, np.ndarray]:
    """A file of Keplerian orbits, and their light times at `EPOCH`."""
    import lisaorbits

    orbits, path = lisaorbits.KeplerianOrbits(), str(folder / "orbits.h5")
    orbits.write(path, t0=0.0, dt=20_000.0, size=21, mode="w")
    return path, orbits.compute_ltt(np.array([EPOCH]), np.array(LINKS, int))[0]


def peer_likelihood(record: pci_jax.Measurement, orbits: str, edges: np.ndarray, knots: int = 0) -> Any:
    """The peer's, of a periodic record. Each noise has a level, or else a spline. The last parameters are ln Ω and the slope."""
    import healpy
    from backgrounds import analysis, noise, signal, tdi

    every = np.fft.rfftfreq(len(record.links), record.dt)[1:]
    places = np.searchsorted(every, edges)
    counts = np.diff(places)

    def averaged(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, places)[:-1].T / counts).T

    frequencies = averaged(every)
    light_times = noise.AnalyticOMSNoiseModel(frequencies, EPOCH, orbits).ltt
    rows = tdi.compute_tdi_tf(every, light_times, EPOCH, use_lisagwresponse_convention=True)
    xyz = np.einsum("fsl,fl->fs", rows, np.asarray(pci_jax.to_fourier(record.links, record.dt))[1:])

    def one_noise(kind: Any, transfer: Any, bench: int) -> Any:
        def alone(*arguments: Any, **keywords: Any) -> np.ndarray:
            return transfer(*arguments, **keywords) * (np.arange(6) == bench)

        model = kind(frequencies, EPOCH, orbits, tdi_tf_func=alone)
        if not knots:
            return model
        shape = np.asarray(model.compute_ref_psd())
        return noise.SplineNoiseModel(
            frequencies, EPOCH, orbits, tdi_tf_func=alone, ref_psd_func=shape, n_coeffs=knots, fixed_knots=True
        )

    def strain(f: np.ndarray, theta: jax.Array) -> jax.Array:
        omega = jnp.exp(theta[0]) * (HUBBLE / signal.H0) ** 2
        return signal.sgwb_psd(f, spec_index=theta[1], freq0=PIVOT, omega_gw=omega, fmin=0.0)

    kinds = (noise.AnalyticOMSNoiseModel, tdi.compute_tdi_tf), (noise.AnalyticTMNoiseModel, tdi.compute_tdi_tf_tm)
    pixels = healpy.nside2npix(8)
    sky = signal.GeneralSignalModel(np.full(pixels, pixels**-0.5), frequencies, EPOCH, orbits, strain, 2)
    components = [*(one_noise(*kind, bench) for kind in kinds for bench in range(6)), sky]
    return analysis.TDICovarianceLikelihood(
        frequencies, averaged(xyz[:, :, None] * xyz[:, None].conj()), components, counts
    )


def record_of(duration: float, delays: np.ndarray) -> pci_jax.Measurement:
    """With Ω = 3e-11 and a slope of 2/3."""
    options = {
        "settings": pci_jax.Settings(periodic=True),
        "components": [pci_jax.Background(omega=3e-11, slope=2 / 3)],
    }
    return pci_jax.simulate(duration, DT, seed=0, delays=delays, noise=NOISE, **options)


def main() -> None:
    options(__doc__, None)
    with tempfile.TemporaryDirectory() as folder:
        orbits, delays = peer_orbits(Path(folder))
        record = record_of(DURATION, delays)
        # X2, Y2 and Z2 are steep in frequency, so the peer needs narrow cells.
        likelihood = peer_likelihood(record, orbits, np.geomspace(*BAND, 400))
    background = pci_jax.Background(omega=LogNormal(*PRIORS["omega"]), slope=Normal(*PRIORS["slope"]))
    ours = pci_jax.sample(pci_jax.prepare_noise(record, [background], BAND, shape_sd=0)).draws

    def model() -> None:
        arms = numpyro.sample("arms", Normal(np.zeros((2, 3)), np.log(3)))
        shares = jax.nn.sigmoid(2 * numpyro.sample("ratios", Normal(np.zeros((2, 3)), 1.0)))
        # The peer's order is 12, 23, 31, 13, 21, 32.
        powers = 2 * jnp.exp(2 * arms)[:, [0, 1, 2, 2, 0, 1]] * jnp.hstack([shares, 1 - shares[:, [2, 0, 1]]])
        sky = jnp.stack([numpyro.sample(name, Normal(*prior)) for name, prior in PRIORS.items()])
        numpyro.factor("data", likelihood.evaluate(jnp.append(jnp.log10(powers), sky)))

    nuts = numpyro.infer.NUTS(model, dense_mass=True, init_strategy=numpyro.infer.init_to_median(num_samples=200))
    chains = numpyro.infer.MCMC(nuts, num_warmup=500, num_samples=2000, progress_bar=False)
    chains.run(jax.random.key(0))
    theirs = chains.get_samples()
    fits = {
        "pci-jax": (ours["background_omega"], ours["background_slope"]),
        "backgrounds": (np.exp(theirs["omega"]), theirs["slope"]),
    }
    lines = [[name, *(f"{np.mean(own):.4g} ± {np.std(own):.3g}" for own in draws)] for name, draws in fits.items()]
    print_table(["Fit", "Ω", "Slope"], lines)


if __name__ == "__main__":
    main()
