"""The orbits that a fit uses, and whether they are the record's."""

import numpy as np

from pci_jax.errors import InputError
from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits, analytic_orbits, interpolate
from pci_jax.ranging.result import LASER_FREE, DelayEstimate

_DOUBTFUL, _WRONG = 1e5, 3e5
"""Metres between an orbit file's arms and the record's. Orbit determination is good to some tens of kilometres."""
_STILL = 100.0
"""Metres by which the fit of a constant arm may change over the record."""
_TIMES = 17
_ASSUMED = (
    "No orbits were given, so the source's response assumes analytic ones that start at ecliptic longitude 0. "
    "Unless those are the true ones, the source's parameters are wrong: pass --orbits."
)


class WrongOrbits(InputError):
    """The orbits are those of another constellation."""


def source_orbits(measurement: Measurement, orbits: Orbits | None) -> tuple[Orbits, tuple[str, ...]]:
    """The orbits for a source's response, and a caveat if they had to be assumed."""
    orbits = measurement.orbits if orbits is None else orbits
    if orbits is not None:
        return orbits, ()
    return analytic_orbits(measurement.t0, len(measurement.links) * measurement.dt), (_ASSUMED,)


def orbit_caveats(
    measurement: Measurement, orbits: Orbits | None, estimate: DelayEstimate, for_source: bool
) -> tuple[str, ...]:
    """Simulations often pair constant arms with a rigid triangle of another size, so that pair says nothing."""
    given, orbits = orbits is not None, measurement.orbits if orbits is None else orbits
    if orbits is None or not (estimate.converged or estimate.residual_to_floor < LASER_FREE):
        return ()
    table, fractions = _arms(np.asarray(orbits.light_times)), np.linspace(0, 1, _TIMES)
    times = measurement.t0 - measurement.time_lag + fractions * len(measurement.links) * measurement.dt
    expected = interpolate(orbits, table, times, np)
    whole = np.array([estimate.measures(arm) for arm in _arms(np.eye(6)).T / SPEED_OF_LIGHT])
    fitted = _arms(estimate.course(fractions))[:, whole]
    distance = np.abs(fitted - expected[:, whole]).max(initial=0)
    rigid, flexing = np.ptp(table) < _DOUBTFUL, np.ptp(fitted, 0).max(initial=0) > _STILL
    if distance < _DOUBTFUL or (rigid and not (given and flexing)):
        return ()
    found = f"the orbits' arm lengths differ from the record's fitted delays by up to {distance / 1e3:,.0f} km"
    if for_source and distance > _WRONG and flexing and not rigid:
        raise WrongOrbits(
            f"{found}, but a record's own orbits agree to {_DOUBTFUL / 1e3:.0f} km; these are of another constellation or "
            "epoch, and would put the source in the wrong place. Give the orbits that the data were made with"
        )
    outcome = (
        "the source's parameters are wrong" if for_source else "any light times and responses that rest on them are off"
    )
    return (f"The orbits may not be this record's: {found}. If they are another constellation's, {outcome}.",)


def _arms(delays: np.ndarray) -> np.ndarray:
    """Metres, from the six links' seconds. The mean of an arm's two links is free of the clocks' offsets."""
    return SPEED_OF_LIGHT * (delays[..., :3] + delays[..., :2:-1]) / 2
