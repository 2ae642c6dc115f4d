"""The order of the six links, and the constants that go with them."""

SPEED_OF_LIGHT = 299_792_458.0
YEAR = 365.25 * 86_400
NOMINAL_ARM = 2.5e9
NOMINAL_DELAY = NOMINAL_ARM / SPEED_OF_LIGHT
PROPER_RATE = -1.48e-8
"""Mean rate of a spacecraft's proper time against TCB, less 1: −3 GM / 2rc² at one astronomical unit."""

LINKS = ("12", "23", "31", "13", "32", "21")
"""Link ij is received on spacecraft i from spacecraft j."""

LinkSet = tuple[int, ...]
"""Ascending indices into `LINKS`."""
ALL_LINKS: LinkSet = tuple(range(6))

RECEIVER = tuple(int(link[0]) - 1 for link in LINKS)
EMITTER = tuple(int(link[1]) - 1 for link in LINKS)
REVERSE = tuple(LINKS.index(link[::-1]) for link in LINKS)
"""Index of link ji for each link ij."""

ADJACENT = tuple(next(k for k in range(6) if k != link and RECEIVER[k] == RECEIVER[link]) for link in range(6))
"""Index of the other link that the same spacecraft receives."""


def lacks_an_arm(links: LinkSet) -> bool:
    """Whether both links of some arm are missing, which leaves a Michelson interferometer."""
    return any(link not in links and REVERSE[link] not in links for link in ALL_LINKS)
