"""The glitches as a block: the ranging subtracts their best fits, and the sampler moves their pulses around those.

A pulse is linear in small changes of its amplitude, time and shape, so all pulses together have a Gaussian conditional. The
residual's rows hold all that another block can change. What a pulse has outside them meets only the data, and acts as a prior.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from pci_jax.blocks.parts import Finder, Findings, Part, Retime, Stepped
from pci_jax.blocks.scene import Scene
from pci_jax.linalg.pytree import pytree
from pci_jax.noise.model import State
from pci_jax.posterior.compression import Reduction
from pci_jax.posterior.movers import Mover, Projected, RowNoise, spanned
from pci_jax.samplers.convergence import describe
from pci_jax.samplers.progress import Draws
from pci_jax.terms.glitches import BUMP, STEP, SWING, GlitchTerm

_MOST_ENTRIES = 4e7
"""Bins times coefficients, at 48 bytes each. The faintest glitches beyond that are only subtracted."""
_WIDER = 10.0
"""Than a term's prior, which would narrow the error of a time that can trade against a width."""
_FORMS = {STEP: "step", BUMP: "bump", SWING: "swing"}
_CLEANED = (
    "The file's glitches were subtracted when it was cleaned, so they are listed but not sampled. Fit the raw record to carry "
    "their errors into the sources."
)
_log = logging.getLogger(__name__)


@pytree
class GlitchMover(Mover):
    """Its state is whitened by the pulses' Fisher matrix, so a draw of one coordinate after the other is almost independent."""

    span: Complex[Array | np.ndarray, "some vectors"]
    templates: Complex[Array | np.ndarray, "vectors 3 coefficients"]
    precision: Float[Array | np.ndarray, "coefficients coefficients"]
    pull: Float[Array | np.ndarray, " coefficients"]
    """With `precision`, the prior and what lies outside the rows: the gradient of their log-density at the best fit."""
    root: Float[Array | np.ndarray, "coefficients coefficients"]
    """From the state to the coefficients of the pulses' terms."""
    places: Float[Array | np.ndarray, "2 pulses"]
    """Their times, and a small part of the errors of those."""

    @property
    def frame(self) -> np.ndarray:
        return np.asarray(self.places)

    def initial(self) -> State:
        return {"offsets": jnp.zeros(len(self.pull))}

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        return {"offsets": 2 * rng.normal(size=(chains, len(self.pull)))}

    def rows(self, state: State) -> Array:
        return spanned(self.span, jnp.asarray(self.templates) @ state["offsets"])

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        old, templates = state["offsets"], jnp.asarray(self.templates)
        seen = Projected.of(residual, jnp.arange(len(self.span)), self.span, templates @ old, noise)
        white = seen.whitened(templates).reshape(-1, len(old))
        precision = self.precision + 2 * (white.conj().T @ white).real
        pull, luck = self.pull + 2 * (white.conj().T @ seen.data.ravel()).real, jax.random.normal(key, old.shape)

        def one(k: Array, offsets: Array) -> Array:
            return offsets.at[k].add(
                (pull[k] - precision[k] @ offsets) / precision[k, k] + luck[k] / precision[k, k] ** 0.5
            )

        new = jax.lax.fori_loop(0, len(old), one, old)
        return {"offsets": new}, residual.at[: len(self.span)].add(self.rows({"offsets": old - new}))

    def parameters(self, state: State) -> dict[str, Array]:
        return {"coefficients": self.root @ state["offsets"]}


