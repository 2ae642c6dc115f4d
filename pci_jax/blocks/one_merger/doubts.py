"""Whether what a search has found is a merger that the fit covers, and if not, why."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use, and a fit without a merger needs few of these.

from pci_jax.blocks.caveats import no_source
from pci_jax.blocks.mergers.misfits import UNLIKELY, Outage, misfit, outages
from pci_jax.blocks.one_merger.detection import TOTAL_MASSES, MergerSearch
from pci_jax.blocks.one_merger.refinement import BestMerger
from pci_jax.errors import InputError
from pci_jax.ranging.estimate import DelayEstimate
from pci_jax.sources.mergers.coordinates import LEAST_RATIO, MOST_SPIN, TIME
from pci_jax.sources.mergers.phenomd import SOLAR_TIME

_MASSES = f"{TOTAL_MASSES[0]:.0e} to {TOTAL_MASSES[1]:.0e} solar masses"
_SCOPE = (
    f"The fit covers one harmonic, mass ratios down to the prior's edge at 1/18, spins up to {MOST_SPIN}, total masses of "
    f"{_MASSES}, and a time of merger that lies inside the record and outside its gaps."
)
_PARTS = 8
_SLOWEST = 3.5e4
"""Solar chirp masses. Only the bank's lightest and most unequal templates chirp more slowly."""
_LOPSIDED = 2 * LEAST_RATIO
"""The spins make up for a part of the mass ratio, so a merger beyond the prior's edge is fitted up to here."""
_HOUR = 3600.0
_RINGING = 100
"""How long a merger lasts, in units of its total mass as a time."""
_TELLING_SNR = 100.0
"""From here on, a chirp that is cut off leaves a residual that shows."""
_WHOLE = 0.9
"""The share of its SNR² that gaps and the record's ends must leave of a merger. The search for its best fit ignores them."""


class Doubts(NamedTuple):
    """What speaks against a best fit."""

    caveats: tuple[str, ...]
    near: Outage | None
    """One that may have misled it."""
    beyond: bool
    """Whether it does not match the signal, and lies at a limit of the masses or the record."""
    hopeless: bool
    """Whether it does not match a signal that an outage cuts in its loudest part."""


def nothing_found(search: MergerSearch, estimate: DelayEstimate) -> Iterator[str]:
    """The caveats of a search without a merger."""
    yield (
        f"{no_source('merger', search.snr, search.threshold)} The search covers mergers of {_MASSES}, at a time inside "
        "the record and outside its gaps."
    )
    yield from search.caveats
    yield from _at_outages(search, estimate)


def doubts(search: MergerSearch, peak: BestMerger, estimate: DelayEstimate) -> Doubts:
    """What speaks against a search's best fit."""
    reference, merger, bins = peak.reference, search.band.merger, len(search.band.frequencies)
    signal, rest, values = reference.streams[:bins], reference.quiet.streams[:bins], reference.values
    total, unmatched = values["mass_1"] + values["mass_2"], misfit(signal, rest) < UNLIKELY
    masses = list(_mass_doubts(total, values["chirp_mass"]))
    noise = list(_noise_doubts(signal, rest, float(estimate.point.band.counts[0])))
    found = [*search.caveats, *([_unmatched(values["mass_ratio"])] if unmatched else []), *masses, *noise]
    found += _harmonics(search, peak)

    elapsed, length = float(reference.coordinates.origin[TIME] - merger.start), _RINGING * SOLAR_TIME * total
    near = min(outages(estimate.point.counted, merger.duration), key=lambda each: each.distance(elapsed))
    kept = (np.linalg.norm(signal) / np.linalg.norm(reference.signal.reference)) ** 2
    damaged = (found or kept < _WHOLE) and near.distance(elapsed) < max(3 * length, _HOUR)
    cut_off = near.start - length < elapsed < near.stop and search.snr < _TELLING_SNR
    if misled := bool(damaged or cut_off or not 0 < elapsed < merger.duration):
        found.append(
            f"The best fit merges {elapsed:.0f} s into the record, at or near {near}. A merger whose time falls outside "
            "the record, or at a gap, is taken for another nearby, so the time and all other parameters may be wrong."
        )
    elif unmatched:
        found += _at_outages(search, estimate)
    # A misfit that is loud enough to pass for noise hides from the χ² test.
    unmatched |= bool(masses and noise)
    beyond = unmatched and bool(misled or masses or values["mass_ratio"] < 1.1 * LEAST_RATIO)
    return Doubts(tuple(found), near if misled else None, beyond, unmatched and bool(near.distance(elapsed) < length))


