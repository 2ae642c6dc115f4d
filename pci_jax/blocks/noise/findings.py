"""The draws of the noise's components in physical terms, their spectra, and how well they describe the data."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from pci_jax.blocks.noise.background import background_findings
from pci_jax.blocks.noise.block import NoiseSum
from pci_jax.blocks.noise.instrument import KINDS, QUOTED_AT, level_powers, unit_spectra
from pci_jax.blocks.noise.laplace import covariance_at
from pci_jax.blocks.noise.likelihood import NoiseLikelihood, matrices_of
from pci_jax.blocks.noise.posterior import NoisePosterior
from pci_jax.blocks.noise.sky import FOREGROUND_BAND, Background, Foreground, confusion_psd
from pci_jax.blocks.parts import Findings, Group
from pci_jax.compilation.quick_jit import quick_jit
from pci_jax.instrument.links import LINKS, REVERSE, SPEED_OF_LIGHT
from pci_jax.samplers.convergence import describe

ARMS = LINKS[:3]
UNITS = {"readout": "m/√Hz", "test_mass": "m/s²/√Hz", "arm_test_mass": "m/s²/√Hz"}
QUANTILES = (0.025, 0.5, 0.975)
_SPECTRA = 400
"""Draws from which the spectra's quantiles come."""
_ALIKE = 0.6
"""The correlation from which two quantities count as hard to tell apart."""
_FEWEST_BINS = 30


def noise_findings(found: NoiseSum, posterior: NoisePosterior, positions: np.ndarray) -> Findings:
    """From the sampler's positions, with the axes (chain, draw) in front."""
    shape, flat = positions.shape[:2], positions.reshape(-1, positions.shape[-1])
    vectors, values, powers = jax.device_get(quick_jit(_physical)(posterior, np.array(found.band), flat))
    findings = _instrument(found, powers.reshape(*shape, *powers.shape[1:]))
    for k, (component, own) in enumerate(zip(found.components, values, strict=True)):
        free = found.likelihood.parameters[k].names if k else ()
        draws = {name: own[name].reshape(*shape, *own[name].shape[1:]) for name in free}
        estimates = {name: describe(value) for name, value in draws.items() if value.ndim == 2}
        key = {Background: "background", Foreground: "foreground"}.get(type(component))
        entry = estimates | (background_findings(found, k, vectors) if key == "background" else {})
        findings += Findings(
            draws={f"{component.name}_{name}": value for name, value in draws.items()},
            summary={key: entry} if key else {"components": {component.name: entry}} if k else {},
            estimates=list(estimates.values()),
        )
    some = vectors[np.linspace(0, len(vectors) - 1, min(_SPECTRA, len(vectors))).astype(int)]
    findings += _spectra(found, some)
    return findings + Findings(summary={"noise": {"alike": alike(findings.draws)}})


def misfit_p(found: NoiseSum) -> float:
    """The chance of cells that stray as far from the best fit as these do, or further."""
    likelihood = found.likelihood
    whiteners = np.linalg.inv(np.linalg.cholesky(matrices_of(covariance_at(likelihood, found.best.vector))))
    counts = np.asarray(likelihood.counts)
    white = (whiteners @ matrices_of(np.asarray(likelihood.scatter)) @ whiteners.conj().mT)[counts > _FEWEST_BINS]
    streams = np.array([len(found.cells[members.argmax()].links) - 3 for members in found.seasons.members])
    freedom = np.sum((counts > _FEWEST_BINS) * streams[:, None] ** 2)
    counts = counts[counts > _FEWEST_BINS]
    ratios = np.linalg.eigvalsh(white / counts[:, None, None]).clip(1e-300)
    # Bartlett's correction, and each parameter takes up as much as the data and not its prior fix it.
    statistic = 2 * np.sum((counts - 1) * np.sum(ratios - 1 - np.log(ratios), 1))
    freedom -= len(found.best.vector) - np.trace(np.linalg.inv(found.best.precision))
    return float(scipy.special.chdtrc(freedom, statistic)) if freedom > 1 else 1.0