@dataclass(frozen=True, eq=False, kw_only=True)
class Pulses(Stepped):
    """The record lacks their best fits already, so their `streams` are zero."""

    glitches: dict[int, tuple[GlitchTerm, ...]]
    """By their number in the summary's list."""
    rest: Scene | None = None
    """Without any block's best fit."""
    whitener: np.ndarray | None = None

    def mapped(self, scene: Scene, whitener: np.ndarray) -> "Pulses":
        return replace(self, rest=scene, whitener=whitener)

    def mover(self, reduction: Reduction) -> GlitchMover:
        assert self.rest is not None and self.whitener is not None
        _log.info("mapping %d glitches", len(self.glitches))
        terms, narrow = [term for own in self.glitches.values() for term in own], len(reduction.kept)
        widths = _WIDER * np.concatenate([term.prior_sd for term in terms])
        # The data come last, so that one product gives the Fisher matrix and the gradient.
        vectors = np.empty((narrow, len(widths) + 1, 3), complex)
        for k, links in enumerate(self._links(terms)):
            vectors[:, k] = self.rest.streams(links * widths[k])[:narrow]
        vectors[:, -1] = self.rest.point.streams[:narrow]
        inside = reduction.placed(vectors.reshape(narrow, -1))
        assert inside is not None
        inside = inside.reshape(len(inside), *vectors.shape[1:])
        whole = _products(vectors, self.whitener) + np.eye(len(widths) + 1)
        outside, root = whole - _products(inside, self.whitener), np.linalg.inv(np.linalg.cholesky(whole[:-1, :-1])).T
        span, templates = scipy.linalg.qr(
            inside[:, :-1].reshape(len(inside), 3 * len(widths)), mode="economic", overwrite_a=True
        )
        templates = templates.reshape(len(templates), len(widths), 3).transpose(0, 2, 1) @ root
        places = np.array([(term.pulse.time, term.prior_sd[1] / 100) for term in terms]).T
        factor = root.T @ outside[:-1, :-1] @ root, root.T @ outside[:-1, -1]
        return jax.device_put(GlitchMover(span, templates, *factor, widths[:, None] * root, places))  # type: ignore[no-any-return]

    def exact_mover(self, mover: GlitchMover) -> GlitchMover:
        return self.mover(Reduction.of(np.ones(self.scene.point.band.narrow, bool), []))

    def exact_streams(self, mover: GlitchMover, state: Draws) -> None:
        return None

    def findings(self, draws: Draws, retime: Retime) -> Findings:
        entries, times, amplitudes, first = list(self.scene.estimate.findings["glitches"]), [], [], 0
        for number, terms in self.glitches.items():
            loudest, (gain, shift) = terms[0].pulse, np.moveaxis(draws["coefficients"][..., first : first + 2], -1, 0)
            times.append(entries[number]["time"] + shift)
            amplitudes.append(loudest.amplitude * (1 + gain))
            own = {
                "form": _FORMS[loudest.derivative],
                "time": describe(times[-1]),
                "amplitude": describe(amplitudes[-1]),
            }
            entries[number] = entries[number] | {"pulse": own}
            first += sum(len(term.prior_sd) for term in terms)
        named = {"glitch_time": np.stack(times, -1), "glitch_amplitude": np.stack(amplitudes, -1)}
        return Findings(
            draws=named,
            units={"glitch_time": "s"},
            dimensions=dict.fromkeys(named, ("glitch",)),
            labels={"glitch": list(self.glitches)},
            summary={"glitches": entries},
            estimates=[entries[number]["pulse"][name] for number in self.glitches for name in ("time", "amplitude")],
        )

    def _links(self, terms: list[GlitchTerm]) -> Iterator[np.ndarray]:
        frequencies = np.asarray(self.scene.point.band.links.frequencies)
        return (column for term in terms for column in np.moveaxis(term.columns(frequencies), -1, 0))


class Glitches(Finder):
    """A block for `prepare_fit`: the amplitudes, times and shapes of the glitches move with the sources, and have draws.

    Without it, a fit integrates out the loudest glitches, and only subtracts the others.
    """

    name, needs_orbits, moves_glitches = "glitches", False, True

    def find(self, scene: Scene, last: Any) -> Part:
        estimate, room, chosen = scene.estimate, _MOST_ENTRIES / scene.point.band.narrow, {}
        for number in sorted(range(len(estimate.pulses)), key=lambda k: -estimate.findings["glitches"][k]["snr"]):
            room -= sum(len(term.prior_sd) for term in estimate.pulses[number])
            if estimate.pulses[number] and room >= 0:
                chosen[number] = estimate.pulses[number]
        if chosen:
            return Pulses(scene=scene, name=self.name, glitches=dict(sorted(chosen.items())))
        cleaned = estimate.record.ranged is not None and bool(estimate.findings.get("glitches"))
        return Part(scene=scene, caveats=(_CLEANED,) * cleaned)


def _products(
    vectors: Complex[np.ndarray, "rows vectors 3"], whitener: np.ndarray
) -> Float[np.ndarray, "vectors vectors"]:
    """The noise-weighted inner products, a few rows at a time."""
    whitened = (
        (whitener @ part.mT).reshape(-1, part.shape[1]) for part in np.array_split(vectors, 1 + len(vectors) // 4096)
    )
    return 2 * np.sum([(white.conj().T @ white).real for white in whitened], 0)  # type: ignore[no-any-return]
