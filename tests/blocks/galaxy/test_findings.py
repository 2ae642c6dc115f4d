from types import SimpleNamespace

import pytest

from pci_jax.blocks.galaxy.findings import _faults


@pytest.mark.parametrize(("days", "named"), [(1, "2 of the 4 binaries (number 0, 2)"), (7, "(number 0)"), (90, None)])
def test_faint_binaries_under_a_foreground_that_the_record_cannot_follow_are_named(days, named):
    duration = 86_400.0 * days
    survey = SimpleNamespace(atlas=SimpleNamespace(duration=duration, span=(1e-4 * duration, 0.02 * duration)))
    entries = [
        {"snr": snr, "best": {"f0": f0, "fdot": 0.0}, "converged": True, "sky_modes": [{"weight": 1.0, "radius": 0.01}]}
        for f0, snr in ((1.5e-3, 7.0), (2.3e-3, 15.0), (2.7e-3, 5.0), (7e-3, 8.0))
    ]
    warnings = list(_faults(survey, entries))
    assert [named in words and "may be noise" in words for words in warnings] == ([True] if named else [])
