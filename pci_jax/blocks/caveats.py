"""Say what is wrong as soon as it is known. A fit may take an hour that its user would rather not wait."""

import logging
from collections.abc import Iterable

_log = logging.getLogger(__name__)


def told(caveats: Iterable[str]) -> tuple[str, ...]:
    """The caveats, once they are in the log. The fit repeats them among its warnings."""
    caveats = tuple(caveats)
    for caveat in caveats:
        _log.info("WARNING: %s", caveat)
    return caveats


def no_source(kind: str, snr: float, threshold: float) -> str:
    """The warning of a search whose loudest candidate stays under its threshold."""
    return (
        f"NO SOURCE FOUND: the loudest candidate has SNR {snr:.1f}, and noise alone reaches {threshold:.1f}. The result "
        f"holds no {kind}."
    )
