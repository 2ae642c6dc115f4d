"""Set up the likelihood of any signal from a measurement."""

import warnings

from jaxtyping import ArrayLike

from pci_jax.errors import FitWarning, InputError
from pci_jax.fit.delays import model_delays
from pci_jax.fit.verdict import UNSETTLED
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.likelihood import TOLERANCE, Likelihood, too_loud
from pci_jax.posterior.model import Model
from pci_jax.posterior.preparation import band_likelihood, recentred, with_reference
from pci_jax.ranging.estimate import LASER_FREE, DelayEstimate
from pci_jax.streams.layout import Layout


def prepare_likelihood(
    measurement: Measurement,
    band: tuple[float, float],
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
    reference: ArrayLike | None = None,
) -> Likelihood:
    """The `Likelihood` of any signal in a band. Call it once, outside jit.

    It ranges the record, projects the lasers out of the data exactly, and measures what flexing arms and gaps do to a
    signal. It warns if the data hold a signal that is too loud or too wide for that fast form.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz.
        orbits: They give the delays a trend if pseudoranges do not, and tell the two directions of an arm apart.
        model: What to assume. Priors, `exact` and any covariance but "full" or "diagonal" are refused.
        reference: A (bins, 6) signal within some σ of the true one, which is subtracted exactly. It cures that warning.
    """
    if model.priors or model.exact or model.covariance not in ("full", "diagonal"):
        raise InputError(
            "the model has priors, exact=True or a noise that must be drawn, but a likelihood has no priors, is the fast "
            'form, and integrates out only covariance="full" or "diagonal"; use prepare_signal for the others'
        )
    estimate = model_delays(measurement, Layout(narrow=band), model.whole_band, orbits, model)
    likelihood, error = band_likelihood(estimate.point)
    likelihood = recentred(likelihood, estimate.point, estimate.other_pieces)
    for message in doubts(estimate, likelihood):
        warnings.warn(message, FitWarning, stacklevel=2)
    if reference is not None:
        likelihood = with_reference(likelihood, estimate.point, likelihood.checked(reference))
        likelihood.check(reference)
    elif not error <= TOLERANCE:
        warnings.warn(too_loud("What this band holds", error), FitWarning, stacklevel=2)
    return likelihood


def doubts(estimate: DelayEstimate, likelihood: Likelihood) -> list[str]:
    """What is wrong with the data of a likelihood, which has no `Fit` to say so."""
    messages = list(estimate.caveats)
    if not estimate.converged:
        messages.append(UNSETTLED)
    if not (level := float(likelihood.noise_level)) < LASER_FREE:
        messages.append(
            f"LASER NOISE MAY BE LEFT IN: even the quietest stream puts the noise at {level:.3g} times the nominal floor."
        )
    return messages