def alike(draws: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """The pairs of quantities that the data can trade for each other, the closest first."""
    names, correlations = correlation_matrix(draws)
    close = np.argwhere(np.triu(np.abs(correlations) > _ALIKE, 1)).tolist()
    pairs = sorted(close, key=lambda pair: -abs(correlations[*pair]))
    return [{"pair": [names[a], names[b]], "correlation": float(correlations[a, b])} for a, b in pairs]


def correlation_matrix(draws: dict[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """Of the twelve levels and all scalar parameters among the findings' draws, by their ranks."""
    columns = {f"{kind} {link}": draws[f"noise_{kind}"][..., k] for kind in KINDS for k, link in enumerate(LINKS)}
    columns |= {name: value for name, value in draws.items() if value.ndim == 2}
    ranks = np.array([value.ravel().argsort().argsort() for value in columns.values()])
    return [name.replace("_", " ") for name in columns], np.corrcoef(ranks)


def _physical(posterior: NoisePosterior, band: Array, positions: Array) -> Any:
    """For each draw: the likelihood's vector, each component's parameters, and the (epochs, kinds, 6) squared levels."""
    likelihood = posterior.likelihood

    def one(position: Array) -> Any:
        vector = posterior.vector(position)[0]
        values = [
            own.values(vector[place]) for own, place in zip(likelihood.parameters, likelihood.places, strict=True)
        ]
        powers = level_powers(values[0], jnp.asarray(QUOTED_AT), band)
        return vector, [{}, *values[1:]], jnp.stack([powers[:, k, :, k] for k in range(len(KINDS))], 1)

    return jax.lax.map(one, positions, batch_size=50)


def quoted_levels(powers: np.ndarray) -> dict[str, np.ndarray]:
    """The levels that a summary gives, from their (..., kinds, 6) squares."""
    readout, test_mass = np.moveaxis(powers, -2, 0)
    arms = (test_mass + test_mass[..., REVERSE])[..., :3] / 2
    return dict(zip(UNITS, map(np.sqrt, (readout, test_mass, arms)), strict=True))


def _instrument(found: NoiseSum, powers: np.ndarray) -> Findings:
    """A noise that reaches no link with data keeps its prior, and is left out of the summary."""
    epochs = found.seasons.epochs @ found.seasons.members
    entries: list[dict[str, Any]] = []
    for epoch in range(powers.shape[2]):
        cells = [cell for cell, own in zip(found.cells, epochs, strict=True) if own == epoch]
        used = np.isin(range(6), [link for cell in cells for link in cell.links])
        seen = used, used | used[list(REVERSE)] & found.shared, used | used[list(REVERSE)]
        entry: dict[str, Any] = {
            kind: {link: describe(values[..., k]) for k, link in enumerate(LINKS[: values.shape[-1]]) if known[k]}
            for (kind, values), known in zip(quoted_levels(powers[:, :, epoch]).items(), seen, strict=True)
        }
        entries.append(entry | {"spans": _joined(sorted((cell.start, cell.stop) for cell in cells))})
    draws = {f"noise_{kind}": values for kind, values in quoted_levels(powers[:, :, 0]).items()}
    held = {name: float(getattr(found.stated, name)) for name in ("test_mass_readout", "reference_readout", "backlink")}
    model = {
        "other_epochs": entries[1:],
        "held": held,
        "shape_sd": found.shape_sd._asdict(),
        "shared_test_masses": found.shared,
    }
    return Findings(
        draws=draws,
        units=dict(zip(draws, UNITS.values(), strict=True)),
        dimensions=dict(zip(draws, [("link",), ("link",), ("arm",)], strict=True)),
        labels={"arm": list(ARMS)},
        summary={"noise": entries[0] | model},
        estimates=[estimate for entry in entries for kind in UNITS for estimate in entry[kind].values()],
    )


def _joined(spans: Sequence[tuple[float, float]]) -> list[list[float]]:
    joined: list[list[float]] = []
    for start, stop in spans:
        if joined and start <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], float(stop))
        else:
            joined.append([float(start), float(stop)])
    return joined


def _spectra(found: NoiseSum, vectors: np.ndarray) -> Findings:
    """Quantiles of each noise's own spectrum, and of each other component's power over the instrument's."""
    likelihood = found.likelihood
    frequencies, counts = np.asarray(likelihood.frequencies), np.asarray(likelihood.counts) + 1e-9
    powers, gains = jax.device_get(quick_jit(_gains)(likelihood, np.array(found.band), vectors))
    # From fractional frequency to a displacement, and to an acceleration.
    rate = 2 * np.pi * frequencies
    shapes = (
        unit_spectra(frequencies, found.stated._replace(step=0.0)) * (SPEED_OF_LIGHT * np.array([1 / rate, rate])) ** 2
    )
    axes = "quantile", "frequency"
    variables: dict[str, Any] = {
        kind: (
            (*axes, "arm" if kind.startswith("arm") else "link"),
            np.quantile(values, QUANTILES, 0),
            {"units": UNITS[kind]},
        )
        for kind, values in quoted_levels(np.moveaxis(powers * shapes[:, None], -1, 1)).items()
    }
    summary = {}
    instrument = np.sum(gains[0].mean(0)[:, None] * likelihood.patterns(0), 0) + np.asarray(likelihood.fixed)
    precision = np.linalg.inv(matrices_of(instrument))

    def over_floor(planes: np.ndarray) -> tuple[tuple[str], np.ndarray, dict[str, str]]:
        return ("frequency",), np.einsum("tfss,tf->f", matrices_of(planes), counts / counts.sum(0)).real / 3, {}

    variables["instrument_over_floor"] = over_floor(instrument)
    for k, (component, own) in enumerate(zip(found.components[1:], gains[1:], strict=True), 1):
        variables[f"{component.name}_over_floor"] = over_floor(np.sum(own.mean(0)[:, None] * likelihood.patterns(k), 0))
        # Two of the three streams see a wave.
        units = (
            np.einsum("tfsu,ktfus,tf->kf", precision, matrices_of(likelihood.patterns(k)), counts / counts.sum(0)).real
            / 2
        )
        ratios = np.quantile(np.sum(own[:, :, 0] * units, 1), QUANTILES, 0)
        variables[f"{component.name}_over_instrument"] = (axes, ratios, {})
        if isinstance(component, Background):
            variables["background_omega"] = (axes, np.quantile(own[:, 0, 0], QUANTILES, 0), {})
        if isinstance(component, Foreground):
            strain = np.quantile(own[:, 0, 0], QUANTILES, 0) * confusion_psd(frequencies)
            variables["foreground_strain_psd"] = (axes, strain, {"units": "1/Hz"})
            inside = frequencies < FOREGROUND_BAND[1]
            summary["foreground"] = {
                "frequencies": frequencies[inside].tolist(),
                "over_instrument": ratios[1, inside].tolist(),
            }
    coordinates = {"quantile": list(QUANTILES), "frequency": frequencies, "link": list(LINKS), "arm": list(ARMS)}
    return Findings(summary=summary, groups={"noise_spectra": Group(variables, coordinates, {})})


def _gains(likelihood: NoiseLikelihood, band: Array, vectors: Array) -> Any:
    def one(vector: Array) -> Any:
        parameters = likelihood.parameters[0].values(vector[likelihood.places[0]])
        gains = [likelihood.gains(k, vector[place]) for k, place in enumerate(likelihood.places)]
        return level_powers(parameters, likelihood.frequencies, band)[0], gains

    return jax.lax.map(one, vectors)
