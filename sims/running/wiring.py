"""The bus of a run: who is linked to whom, what may not be said, and what fails."""

from flexcosim.agents.aggregation.methods import MONOLITHIC
from flexcosim.protocols.bus import MARKET, TSO, Bus
from flexcosim.protocols.faults import Faults
from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.local.messages import Stage
from flexcosim.protocols.market.messages import Disclosure
from flexcosim.protocols.wire import Message
from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.building.system import System
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest


def make_bus(system: System, concurrent: bool) -> Bus:
    links = [(TSO, MARKET), *system.tree.links()]
    links += [(dso, other) for dso in system.dsos for other in (TSO, MARKET)]
    return Bus(links, forbidden_messages(make_procedure(system.scenario)), concurrent)


def make_faults(system: System) -> Faults | None:
    keys, parties = system.scenario.faults, [TSO, MARKET, *system.dsos, *system.tree.nodes]
    for number, silence in enumerate(keys.silences):
        key = f"faults.silences[{number}]"
        if silence.party not in parties:
            hint = nearest(silence.party, parties)
            raise InputError(f'{key}.party is "{silence.party}", which is no party. {hint}')
        if silence.start > len(system.horizon):
            raise InputError(
                f"{key}.start is {silence.start}, but the run has {len(system.horizon)} PTUs."
            )
    deadlines = {
        Stage.DAY_AHEAD.value: keys.day_ahead_deadline_s,
        Stage.MARKET.value: keys.market_deadline_s,
        Stage.DISPATCH.value: keys.dispatch_deadline_s,
    }
    silences = tuple((s.party, range(s.start - 1, s.start - 1 + s.ptus)) for s in keys.silences)
    faults = Faults(keys.loss, keys.duplicates, keys.delay_s, keys.timeout_s, deadlines, silences)
    return faults if keys.present else None


def forbidden_messages(procedure: Procedure | None) -> list[type[Message]]:
    return [] if procedure and procedure.method == MONOLITHIC else [Disclosure]
