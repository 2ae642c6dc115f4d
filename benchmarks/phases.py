"""Run one pci-jax command, and write down where its time went: `python -m benchmarks.phases JSON_FILE COMMAND ...`.

A thread looks at the main thread's stack a hundred times a second, so the command itself runs unchanged.
"""

import json
import sys
import threading
import time
import traceback
from collections import Counter
from pathlib import Path
from types import FrameType

from pci_jax.cli.main import main as command

PHASES = {
    "import": {"_find_and_load"},
    "compile": {"compile_or_get_cached"},
    "trace": {"trace_to_jaxpr", "trace_to_jaxpr_dynamic", "lower_jaxpr_to_module", "_program"},
    "read": {"read_inputs", "fingerprint", "paper_case"},
    "sample": {"run_chains"},
    "report": {"write_results", "write_report"},
}
"""The functions that mark each phase. The first phase that is on the stack counts, and "compute" if none is."""


def phase_of(frame: FrameType) -> str:
    """What a thread is doing whose innermost frame this is."""
    names = {each.f_code.co_name for each, _ in traceback.walk_stack(frame)}
    return next((phase for phase, marks in PHASES.items() if names & marks), "compute")


def main() -> None:
    seconds, done, watched = Counter[str](), threading.Event(), threading.get_ident()

    def watch() -> None:
        last = time.perf_counter()
        while not done.wait(0.01):
            now = time.perf_counter()
            seconds[phase_of(sys._current_frames()[watched])] += now - last
            last = now

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    status = command(sys.argv[2:])
    done.set()
    watcher.join()
    Path(sys.argv[1]).write_text(json.dumps(seconds))
    sys.exit(status)


if __name__ == "__main__":
    main()
