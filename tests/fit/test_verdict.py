from types import SimpleNamespace

import pytest

from pci_jax.blocks.parts import Findings
from pci_jax.fit.verdict import judge

GOOD = {"max_rhat": 1.0, "min_ess_bulk": 900, "divergences": 0, "residual_to_floor": 1.0, "median_block_to_floor": 1.0}
GOOD |= {"whiteness_p": 0.5, "gaussianity_p": 0.5, "likelihood": "exact"}


@pytest.mark.parametrize(
    ("parts", "factor", "count"), [(["a source"], 16.0, 1), (["a source"], -1.0, 0), ([], 16.0, 0)]
)
def test_a_background_in_what_sources_leave_is_doubted(parts, factor, count):
    problem = SimpleNamespace(parts=parts, estimate=SimpleNamespace(converged=True), warnings=[])
    summary = {"diagnostics": GOOD, "delays": {}, "background": {"log_bayes_factor": factor}}
    warnings = judge(problem, summary, Findings())["warnings"]
    assert len(warnings) == count and all("may be false" in each for each in warnings)
