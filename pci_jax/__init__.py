"""Principal Component Interferometry for LISA, in JAX.

The public names are listed in `pci_jax._api`. They load on first use, so that `pci-jax --help` needs no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pci_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from pci_jax._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module("pci_jax._api")
        if name == "__all__" or name in api.__all__:
            return api.with_fields(getattr(api, name))
    raise AttributeError(f"module 'pci_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return ["__version__", *__getattr__("__all__")]
