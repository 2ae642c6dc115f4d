"""The first step of every fit: the best delays under a user's `Model`."""

from collections.abc import Callable
from functools import partial

from pci_jax.glitches.survey import remove_glitches
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.model import Model
from pci_jax.projection.tdi import BASES
from pci_jax.ranging.estimate import DelayEstimate, Refine, fit_delays
from pci_jax.streams.layout import Layout


def model_delays(
    measurement: Measurement,
    layout: Layout,
    whole_band: bool,
    orbits: Orbits | None,
    model: Model,
    around: Callable[[Refine | None], Refine] | None = None,
) -> DelayEstimate:
    """`fit_delays` with the model's basis, covariance, edges and linear terms, and without the record's glitches.

    `around` turns the glitches' removal, if the model has any, into a step that does more.
    """
    basis = model.basis if callable(model.basis) else BASES[model.basis]
    layout = layout._replace(
        basis=basis,
        diagonal=model.covariance == "diagonal",
        taper=model.taper,
        may_widen=model.widen and model.covariance != "regression" and model.taper is None,
    )
    fit = partial(fit_delays, orbits=orbits, blind=model.blind, order=model.delay_order, terms=model.terms)

    def survey(record: Measurement, refine: Refine) -> DelayEstimate:
        return fit(record, Layout(), True, refine=refine)

    refine = partial(remove_glitches, survey=survey) if model.glitches else None
    return fit(measurement, layout, whole_band, refine=refine if around is None else around(refine))
