"""A party's words depend only on its own data and on its mail, and never on a later truth."""

from collections import defaultdict
from collections.abc import Generator
from copy import deepcopy
from dataclasses import asdict
from unittest.mock import patch

import pytest

from crossed_cases import SCHEMES, lane
from flexcosim.agents.agent import Recipe
from flexcosim.protocols.bus import TSO, WORLD
from flexcosim.protocols.currency import counting_in
from flexcosim.sims.building.recipes import make_recipes
from flexcosim.sims.building.system import make_system
from flexcosim.sims.running.simulation import SystemModel
from flexcosim.sims.scenario.load import load
from fsp_cases import zone

BOTH = {"instruments": ["envelopes", "dimming"], "tariff": {"peak": 50}}
CASES = [
    *({"market.scheme": scheme} for scheme in [*SCHEMES[:-1], "envelopes", "dimming"]),
    *({"market.scheme": scheme} | BOTH for scheme in ("admm", "price-following", "uncoordinated")),
    {"protections.masked_sums": True} | BOTH,
]
# One secret of each of these parties. Its own words may change, and nobody else's.
SECRETS = {
    TSO: {"tso.gencos.peaker.bid": 2000},
    "dso": {"dsos.dso.line_limits.0.mva": 0.04},
    "second": {"aggregators.second.batteries.0.power_mw": 0.009},
    "house": {"aggregators.house.evs.0.power_kw": 7, "aggregators.house.evs.0.expected_kwh": 24},
}


def system_of(scenario, keys):
    loaded = load(scenario, keys)
    return make_system(loaded.scenario, loaded.horizon)


class Tapped:
    """Keeps all that an agent hears, and all that it says after each thing that it has heard."""

    def __init__(self, agent, tape):
        self.name, self.role, self._agent, self._tape = agent.name, agent.role, agent, tape

    def handle(self, message, sender):
        answer, heard = self._agent.handle(message, sender), (message, sender)
        if isinstance(answer, Generator):
            try:
                requests = next(answer)
                while True:
                    self._tape.append((heard, words(requests)))
                    heard = dict((yield requests))
                    requests = answer.send(heard)
            except StopIteration as end:
                answer = end.value
        self._tape.append((heard, words({"reply": answer})))
        return answer


def words(messages):
    return {to: message and message.encode() for to, message in messages.items()}


def tapes_of(system, ptus):
    tapes, seen, build, model = defaultdict(list), [], Recipe.build, SystemModel(system)
    guards = {r.name: r.kind for r in make_recipes(system, system.horizon.days()[0])}

    def tapped(recipe):
        outermost = recipe.kind is guards[recipe.name]
        return Tapped(build(recipe), tapes[recipe.name]) if outermost else build(recipe)

    with patch.object(Recipe, "build", tapped):
        for ptu in range(1, ptus + 1):
            model.step()
            seen += [asdict(model.bidding.observation(agent.name, ptu)) for agent in model.agents]
    return tapes, seen


def replayed(agent, tape):
    """Give an agent the mail of a tape. One conversation can start while another is waiting."""
    waiting = []
    for heard, _ in tape:
        answer = agent.handle(*heard) if isinstance(heard, tuple) else waiting.pop()
        if isinstance(answer, Generator):
            try:
                requests = answer.send(None if isinstance(heard, tuple) else heard)
                waiting.append(answer)
                yield words(requests)
                continue
            except StopIteration as end:
                answer = end.value
        yield words({"reply": answer})


def from_the_world(tape):
    """Return the forecasts among its mail. Later meters may show what others have done."""
    mail = (heard for heard, _ in tape if isinstance(heard, tuple) and heard[1] in WORLD)
    return [message.encode() for message, _ in mail if "Forecast" in type(message).__name__]


@pytest.mark.parametrize("keys", CASES, ids=str)
def test_with_the_same_mail_nobody_else_says_anything_new(keys):
    tapes, _ = tapes_of(system_of(lane(), keys), 2)
    for owner, secret in SECRETS.items():
        system = system_of(lane(), keys | secret)
        with counting_in(system.price_unit):
            for recipe in make_recipes(system, system.horizon.days()[0]):
                if recipe.name != owner:
                    tape = tapes[recipe.name]
                    assert list(replayed(recipe.build(), tape)) == [said for _, said in tape]


def test_a_forecast_shows_no_other_partys_secret():
    tapes, _ = tapes_of(system_of(lane(), BOTH), 1)
    for owner, secret in SECRETS.items():
        other, _ = tapes_of(system_of(lane(), BOTH | secret), 1)
        changed = {
            n for n, tape in tapes.items() if from_the_world(tape) != from_the_world(other[n])
        }
        assert changed <= {owner}
        assert [said for _, said in tapes[owner]] != [said for _, said in other[owner]]


@pytest.mark.parametrize("keys", [CASES[0], CASES[1], *CASES[-5:-1]], ids=str)
def test_no_word_and_no_observation_depends_on_a_later_truth(keys):
    """The truths differ from the third PTU on, and the price after the run lies past the plan."""
    scenario = lane()
    fsp = {"name": "fsp", "parent": "dso", "bus": 1, "greenhouses": [zone()]}
    fsp |= {"electric_boilers": [{"max_mw": 0.25}], "request_error_mw": 0.01}
    scenario |= {"fsps": [fsp], "assessment": {"scenarios": 2}}
    found = []
    for later in (1, 5):
        truths = {
            "prices.imbalance": [80, 80, *[80 * later] * 4],
            "market.need_mw": {"2": [0, 0, *[0.01 * later] * 4]},
            "fsps.fsp.request_mw": [0, 0, *[0.002 * later] * 4],
            "forecasts.beyond": {"prices.energy": [50 * later] * 4},
        }
        tapes, seen = tapes_of(system_of(deepcopy(scenario), keys | truths), 2)
        heard = {name: from_the_world(tape) for name, tape in tapes.items()}
        found.append((heard, {n: [said for _, said in tape] for n, tape in tapes.items()}, seen))
    assert found[0] == found[1]
