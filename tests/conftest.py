import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

import tests.typecheck  # noqa: F401

PURE = [f"pci_jax.{name}" for name in ("linalg", "instrument", "projection", "streams", "terms", "noise", "sources")]
PURE += ["pci_jax.posterior.exact", "pci_jax.posterior.compressed", "pci_jax.posterior.compression"]
install_import_hook(PURE, "tests.typecheck.check")

# Idle BLAS threads spin, which starves the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers, commands and notebooks compile the same few samplers, so they share one cache.
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

_MOST_BYTES = 7e9
SMOKE = ("compilation/", "io/test_lisainstrument.py", "io/test_orbits.py", "blocks/binaries/", "test_environment.py")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SMOKE) and not item.get_closest_marker("slow"):
            item.add_marker("smoke")
        if item.get_closest_marker("long"):
            item.add_marker(pytest.mark.timeout(1800))


@pytest.fixture(autouse=True)
def _keep_programs(request, monkeypatch):
    """A suite meets many shapes, and clearing JAX's caches would make it trace its samplers again and again."""
    if request.path.name != "test_memory.py":
        monkeypatch.setattr("pci_jax.compilation.quick_jit._MOST_PROGRAMS", float("inf"))


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """With the long tests, a worker's programs would fill 10 GB."""
    yield
    statistics = Path("/proc/self/statm")
    if statistics.exists() and int(statistics.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") > _MOST_BYTES:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _quick_compilation(request):
    """Small tests spend their time in the compiler's optimiser. Whole fits and tuned kernels run as users run them."""
    as_for_users = any(request.node.get_closest_marker(name) for name in ("slow", "optimised"))
    jax.config.update("jax_disable_most_optimizations", not as_for_users)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
