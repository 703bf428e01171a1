"""A scenario's tariff, envelopes and dimming, as the rules that DSOs and connections are given."""

from collections.abc import Collection, Iterator

import numpy as np

from flexcosim.agents.devices.batteries import Batteries
from flexcosim.agents.devices.curtailable import Curtailable, CurtailablePv
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.devices.heat_pumps import HeatPumps
from flexcosim.agents.dso.instruments.rules import (
    EnvelopeRules,
    InstrumentRules,
)
from flexcosim.protocols.instruments.messages import GridTariff, Registration
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.building.system import System
from flexcosim.sims.building.tariffs import months
from flexcosim.sims.building.tree import Node
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.schema import Scenario

_DEVIATIONS = 4.0  # of a load's error, that its rating allows for


def connections(system: System, dso: str) -> list[str]:
    """Prosumers and FSPs answer to no instrument. They count as load, and pay no tariff."""
    nodes = system.tree.nodes
    children = system.tree.children(dso)
    return [n for n in children if n not in system.providers and not nodes[n].appliances]


def check_instruments(system: System) -> None:
    scenario, tariff = system.scenario, system.scenario.tariff
    names = [name for dso in system.dsos for name in connections(system, dso)]
    if tariff.present and not names:
        raise InputError("tariff is set, but no DSO has a household or an aggregator of devices.")
    for node in system.tree.nodes.values():
        if node.contracted_mw is not None and node.name not in names:
            raise InputError(
                f'{node.key}.contracted_mw is set, but "{node.name}" pays no tariff of its own. '
                "That takes tariff.excess_price, and a meter right under a DSO."
            )
    for name in names:
        if (contracted_mw(system, name) is None) != (tariff.excess_price is None):
            raise InputError(
                "tariff.excess_price and contracted_mw go together, but "
                f'"{name}" ({system.tree.nodes[name].key}) has only one of them.'
            )
    minutes = 60 * system.horizon.hours
    if system.choices.dimming and scenario.dimming.delay_minutes > minutes:
        raise InputError(
            f"dimming.delay_minutes is {scenario.dimming.delay_minutes:g}, but an order must act "
            f"within its PTU of {minutes:g} minutes."
        )


def contracted_mw(system: System, connection: str) -> float | None:
    own = system.tree.nodes[connection].contracted_mw
    return system.scenario.tariff.contracted_mw if own is None else own


def make_instrument_rules(
    system: System, dso: str, heard: Collection[str], day: range
) -> InstrumentRules:
    scenario, choices = system.scenario, system.choices
    keys, envelopes = scenario.tariff, None
    if choices.envelopes:
        spec, margin = next(s for s in scenario.dsos if s.name == dso), scenario.envelopes.margin
        envelopes = EnvelopeRules(
            scenario.envelopes.sharing == "by-rating",
            margin * spec.load_error,
            margin * system.dsos[dso].network.table.forecast_error,
        )
    tariff = _tariff(system, range(day.start, day.stop + system.ahead))
    return InstrumentRules(
        {
            name: tariff.model_copy(update={"contracted_mw": contracted_mw(system, name)})
            for name in connections(system, dso)
            if name in heard
        },
        choices.plans_alone,
        make_procedure(scenario),
        scenario.market.unserved_price,
        keys.dynamic or 0.0,
        keys.dynamic_rounds,
        envelopes,
        scenario.dimming.least_kw / 1000 if choices.dimming else None,
    )


def _tariff(system: System, plan: range) -> GridTariff:
    """A higher peak serves the rest of its month too, so a plan bears its part of the price."""
    keys, month, month_price = system.scenario.tariff, None, None
    if keys.monthly_peak:
        month, _, left = months(system.horizon, plan)
        _, first, planned = np.unique(month, return_index=True, return_counts=True)
        month_price = keys.monthly_peak * planned / left[first]
    return GridTariff(
        import_price=system.tariff[plan],
        export_price=np.zeros(len(plan)),
        peak_price=keys.peak or 0.0,
        month=month,
        month_price=month_price,
        excess_price=keys.excess_price or 0.0,
    )


def delay_share(system: System) -> float:
    return min(system.scenario.dimming.delay_minutes / 60 / system.horizon.hours, 1.0)


def data_sheet(node: Node, day: range, scenario: Scenario) -> Registration:
    """Return the ratings of an aggregator's own devices."""
    fleets = node.announced
    most, firm = sum((_ratings_mw(fleet, day, scenario) for fleet in fleets), np.zeros((2, 2)))
    dimmable = np.concatenate([np.empty(0), *_dimmable(fleets)])
    return Registration(
        households=node.owners.count, most_mw=most, firm_mw=firm, dimmable_mw=dimmable
    )


def _dimmable(fleets: list[Fleet]) -> Iterator[Floats]:
    for fleet in fleets:
        by_device = fleet.dimmable_mw[np.unique(fleet.device_numbers, return_index=True)[1]]
        yield by_device[by_device > 0]


def _ratings_mw(fleet: Fleet, day: range, scenario: Scenario) -> Floats:
    """The most that a fleet can export and import, and below that what it cannot turn down."""
    if isinstance(fleet, Evs | HeatPumps):
        return np.array([[0, sum(mw.sum() for mw in _dimmable([fleet]))], [0, 0]])
    if isinstance(fleet, Batteries):
        return np.outer([1, 0], [fleet.power_mw.sum()] * 2)
    if isinstance(fleet, Curtailable):
        ends = fleet.baseline_mw, fleet.baseline_mw * (1 - fleet.share[:, None])
        lowest, highest = np.minimum(*ends), np.maximum(*ends)
        # The forecast's peak is no rating: a brighter or busier day would be cut for nothing.
        if isinstance(fleet, CurtailablePv):
            lowest = np.minimum(lowest, -np.reshape(fleet.capacity_mw, (-1, 1)))
        else:
            highest = highest * (1 + _DEVIATIONS * scenario.surprises.load_error)
    else:  # a user's type has no data sheet, so the day's bounds stand in
        stores = Stores.of(fleet.envelope(day, fleet.initial_state), fleet.hours, len(day))
        lowest, highest = stores.min_mw, stores.max_mw
    sides = np.array([[-lowest, highest], [-highest, lowest]])
    return np.asarray(sides.max(axis=-1, initial=0).sum(axis=-1))
