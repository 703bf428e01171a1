"""One aggregator's appliances and adjustable loads over some days."""

import numpy as np

from flexcosim.agents.prosumers.appliances import ApplianceModel
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.rescheduling.messages import HomesSetpoints
from flexcosim.protocols.wire import Ints
from flexcosim.sims.building.surprises.spells import during_any
from flexcosim.sims.building.system import System
from flexcosim.sims.plant.prosumer_site import ProsumerSite
from flexcosim.sims.plant.sites import owners_terms


class ProsumerRun:
    """It adds itself to a problem, with each start a fraction. `total` has its power, by PTU."""

    def __init__(self, problem: Problem, system: System, name: str, days: list[range]) -> None:
        self._problem, self._name, terms = problem, name, owners_terms(system)
        site = ProsumerSite(*system.tree.nodes[name].appliances or ([], []), system.horizon)
        self._models: dict[int, ApplianceModel] = {}
        self._starts: dict[int, Ints] = {}
        self._terms = terms
        for ptus in days:
            model = self._models[ptus.start] = ApplianceModel(site.open_day(ptus), terms.rules)
            prices = terms.day_ahead_price[ptus], terms.real_time_price[ptus]
            problem.include(f"{name}/{ptus.start}/", model.planner_problem(*prices))
        self.total = np.concatenate([problem[f"{name}/{first}/power"] for first in self._models])
        cut = during_any(system.tree.nodes[name].cuts, range(days[0].start, days[-1].stop))
        problem.cost[self.total[cut]] += system.horizon.hours * system.scenario.missed_price
        self.total[cut] = problem.add_variables(f"{name}/cut_off", int(cut.sum()), 0, 0)

    def decide(self, relaxed: Solution) -> None:
        for first, model in self._models.items():
            columns = self._problem[f"{self._name}/{first}/starts"]
            self._starts[first], taken = model.whole_starts(relaxed.values[columns])
            self._problem.lower[columns] = self._problem.upper[columns] = taken

    def setpoints(self, solution: Solution, ptus: range, slot: int) -> HomesSetpoints:
        model, at = self._models[ptus.start], f"{self._name}/{ptus.start}/"
        starting, ptu = np.flatnonzero(self._starts[ptus.start] == slot), ptus[slot]
        prices = model.load_prices(self._terms.real_time_price[[ptu]])[:, 0]
        given_kw = solution[at + "given"][slot]
        return HomesSetpoints(
            starting=starting,
            payment=model.payments(self._terms.day_ahead_price[ptus])[starting],
            power_mw=model.loads_mw[:, slot] - model.adjust(slot, given_kw / 1000, prices, np.inf),
            price=prices,
        )
