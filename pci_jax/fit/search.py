"""Range a record, and let each block search what the others leave, until none has a reason to search again."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pci_jax.blocks.caveats import told
from pci_jax.blocks.parts import Finder, Part, Smooth
from pci_jax.blocks.scene import Scene
from pci_jax.errors import InputError
from pci_jax.fit.conflicts import refuse_conflicts
from pci_jax.fit.delays import model_delays
from pci_jax.fit.orbits import source_orbits
from pci_jax.fit.problem import Problem, assembled
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.noise.changes import is_steady, revised_course
from pci_jax.noise.colour import flattened_course
from pci_jax.posterior.model import Model
from pci_jax.ranging.estimate import Refit
from pci_jax.ranging.result import DelayEstimate
from pci_jax.ranging.start import orbit_course
from pci_jax.ranging.unsteady import CHANGING, NOT_FOLLOWED
from pci_jax.samplers.chains import Checkpoint
from pci_jax.streams.layout import Layout, usable_band
from pci_jax.streams.levelling import NoiseCourse
from pci_jax.streams.linearised import Linearised

_MOST_ROUNDS = 4
_SETTLED = 3.0
"""SNR of the change of the other blocks' best fits below which a block need not search again."""
_UNSETTLED = (
    "The blocks' searches did not settle, so one may hold a part of another's signal. Give Binaries a narrower band, or a "
    "Signal a better start."
)
_log = logging.getLogger(__name__)


def searched(
    measurement: Measurement,
    finders: Sequence[Finder],
    band: tuple[float, float] | None,
    orbits: Orbits | None,
    model: Model,
    checkpoint: Checkpoint | None = None,
) -> Problem:
    """The compressed problem of all that the finders find. They keep their progress in the `checkpoint`."""
    finders = sorted(finders, key=lambda finder: finder.turn)
    models = _models(finders, model)
    refuse_conflicts(finders, model)
    needs_orbits = any(finder.needs_orbits for finder in finders)
    options = {"for_source": needs_orbits, "glitch_terms": not any(finder.moves_glitches for finder in finders)}
    assumed, caveats = source_orbits(measurement, orbits)
    caveats = told(caveats) if needs_orbits else ()
    layout = Layout(narrow=band or _default_band(measurement, finders, assumed)) if finders else Layout(wide=band)
    for finder in finders:
        finder.check(measurement, layout.narrow, models[finder.name])  # type: ignore[arg-type]

    def search(layout: Layout, earlier: Mapping[str, Part]) -> tuple[Scene, dict[str, Part], bool]:
        parts: dict[str, Part] = {}

        def scene_of(estimate: DelayEstimate) -> Scene:
            return Scene(estimate, measurement, assumed, band, models[""], len(finders) == 1, checkpoint)

        def around(cleaned: DelayEstimate, raw: DelayEstimate, refit: Refit) -> DelayEstimate:
            for finder in finders:
                own = replace(scene_of(cleaned), model=models[finder.name])
                cleaned, part = finder.while_ranging(own, raw, refit, earlier.get(finder.name))
                if part is not None:
                    parts[finder.name] = part
            return cleaned

        whole_band = model.whole_band if finders else band is None
        scene = scene_of(model_delays(measurement, layout, whole_band, orbits, model, around, **options))
        for finder in (finder for finder in finders if finder.name in earlier and finder.name not in parts):
            if (part := finder.carried(replace(scene, model=models[finder.name]), earlier[finder.name])) is not None:
                parts[finder.name] = part
        return scene, parts, _settle(scene, finders, models, parts)

    # NumPy's threads would only wait for each other on these small matrices, and stall XLA's.
    with threadpool_limits(1, "blas"):
        scene, parts, settled = search(layout, {})
        # Sources can hide a change of the noise, or pass for one, so their residual has the last word.
        course, residual = _residual_course(scene, parts)
        if parts and course is not None and is_steady(residual):
            course = None
        if any(finder.broad for finder in finders):
            course = flattened_course(residual, course)
        if course is not scene.point.course:
            _log.info("searching again, under the noise that the sources leave")
            scene, parts, settled = search(layout._replace(course=course, follow=False), parts)
            caveats += told([NOT_FOLLOWED] * (_residual_course(scene, parts)[0] is not course))
        told(caveat for caveat in scene.estimate.caveats if finders and caveat.startswith(CHANGING))
        caveats += told(
            [*(caveat for part in parts.values() for caveat in part.caveats), *[_UNSETTLED] * (not settled)]
        )
        return assembled(scene, [own for part in parts.values() for own in part.split()], caveats, orbits)


def _residual_course(scene: Scene, parts: Mapping[str, Part]) -> tuple[NoiseCourse | None, Linearised]:
    """The `revised_course` of what the parts leave, and that residual."""
    residual = scene.less(np.sum([part.streams for part in parts.values()], 0))
    return scene.point.course if residual is scene else revised_course(residual.point), residual.point


def _settle(scene: Scene, finders: Sequence[Finder], models: Mapping[str, Model], parts: dict[str, Part]) -> bool:
    """Search in turn, and update the `parts`. Returns whether they have come to rest."""

    def search(finder: Finder, tolerance: float) -> bool:
        others = [part.streams for name, part in parts.items() if name != finder.name]
        own, last = replace(scene, model=models[finder.name]).less(np.sum(others, 0)), parts.get(finder.name)
        if last is not None and 2**0.5 * np.linalg.norm(own.point.streams - last.scene.point.streams) <= tolerance:
            return False
        _log.debug("searching: %s", finder.name)
        parts[finder.name] = finder.find(own, last)
        return True

    settled = any(not sum(search(finder, _SETTLED) for finder in finders) for _ in range(_MOST_ROUNDS + 1))
    # The posterior is built on this part's own data, so those must be up to date.
    for finder in finders:
        if isinstance(parts[finder.name], Smooth):
            search(finder, 0.0)
    return settled


def _models(finders: Sequence[Finder], model: Model) -> dict[str, Model]:
    """The model with each finder's priors alone, by its name, and under "" with those of the delays."""
    known = ["delays", *(name for finder in finders for name in finder.parameters)]
    for priors, names in [(model.priors, known), *((finder.priors, finder.parameters) for finder in finders)]:
        if unknown := [name for name in priors if name not in names]:
            raise InputError(f"there is a prior for {', '.join(unknown)}, but the parameters are {', '.join(names)}")
    if len(finders) > 1 and (shared := [name for name in model.priors if known.count(name) > 1]):
        raise InputError(
            f"the model has a prior for {', '.join(shared)}, which several blocks have; give it to one of them, as priors=..."
        )

    def only(names: Sequence[str], own: Mapping[str, Any]) -> Model:
        return replace(model, priors={name: model.priors[name] for name in names if name in model.priors} | dict(own))

    return {"": only(["delays"], {})} | {finder.name: only(finder.parameters, finder.priors) for finder in finders}


def _default_band(measurement: Measurement, finders: Sequence[Finder], orbits: Orbits) -> tuple[float, float]:
    """All that is usable from 0.1 to 90 mHz, unless a lone block knows its band.

    Above, the streams' basis turns quickly. Below, test-mass noise hides all.
    """
    if len(finders) == 1 and (own := finders[0].own_band(measurement)) is not None:
        return own
    delays, trend = orbit_course(measurement, orbits)
    top = min(usable_band(measurement, delays[None], trend)[1], 0.09)
    return max(min(1e-4, top / 100), 8 / (len(measurement.links) * measurement.dt)), top
