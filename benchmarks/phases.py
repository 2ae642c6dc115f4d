"""Run one pci-jax command, and write down where its time went: `python -m benchmarks.phases JSON_FILE COMMAND ...`.

A timer's signal looks at the stack fifty times a second, so the command itself runs unchanged.
"""

import json
import signal
import sys
import time
import traceback
from collections import Counter
from pathlib import Path
from types import FrameType

from pci_jax.cli.main import main as command

PHASES = {
    "import": {"_find_and_load"},
    "compile": {"compile_or_get_cached"},
    "trace": {"trace_to_jaxpr", "trace_to_jaxpr_dynamic", "lower_jaxpr_to_module"},
    "read": {"read_inputs", "fingerprint", "paper_case"},
    "sample": {"run_chains"},
    "report": {"write_results", "write_report"},
}
"""The functions that mark each phase. The first phase that is on the stack counts, and "compute" if none is."""


def phase_of(frame: FrameType | None) -> str:
    """What the stack below a frame is doing."""
    names = {each.f_code.co_name for each, _ in traceback.walk_stack(frame)}
    return next((phase for phase, marks in PHASES.items() if names & marks), "compute")


def main() -> None:
    seconds, last = Counter[str](), time.perf_counter()

    def watch(_: int, frame: FrameType | None) -> None:
        nonlocal last
        before, last = last, time.perf_counter()
        seconds[phase_of(frame)] += last - before

    signal.signal(signal.SIGALRM, watch)
    signal.siginterrupt(signal.SIGALRM, False)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        status = command(sys.argv[2:])
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    Path(sys.argv[1]).write_text(json.dumps(seconds))
    sys.exit(status)


if __name__ == "__main__":
    main()
