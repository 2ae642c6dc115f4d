"""How many CPU cores this process may use."""

import os


def usable_cores() -> int:
    """Those that it is pinned to, or all where the system cannot say."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
