"""An aggregator's fleets, from their keys."""

import numpy as np

from flexcosim.agents.devices.batteries import Batteries
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.devices import AggregatorSpec, Battery
from flexcosim.sims.world.draws import Draws


def make_fleets(spec: AggregatorSpec, key: str, draws: Draws) -> list[Fleet]:
    if not spec.batteries:
        raise InputError(f'{key} ("{spec.name}") has no devices.')
    return [_batteries(spec.batteries, f"{key}.batteries", draws)]


def _batteries(specs: list[Battery], key: str, draws: Draws) -> Batteries:
    horizon = draws.horizon
    ends_day = np.zeros(len(horizon), bool)
    ends_day[[day[-1] for day in horizon.days()]] = True
    surplus, deficit = np.zeros((2, len(specs), len(horizon)))
    for number, spec in enumerate(specs):
        if spec.balancing is None:
            continue
        for time in spec.balancing.times:
            if time.second or time.minute % (60 * horizon.hours):
                raise InputError(f"{key}[{number}].balancing.times has {time}, where no PTU ends.")
        due = horizon.ending_at(spec.balancing.times)
        surplus[number, due] = spec.balancing.surplus_price
        deficit[number, due] = spec.balancing.deficit_price
    return Batteries(
        hours=horizon.hours,
        ends_day=ends_day,
        initial_state=np.array([spec.soc for spec in specs]),
        power_mw=np.array([spec.power_mw for spec in specs]),
        capacity_mwh=np.array([spec.capacity_mwh for spec in specs]),
        charge_efficiency=np.array([spec.efficiency for spec in specs]),
        discharge_efficiency=np.array([s.discharge_efficiency or s.efficiency for s in specs]),
        wear_cost=np.array([spec.wear_cost for spec in specs]),
        return_to_start=np.array([spec.return_to_start for spec in specs]),
        surplus_price=surplus,
        deficit_price=deficit,
    )
