"""Whether a fit can be trusted, in plain sentences."""

from typing import Any

from pci_jax.blocks.galaxy.findings import SURE
from pci_jax.blocks.noise.instrument import REQUIRED
from pci_jax.blocks.parts import Findings
from pci_jax.fit.problem import Problem
from pci_jax.ranging.estimate import LASER_FREE

COMPRESSION_TOLERANCE = 0.01
"""Nats."""
MAX_RHAT = 1.01
MIN_ESS = 400
UNSETTLED = "NOT CONVERGED: the fit of the delays and the edge terms did not settle, so the delays may be off."
_MOST_BINARIES = 0.95
_EXCESS = 1.5
_UNLIKELY = 1e-6
BACKGROUND_HINT = 3.0
"""The log Bayes factor from which a report speaks of a background."""
_USE_EXACT = "The exact one, which --exact selects, is slow with gaps or flexing arms."
_NO_EXACT = "With a merger or a catalogue, the exact one would take hours."
_USUAL_CAUSES = "Causes include a wrong unit, delays that vary more than their model, and noise that is not modelled."


def judge(problem: Problem, summary: dict[str, Any], findings: Findings) -> dict[str, Any]:
    """The summary's `verdict` and `warnings`."""
    found = summary["diagnostics"]
    rhat, ess, divergences, floor = (
        found[name] for name in ("max_rhat", "min_ess_bulk", "divergences", "residual_to_floor")
    )
    messages = []

    converged = rhat < MAX_RHAT and ess > MIN_ESS and not divergences and problem.estimate.converged
    if not (rhat < MAX_RHAT and ess > MIN_ESS):
        messages.append(
            f"NOT CONVERGED: R-hat reaches {rhat:#.4g} (limit {MAX_RHAT}) and the smallest effective sample size is "
            f"{ess:.0f} (at least {MIN_ESS} needed). Take more draws."
        )
    if divergences:
        messages.append(
            f"NOT CONVERGED: {divergences} trajectories diverged, so the tails may be wrong. The posterior is far from "
            "Gaussian, or a prior's edge cuts into it."
        )
    if not problem.estimate.converged:
        messages.append(UNSETTLED)
    # A delay error leaves laser noise at all frequencies, while clock noise and loud binaries raise a few subbands.
    typical, outside = found["median_block_to_floor"], found.get("outside_band_to_floor")
    laser_free = typical < LASER_FREE or (outside is not None and floor < LASER_FREE)
    if "noise" in summary:
        # What a wrong delay leaves has the spectrum of a readout, so only its size gives it away.
        loudest = max(level["mean"] for level in summary["noise"]["readout"].values())
        laser_free = laser_free or (loudest / REQUIRED[0]) ** 2 < LASER_FREE
    elif laser_free and not typical < LASER_FREE:
        messages.append(
            f"Outside the source's band, in the bins that serve the delays alone, the residual is {outside:.3g} times the "
            "nominal floor. The delays' error bars allow for that power, but not for a bias."
        )
    if not laser_free:
        messages.append(
            f"LASER NOISE MAY BE LEFT IN: the residual is {floor:.3g} times the nominal floor. The error bars allow for "
            "that power, but not for a bias. "
            + ("See the warnings below." if problem.estimate.caveats or problem.measurement.notes else _USUAL_CAUSES)
        )
    elif floor > _EXCESS and "noise" not in summary:
        messages.append(
            f"The residual is {floor:.2f} times the nominal floor, so it holds further sources, or noise that the "
            "model does not remove. The error bars include it."
        )
    elif floor < 1e-3:
        messages.append(f"The residual is only {floor:.2g} times the nominal floor. Check the data's unit.")
    if not found["whiteness_p"] > _UNLIKELY:
        messages.append(
            f"The residual is not white (p < {_UNLIKELY:g}): its spectrum has a slope or a bump that the "
            "noise model lacks."
        )
    if not found["gaussianity_p"] > _UNLIKELY:
        messages.append(
            f"The residual is not Gaussian (p < {_UNLIKELY:g}): some bins stand out, as lines, further binaries or "
            "steep unmodelled noise make them."
        )
    if found["likelihood"] == "compressed" and not found["compression_error"] <= COMPRESSION_TOLERANCE:
        messages.append(
            f"The compressed likelihood is off by up to {found['compression_error']:.2g} nat on posterior draws (limit "
            f"{COMPRESSION_TOLERANCE}), which misweights them by as large a fraction. "
            + (_USE_EXACT if problem.exact_is_affordable else _NO_EXACT)
        )
    if problem.parts and summary.get("background", {}).get("log_bayes_factor", 0) > BACKGROUND_HINT:
        messages.append(
            "The background may be false: what the sources, the gaps and the foreground's fixed map leave can pass for one. "
            "Trust it only if spectrogram.png is even."
        )

    verdict = {"converged": bool(converged and findings.complete), "laser_noise_removed": bool(laser_free)}
    if findings.found is not None:
        verdict["source_found"] = findings.found
    judged = {"verdict": verdict, "warnings": [*messages, *findings.warnings, *problem.warnings]}
    if len(blocks := _converged_blocks(summary)) > 1:
        judged["converged_blocks"] = blocks | {"delays": blocks["delays"] and problem.estimate.converged}
    return judged


def _converged_blocks(summary: dict[str, Any]) -> dict[str, bool]:
    """For a fit that lists mergers or binaries. A catalogue has a looser rule, since its faint binaries come and go."""

    def settled(entry: Any) -> bool:
        if not isinstance(entry, dict):
            return True
        return (
            entry["rhat"] < MAX_RHAT and entry["ess_bulk"] > MIN_ESS
            if "rhat" in entry
            else all(map(settled, entry.values()))
        )

    blocks = {"delays": settled(summary["delays"])}
    blocks |= {f"merger {k}": settled(entry) for k, entry in enumerate(summary.get("mergers", ()))}
    if flags := [
        entry["converged"] for entry in summary.get("sources", ()) if "converged" in entry and entry["snr"] > SURE
    ]:
        blocks["binaries"] = sum(flags) >= _MOST_BINARIES * len(flags)
    if len(blocks) > 1:
        if pulses := [entry["pulse"] for entry in summary.get("glitches", ()) if "pulse" in entry]:
            blocks["glitches"] = all(map(settled, pulses))
        blocks |= {
            name: settled(summary[name])
            for name in ("noise", "foreground", "background")
            if "noise" in summary and name in summary
        }
    return blocks
