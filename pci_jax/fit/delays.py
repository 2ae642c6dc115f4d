"""The first step of every fit: the best delays under a user's `Model`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pci_jax.blocks.caveats import told
from pci_jax.fit.missing_links import link_warnings
from pci_jax.fit.orbits import orbit_caveats
from pci_jax.glitches.survey import remove_glitches
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.model import Model
from pci_jax.projection.tdi import BASES
from pci_jax.ranging.estimate import DelayEstimate, Refine, Refit, fit_delays
from pci_jax.ranging.unsteady import CHANGING
from pci_jax.streams.layout import Layout


def model_delays(
    measurement: Measurement,
    layout: Layout,
    whole_band: bool,
    orbits: Orbits | None,
    model: Model,
    around: Callable[[DelayEstimate, DelayEstimate, Refit], DelayEstimate] | None = None,
    *,
    for_source: bool = False,
    glitch_terms: bool = True,
) -> DelayEstimate:
    """`fit_delays` with the model's basis, covariance, edges and linear terms, and without the record's glitches.

    `around` gets the estimates without and with the glitches, and may improve the first. The result is compared with the
    orbits: wrong ones are refused if they are `for_source`, and else warned of. Without `glitch_terms` the errors of the
    glitches are not integrated out, which leaves them to a block.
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

    def refine(raw: DelayEstimate, with_terms: Refit) -> DelayEstimate:
        refit: Refit = with_terms if glitch_terms else lambda record, _: with_terms(record, ())
        if (ranged := raw.record.ranged) is not None and ranged.findings is not None:
            cleaned = replace(raw, findings=ranged.findings)
        else:
            cleaned = remove_glitches(raw, refit, survey=survey) if model.glitches else raw
        return cleaned if around is None else around(cleaned, raw, refit)

    told(measurement.notes)
    estimate = fit(measurement, layout, whole_band, refine=refine)
    doubts = *link_warnings(estimate, measurement), *orbit_caveats(measurement, orbits, estimate, for_source)
    # A source can pass for a change of the noise, so that is told once the sources are out.
    told(caveat for caveat in estimate.caveats + doubts if layout.narrow is None or not caveat.startswith(CHANGING))
    return replace(estimate, caveats=estimate.caveats + doubts)
