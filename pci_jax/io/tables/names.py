"""What the name of a column, dataset or array says about its content."""

import re
import unicodedata
from typing import NamedTuple

from pci_jax.instrument.links import LINKS

_PER_LINK = {"": "y|eta|η|link|", "pseudorange ": "mprs?|pprs?|pseudoranges?"}
_SINGLE = {
    "time": "t|times?|timestamps?",
    "gap": "gaps?|isgap|bad|missing",
    "valid": "valid|isvalid|good",
    "flags": "(?:eta|quality|dq)?flags?",
    "mask": "mask|gapmask",
    "dt": "dt",
    "t0": "t0",
    "unit": "units?",
}
_UNIT = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]$|[ _](hz|s|sec|m|km)$")


class Meaning(NamedTuple):
    role: str
    """A link such as "12", "pseudorange 12", or a key of the table of single names."""
    unit: str | None


def meaning(name: str) -> Meaning | None:
    """The role and unit in a name such as "ETA_12 [Hz]" or "data/mprs/12", or None if it has no role."""
    name = unicodedata.normalize("NFKC", name).casefold().strip(" \t\"'\ufeff\u200b")
    unit = None
    if match := _UNIT.search(name):
        name, unit = name[: match.start()], (match[1] or match[2] or "").strip() or None
    parts = [re.sub(r"[\s_.\-{}]", "", part) for part in name.split("/")]
    for word in ("".join(parts[-2:]), parts[-1]):
        for prefix, pattern in _PER_LINK.items():
            if match := re.fullmatch(f"(?:{pattern})({'|'.join(LINKS)})", word):
                return Meaning(prefix + match[1], unit)
        for role, pattern in _SINGLE.items():
            if re.fullmatch(pattern, word):
                return Meaning(role, unit)
    return None
