"""What a fit says of noise that changes in time."""

from dataclasses import replace

import numpy as np

from pci_jax.ranging.result import DelayEstimate

CHANGING = "The noise changes in time."
NOT_FOLLOWED = (
    "The residual's power changes in time in a way that the noise model does not follow, so the error bars may be wrong. "
    "Fit the loud and the quiet stretches apart."
)


def with_noise_changes(estimate: DelayEstimate) -> DelayEstimate:
    """The estimate with its stretches of steady noise among the findings, and a caveat, if there are several."""
    if (course := estimate.point.course) is None or len(course.powers) == 1:
        return estimate
    record, powers = estimate.record, course.powers
    times = (record.t0 + course.bounds * len(record.links) * record.dt).tolist()
    stretches = [
        {"start": start, "stop": stop, "frequencies": course.frequencies.tolist(), "relative_power": own.tolist()}
        for start, stop, own in zip(times, times[1:], powers, strict=False)
    ]
    ratios = powers / powers.min(0)
    loudest, knot = np.unravel_index(ratios.argmax(), ratios.shape)
    caveat = (
        f"{CHANGING} Between time stamps {times[loudest]:.0f} and {times[loudest + 1]:.0f} s, its power "
        f"near {course.frequencies[knot]:.2g} Hz is {ratios.max():.3g} times the quietest. The noise model follows it in "
        f"{len(stretches)} stretches, which a fit's summary lists as noise_changes."
    )
    findings = {**estimate.findings, "noise_changes": stretches}
    return replace(estimate, findings=findings, caveats=(*estimate.caveats, caveat))
