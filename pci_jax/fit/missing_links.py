"""What a fit says of links that are missing for all or part of its record."""

from typing import Any

import numpy as np

from pci_jax.instrument.links import LINKS, REVERSE, SPEED_OF_LIGHT
from pci_jax.instrument.measurement import FEWEST_LINKS, Measurement, missing_links
from pci_jax.ranging.result import DelayEstimate
from pci_jax.samplers.convergence import describe
from pci_jax.streams.holes import present_runs
from pci_jax.streams.unmeasured import PRIOR_SD

_NOTABLE = 0.05
"""A link that alone is missing for less than this share of the record has gaps, and gaps earn no warning."""
_WEAK = 30.0
_ARMS = np.eye(6)[:3] + np.eye(6)[list(REVERSE[:3])]


def with_missing_links(
    summary: dict[str, Any], estimate: DelayEstimate, measurement: Measurement, delays: np.ndarray
) -> dict[str, Any]:
    """The summary with each link's share of the record, and without what the data do not measure.

    `delays` holds their draws. Where single delays are not measured, an arm's round trip may still be.
    """
    if (outages := _outages(measurement)).any():
        shares = 1 - outages.mean(axis=0)
        summary = summary | {"data": summary["data"] | {"link_shares": dict(zip(LINKS, shares.tolist(), strict=True))}}
    if (measured := estimate.measured).all():
        return summary
    known: dict[str, Any] = {
        key: {link: entry for link, entry in summary[key].items() if measured[LINKS.index(link)]}
        for key in ("delays", "ranging_biases")
        if key in summary
    }
    if "light_times" in summary:
        # A shift of a spacecraft's time may go into its clock, and leave a light time sharper than its delay.
        times = summary["light_times"].items()
        known["light_times"] = {link: entry for link, entry in times if entry["sd"] < 0.1 * PRIOR_SD}
    trips = {link: describe(delays @ arm) for link, arm in zip(LINKS, _ARMS, strict=False) if estimate.measures(arm)}
    return summary | known | {"round_trips": trips}


def link_warnings(estimate: DelayEstimate, measurement: Measurement) -> list[str]:
    """A sentence for each link that is missing for long, and one for the delays that this leaves unmeasured."""
    messages = []
    for link, absent in zip(LINKS, _outages(measurement).T, strict=True):
        if absent.all():
            messages.append(f"Link {link} is missing throughout, and the fit uses the others.")
        elif absent.mean() > _NOTABLE:
            runs = present_runs(absent)
            start, stop = measurement.t0 + measurement.dt * runs[np.diff(runs).argmax()]
            messages.append(
                f"Link {link} is missing for {absent.mean():.0%} of the record while others go on, longest from time "
                f"stamp {start:.0f} to {stop:.0f} s."
            )
    if measurement.angular_rates is not None:
        used, dark = estimate.band.used, np.isnan(measurement.angular_rates).all(axis=0).reshape(2, 6).any(axis=0)
        messages += [
            f"Bench {LINKS[link]} has lost its angles with its link, so its tilts stay in link {LINKS[REVERSE[link]]} and "
            "may raise the residual. The error bars include that power."
            for link in np.flatnonzero(dark)
            if link not in used and REVERSE[link] in used
        ]
    errors = estimate.errors[measured := estimate.measured]
    if not measured.all() and len(errors) and errors.max() > _WEAK * _sharpest_trip(estimate):
        messages.append(
            f"The data measure some single delays only to {errors.max() * SPEED_OF_LIGHT:.0f} m, and their arms' round "
            "trips far better: see round_trips."
        )
    if unmeasured := [link for link, known in zip(LINKS, measured, strict=True) if not known]:
        messages.append(
            f"The data do not measure the delay of {', '.join(unmeasured)}: the summary leaves that out, and the draws "
            "hold a prior for it."
        )
    return messages


def _sharpest_trip(estimate: DelayEstimate) -> float:
    return float(np.sqrt(np.diag(_ARMS @ estimate.covariance[:6, :6] @ _ARMS.T).min()))


def _outages(measurement: Measurement) -> np.ndarray:
    """(samples, 6) True where a link is missing, but enough others are there."""
    missing = missing_links(measurement)
    return missing & (missing.sum(axis=1) <= 6 - FEWEST_LINKS)[:, None] | missing.all(axis=0)
