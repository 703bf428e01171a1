"""The three ways in which the market operator can clear a whole day."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.problem import Block, Problem, stack
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.bus import PLANT, TSO, Conversation, ask, ask_one, tell
from flexcosim.protocols.local.messages import SolverSlack
from flexcosim.protocols.market.day_admm import each, natural_rho, negotiate_day
from flexcosim.protocols.market.day_messages import (
    DayAcceptance,
    DayAward,
    DayBids,
    DayClearing,
    DayDisclosureRequest,
    DayOffer,
    DayOfferRequest,
    DayOpening,
    DaySolution,
)
from flexcosim.protocols.market.messages import Disclosure

_FIRM = 30.0  # times the natural penalty: an accepted profile is to be kept


@dataclass(frozen=True)
class DayRules:
    hours: float
    max_rounds: int
    unserved_price: float


DayMechanism: TypeAlias = Callable[[DayOpening, DayRules], Conversation[DayClearing]]


def by_consensus(opening: DayOpening, rules: DayRules) -> Conversation[DayClearing]:
    outcome = yield from negotiate_day(opening, rules.max_rounds, rules.unserved_price)
    yield from _report(rules.hours * outcome.unsettled)
    return DayClearing(rounds=outcome.rounds, converged=outcome.converged)


def by_stacking(opening: DayOpening, rules: DayRules) -> Conversation[DayClearing]:
    """One planner joins everybody's day, down to the devices. A draft places the losses."""
    parties = [TSO, *opening.dsos]
    told = yield from ask(dict.fromkeys(parties, DayDisclosureRequest()), Disclosure)
    solver, blocks = _stacked(told)
    draft = solver.solve().values
    requests = {dso: DayDisclosureRequest(draft=draft[blocks[dso].columns]) for dso in opening.dsos}
    solver, blocks = _stacked(told | (yield from ask(requests, Disclosure)))
    found = solve_exclusive(solver)
    price = found.dual("interface") / rules.hours
    prices = {TSO: price} | {dso: price[[i]] for i, dso in enumerate(opening.dsos)}
    yield from tell(
        {
            name: DaySolution(
                values=found.values[at.columns], duals=found.duals[at.rows], price=prices[name]
            )
            for name, at in blocks.items()
        }
    )
    yield from _report(found.slack)
    return DayClearing(rounds=2, converged=True)


def by_offers(opening: DayOpening, _: DayRules) -> Conversation[DayClearing]:
    """Each DSO makes one offer, the TSO clears, and orders go down."""
    offers = yield from ask(dict.fromkeys(opening.dsos, DayOfferRequest()), DayOffer)
    taken = yield from ask_one(TSO, DayBids(offers=tuple(offers.values())), DayAcceptance)
    rho = _FIRM * natural_rho(opening.import_mw)
    yield from tell(each(DayAward, opening.dsos, taken.price, taken.import_mw, rho))
    return DayClearing(rounds=1, converged=True)


def _stacked(told: dict[str, Disclosure]) -> tuple[Solver, dict[str, Block]]:
    whole, blocks = stack((name, Problem.unpack(own.problem)) for name, own in told.items())
    interfaces = whole.add_rows("interface", whole[f"{TSO}/traded"].shape)
    whole.add_terms(interfaces, whole[f"{TSO}/traded"])
    for rows, dso in zip(interfaces, list(told)[1:], strict=True):
        whole.add_terms(rows, whole[f"{dso}/import"], -1)
    return Solver(whole, "the monolithic day-ahead problem", central=True), blocks


def _report(slack: float) -> Conversation[None]:
    return tell({PLANT: SolverSlack(problem="day-ahead clearing", amount=slack)})
