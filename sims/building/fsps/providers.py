"""The FSPs of a scenario."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcosim.agents.agent import Recipe
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.fsp.agent import Fsp, FspRules
from flexcosim.agents.fsp.resources import Zones
from flexcosim.protocols.local.fsp import Links
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.devices.appliances import Owners
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.fsps.resources import Group, make_groups
from flexcosim.sims.building.fsps.zones import under_policy
from flexcosim.sims.building.names import check_names
from flexcosim.sims.building.tree import Node, Tree
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.fsps import FspSpec, PolicySpec
from flexcosim.sims.scenario.schema import Scenario

WIND_ERROR = "wind_error"  # the name and the kind under which the request is metered


@dataclass(frozen=True)
class Provider:
    """An FSP's place in the world."""

    spec: FspSpec
    node: Node
    groups: list[Group]
    draws: Draws  # with the correlation of its own requests
    scenarios: int
    given_mw: Floats | None  # scenario by PTU, instead of drawn ones
    foresight: bool
    energy_price: Floats  # zero if the scenario gives none
    imbalance_price: Floats | None
    imbalance_known: bool  # in advance, as one number or as the wholesale price

    @property
    def policies(self) -> list[PolicySpec]:
        return self.spec.policies or [PolicySpec(name="base")]

    @cached_property
    def fleets_under(self) -> dict[str, list[Fleet]]:
        """By policy."""
        key, horizon = self.node.key, self.draws.horizon
        return {
            policy.name: [
                under_policy(fleet, policy, f"{key}.policies[{number}]", horizon)
                if isinstance(fleet, Zones)
                else fleet
                for fleet in self.node.fleets
            ]
            for number, policy in enumerate(self.policies)
        }

    @cached_property
    def request_mw(self) -> Floats:
        """The one that really comes."""
        if self.spec.request_mw is not None:
            return self.draws.series(self.spec.request_mw, f"{self.node.key}.request_mw")
        return self.draws.errors(self.spec.request_error_mw, self.spec.name, "request")

    @property
    def request_memory(self) -> float:
        hours = self.spec.request_hours
        return float(np.exp(-self.draws.horizon.hours / hours)) if hours else 0.0

    def expected_imbalance_price(self, day: range, hindsight: bool) -> float | None:
        """Return the mean size of that price over the day before. The first day has no past.

        There the wholesale price stands in. A price that is known in advance is taken as it is.
        """
        if (price := self.imbalance_price) is None:
            return None
        if hindsight or self.imbalance_known:
            return float(np.abs(price[day]).mean())
        past = price[max(day.start - self.draws.horizon.count(24), 0) : day.start]
        return float(np.abs(past if past.size else self.energy_price[day]).mean())

    def recipe(self, parent: str | None, follows_price: bool = True) -> Recipe:
        hours = self.draws.horizon.hours
        rules = FspRules(hours, self.foresight, self.spec.bid_margin, follows_price)
        return Recipe(Fsp, self.spec.name, (parent, rules))

    def links(self, present: list[Ints], last_mw: list[Floats]) -> Links:
        """Of the resources of a plan. Both lists are by fleet."""
        parts: dict[str, list[Floats]] = {field: [] for field in Links.model_fields}
        for group, rows, last in zip(self.groups, present, last_mw, strict=True):
            for field, found in parts.items():
                values = last if field == "last_mw" else getattr(group, field)
                found.append(np.broadcast_to(values, len(group.fleet))[rows])
        return Links(**{field: np.concatenate(found) for field, found in parts.items()})

    def requests(self, ptus: range) -> tuple[Floats, Floats | None]:
        """The scenarios of a day's assessment, and fresh ones if there are purchases to score."""
        buys = bool(self.spec.purchases)
        if self.given_mw is not None:
            given = self.given_mw[:, ptus]
            return (given[::2], given[1::2]) if buys else (given, None)
        return self._drawn(ptus, "scenarios"), self._drawn(ptus, "fresh") if buys else None

    def _drawn(self, ptus: range, sample: str) -> Floats:
        """The process of `Draws.errors`. More scenarios leave the earlier ones as they were."""
        draws, spec, memory = self.draws, self.spec, self.request_memory
        stream = draws.stream("assessment", spec.name, sample, str(ptus.start))
        noise = stream.standard_normal((self.scenarios if spec.request_error_mw else 1, len(ptus)))
        for slot in range(1, len(ptus)):
            noise[:, slot] = memory * noise[:, slot - 1] + np.sqrt(1 - memory**2) * noise[:, slot]
        return spec.request_error_mw * noise


def make_providers(scenario: Scenario, draws: Draws) -> dict[str, Provider]:
    check_names((f"fsps[{number}]", spec.name) for number, spec in enumerate(scenario.fsps))
    return {
        spec.name: _provider(scenario, spec, f"fsps[{number}]", draws)
        for number, spec in enumerate(scenario.fsps)
    }


def with_providers(tree: Tree, providers: dict[str, Provider], dsos: list[str]) -> Tree:
    """Each FSP stands right under its DSO, beside the aggregators."""
    nodes = [*tree.nodes.values(), *(provider.node for provider in providers.values())]
    check_names((node.key, node.name) for node in nodes)
    for node in (provider.node for provider in providers.values()):
        if node.parent is None:
            raise InputError(f"{node.key}.parent is missing: {node.name} needs a DSO above it.")
        if node.parent not in dsos:
            hint = nearest(node.parent, dsos)
            raise InputError(f'{node.key}.parent is "{node.parent}", which is no DSO. {hint}')
    return Tree({node.name: node for node in nodes})


def _provider(scenario: Scenario, spec: FspSpec, key: str, draws: Draws) -> Provider:
    def series(table: object, at: str, field: str, *limits: float) -> Floats | None:
        given = getattr(table, field)
        return None if given is None else draws.series(given, f"{at}.{field}", *limits)

    def limit(field: str) -> Floats:
        given = series(spec, key, field, 0)
        return draws.series(np.inf, key) if given is None else given

    groups = make_groups(
        spec, key, draws, series(scenario.weather, "weather", "outdoor_c", -90, 60)
    )
    fleets, limits = [g.fleet for g in groups], (-limit("max_export_mw"), limit("max_import_mw"))
    energy, imbalance = (series(scenario.prices, "prices", f) for f in ("energy", "imbalance"))
    listed = scenario.assessment.requests_mw
    return Provider(
        spec,
        Node(
            spec.name,
            key,
            spec.parent,
            spec.bus,
            fleets,
            *limits,
            owners=Owners([np.zeros(1, np.int64)]),
        ),
        groups,
        replace(draws, error_hours=spec.request_hours),
        scenario.assessment.scenarios,
        np.array([draws.series(s, "assessment.requests_mw") for s in listed]) if listed else None,
        scenario.assessment.foresight,
        np.zeros(len(draws.horizon)) if energy is None else energy,
        energy if imbalance is None else imbalance,
        isinstance(scenario.prices.imbalance, float | None),
    )