def refusal(search: MergerSearch, peak: BestMerger, doubted: Doubts) -> InputError:
    """For a signal that is not worth sampling."""
    values = peak.reference.values
    elapsed = values["time"] - search.band.merger.start
    cause = (
        "its posterior lies too far from the best fit for the heterodyned likelihood"
        if doubted.near is None
        else f"its time is too near to {doubted.near}"
    )
    return InputError(
        f"the signal of SNR {search.snr:.0f} cannot be sampled as a merger: {cause}. The best fit has "
        f"{values['mass_1'] + values['mass_2']:.3g} solar masses in all, a mass ratio of 1/{1 / values['mass_ratio']:.3g}, "
        f"spins of {values['spin_1']:.2f} and {values['spin_2']:.2f}, and a time {elapsed:.0f} s "
        f"into the record. {_SCOPE} {' '.join([*_harmonics(search, peak), ''])}Fit any other with --source mergers"
    )


def _unmatched(ratio: float) -> str:
    edge = (
        f" Its mass ratio is 1/{1 / ratio:.3g}, so the true one may lie beyond the prior's edge at 1/18. Higher harmonics "
        "can also pull it that far."
    )
    return (
        f"The best merger does not match the signal at all frequencies (p < {UNLIKELY:g}), so its parameters may be far "
        f"off.{edge if ratio < _LOPSIDED else ''} {_SCOPE}"
    )


def _harmonics(search: MergerSearch, peak: BestMerger) -> Iterator[str]:
    """A harmonic of order m passes the frequency f when the dominant one passes 2f / m. Each part of it gets free amplitudes."""
    band, reference = search.band, peak.reference
    frequencies, duration = band.frequencies, band.merger.duration
    data, (strain, _, arrivals) = band.hands(reference.quiet.streams), band.on_bins(reference.values)
    level = scipy.ndimage.uniform_filter1d(np.mean(np.abs(data) ** 2, 0), 65)
    for order in (3, 4, 1):
        own, times = (np.interp(2 * frequencies / order, frequencies, each) for each in (np.abs(strain), arrivals))
        times -= band.merger.start
        weights = own * band.gain * (times > 0) * (times < duration) / level
        power = weights**2 * level
        parts = np.minimum(_PARTS * (np.cumsum(power) - power) // (power.sum() + 1e-300), _PARTS - 1)
        members = parts[:, None] == np.unique(parts[power > 0])[None]
        overlaps = (data * (weights * np.exp(2j * np.pi * np.cumsum(times) / duration))[None]) @ members
        excess = 2 * np.sum(np.abs(overlaps) ** 2 / (power @ members)[None])
        if overlaps.size and scipy.stats.chi2.sf(excess, 2 * overlaps.size) < UNLIKELY:
            yield (
                f"The residual holds a harmonic that the waveform lacks (m = {order}, SNR at least "
                f"{(excess - 2 * overlaps.size) ** 0.5:.0f}), which biases the masses, the distance and the sky. "
                "Use --source mergers."
            )
            return


def _mass_doubts(total: float, chirp_mass: float) -> Iterator[str]:
    found = f"The best fit, of {total:.3g} solar masses in all,"
    if not 0.9 * TOTAL_MASSES[0] < total < 1.1 * TOTAL_MASSES[1]:
        yield f"{found} lies outside the searched masses, {_MASSES}, so the search may have missed a better one."
    elif chirp_mass < _SLOWEST:
        yield (
            f"{found} chirps as slowly as any of the searched masses, {_MASSES}. A part of a lighter merger's inspiral "
            "would pass for it, with wrong masses and a wrong time."
        )


def _at_outages(search: MergerSearch, estimate: DelayEstimate) -> Iterator[str]:
    """The glitch search sees an inspiral that the data cut off. The cut at the record's end also shows at its start."""
    merger, found = search.band.merger, estimate.findings
    transients = [*found.get("glitches", ()), *found.get("other_transients", ())]
    pairs = [
        (each["snr"], near)
        for near in outages(estimate.point.counted, merger.duration)
        for each in transients
        if "gap" not in each and near.distance(each["time"] - merger.start) < _HOUR
    ]
    if pairs:
        snr, near = max(pairs)
        place = near if np.isfinite(near.stop - near.start) else "the record's start or end"
        yield (
            f"A transient of SNR {snr:.0f} lies within an hour of {place}. It may be a merger whose time falls where there "
            "are no data, which cannot be fitted. Any glitches that are listed there may be parts of it."
        )


def _noise_doubts(signal: np.ndarray, rest: np.ndarray, count: float) -> Iterator[str]:
    """The band has one Ψ, from bins that lie mostly above the merger's. That must not understate the noise under it."""
    weights, psi = np.sum(np.abs(signal) ** 2, 1), rest.T @ rest.conj() / count
    ratio = np.sum(np.abs(np.sum(signal.conj() * rest, 1)) ** 2) / np.vdot(signal, signal @ psi.T).real
    if ratio >= 1.2 + 4 * np.linalg.norm(weights) / weights.sum():
        yield (
            f"Where the merger is loud, the residual has {ratio:.2g} times its mean power over the band, so the merger's "
            f"errors may be {ratio**0.5:.2g} times those given. Narrow --band to the merger's frequencies."
        )
