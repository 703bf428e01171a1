"""Names are addresses on the bus and accounts in the ledger, so no two may be alike."""

from collections.abc import Iterable

from flexcosim.protocols.bus import CLOCK, MARKET, PLANT, TSO
from flexcosim.sims.errors import InputError


def check_names(named: Iterable[tuple[str, str]]) -> None:
    """Takes pairs of a key and the name that it gives."""
    taken = dict.fromkeys((CLOCK, MARKET, PLANT, TSO, *OUTSIDE_ACCOUNTS), "flexcosim itself")
    for key, name in named:
        if name in taken:
            raise InputError(f'{key} is named "{name}", but {taken[name]} uses that name.')
        taken[name] = key


WHOLESALE = "wholesale market"


LOADS = "transmission loads"


OWNERS = "device owners"


OUTSIDE_ACCOUNTS = (WHOLESALE, LOADS, OWNERS)
