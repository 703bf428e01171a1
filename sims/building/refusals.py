"""The pairs of features that have no meaning together. All others combine.

The list in docs/limits.md is made from `REFUSED`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn

from flexcosim.agents.aggregation.methods import MONOLITHIC
from flexcosim.agents.aggregation.strategies import is_truthful
from flexcosim.agents.devices.modelled import modelled_among
from flexcosim.sims.building.choices import Answers
from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.building.strategies import with_memory
from flexcosim.sims.building.system import System
from flexcosim.sims.errors import InputError


class Feature(NamedTuple):
    name: str
    # Whether a run has it. A feature of single parties gives the key of each that does.
    find: Callable[[System], object]


def _offers_bounds(system: System) -> bool:
    choices, method = system.choices, make_procedure(system.scenario).method
    offers = system.whole_day and not choices.ideal and choices.answers is not Answers.NOTHING
    return offers and method not in ("exact", "inner", MONOLITHIC)


def _has_line_outage(system: System) -> bool:
    return any(spell.lines.size for spell in system.transmission.outages.spells)


def _has_storage_tripped(system: System) -> bool:
    return any(
        not spell.announced and dso.network.units.operation.capacity_mwh[spell.units].any()
        for dso in system.dsos.values()
        for spell in dso.network.outages.spells
    )


def _marked_up(group: str) -> Callable[[System], list[str]]:
    return lambda system: [key for key, _ in with_memory(system.scenario) if key.startswith(group)]


def _nodes(has: Callable[..., object]) -> Callable[[System], list[str]]:
    return lambda system: [n.key for n in system.tree.nodes.values() if has(n, system)]


IDEAL = Feature('the scheme "ideal"', lambda s: s.choices.ideal)
NOTHING = Feature('the scheme "uncoordinated"', lambda s: s.choices.answers is Answers.NOTHING)
DISCLOSED = Feature('the scheme "monolithic"', lambda s: s.choices.discloses)
STUDY = Feature("`study market`", lambda s: not s.whole_day)
INSTRUMENTS = Feature("envelopes or dimming", lambda s: s.choices.instruments)
TARIFF = Feature("a tariff", lambda s: s.choices.tariff)
DYNAMIC = Feature("tariff.dynamic", lambda s: s.scenario.tariff.dynamic)
FAULTS = Feature("faults", lambda s: s.scenario.faults.present)
PROTECTIONS = Feature("protections", lambda s: s.scenario.protections.present)
MASKS = Feature("protections.masked_sums", lambda s: s.scenario.protections.masked_sums)
EPSILON = Feature("protections.epsilon", lambda s: s.scenario.protections.epsilon)
LOAD_NOISE = Feature("protections.load_epsilon", lambda s: s.scenario.protections.load_epsilon)
RELIABILITY = Feature("surprises.reliability", lambda s: s.scenario.surprises.reliability)
BOUNDS = Feature('a method other than "exact" and "inner"', _offers_bounds)
TSO_EXTENSIONS = Feature("tso.extensions", lambda s: s.scenario.tso and s.scenario.tso.extensions)
DSO_EXTENSIONS = Feature("a DSO's extensions", lambda s: any(d.extensions for d in s.scenario.dsos))
LINE_OUTAGE = Feature("an outage of a line of the TSO", _has_line_outage)
PYOMO = Feature("a Pyomo device", _nodes(lambda n, _: modelled_among(n.fleets)))
RESTATED = Feature(
    "a strategy that is a function of FlexibilityCosts",
    _nodes(lambda n, _: not is_truthful(n.strategy)),
)
SELF_RUN = Feature(
    "prosumers or an FSP", _nodes(lambda n, s: n.appliances or n.name in s.providers)
)
FSP = Feature("an FSP as its owner", _nodes(lambda n, s: n.name in s.providers))
MARKUP = Feature("an aggregator's markup", _marked_up("aggregators"))
DSO_MARKUP = Feature("a DSO's markup", _marked_up("dsos"))
STORAGE = Feature("a DSO's storage", lambda s: True)
TRIPPED = Feature("an unannounced outage that reaches it", _has_storage_tripped)
CONTROL_LOST = Feature(
    "an outage of that aggregator", _nodes(lambda n, _: n.surprises and n.surprises.outages)
)

REFUSED = [
    (IDEAL, INSTRUMENTS, "its planner keeps every limit itself, and a further one voids the bound"),
    (IDEAL, DYNAMIC, "that tariff follows from draft plans, and no connection plans"),
    (IDEAL, FAULTS, "its planner sends no message that could be lost"),
    (IDEAL, PROTECTIONS, "its planner knows everything, and sends no message"),
    (IDEAL, STUDY, "it plans a whole run, and the study clears single PTUs"),
    (NOTHING, DYNAMIC, "that tariff follows from draft plans, and no connection plans"),
    (DISCLOSED, PROTECTIONS, "every party hands over its whole problem"),
    (STUDY, INSTRUMENTS, "they are set in the day-ahead stage, which only `run` has"),
    (STUDY, TARIFF, "it is set in the day-ahead stage, which only `run` has"),
    (MASKS, BOUNDS, "a parent must then know each child's bounds to split an order"),
    (MASKS, RELIABILITY, "a parent needs each child's risk, which the masks hide"),
    (PYOMO, BOUNDS, "its equations cannot be stated as bounds on power and energy"),
    (PYOMO, EPSILON, "nothing bounds how much one owner's equations can change the noised figures"),
    (PYOMO, RESTATED, "its costs are equations, which that function cannot restate"),
    (PYOMO, FSP, "an FSP assesses its portfolio on bounds of power and energy"),
    (MARKUP, EPSILON, "it follows the true profit, and tells more than the privacy budget allows"),
    (
        DSO_MARKUP,
        LOAD_NOISE,
        "it follows the true profit, and tells more than the privacy budget allows",
    ),
    (STORAGE, TRIPPED, "it is planned only the day before, so that outage must be announced"),
    (DSO_EXTENSIONS, LOAD_NOISE, "a DSO that decides on noised loads cannot keep them"),
    (TSO_EXTENSIONS, LINE_OUTAGE, "they are written for the lines of the whole grid"),
    (SELF_RUN, CONTROL_LOST, "their appliances and heat networks do not run without its control"),
]


def check_pairs(system: System) -> None:
    for first, second, _ in REFUSED:
        if (one := first.find(system)) and (other := second.find(system)):
            places = [found for found in (one, other) if isinstance(found, list)]
            for place in _in_all(places) if places else [""]:
                refuse(first, second, place)


def refuse(first: Feature, second: Feature, place: str) -> NoReturn:
    reason = next(reason for *pair, reason in REFUSED if pair == [first, second])
    at = f"{place}: " if place else ""
    raise InputError(f"{at}{first.name} cannot be combined with {second.name}: {reason}.")


def _in_all(places: list[list[str]]) -> Iterable[str]:
    return (place for place in places[0] if place in places[-1])
