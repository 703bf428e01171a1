"""A central script for a village: one linear problem a day in CVXPY, and a batch power flow.

It reads its input from the scenario's system, and shares no model with flexcosim. It knows every
home's data, keeps the feeder head's rating alone, and has no real time, messages or settlement.
"""

import cvxpy as cp
import numpy as np
from power_grid_model import LoadGenType, PowerGridModel, initialize_array

MARGIN = 0.9  # of the head's rating, for losses and reactive power


def run(system):
    """Plan and replay each day. Returns the energy bill and the highest loading."""
    (dso,) = system.dsos.values()
    network, grid, hours = dso.network, dso.network.grid, system.horizon.hours
    fleets = [
        (fleet, grid.position(node.bus))
        for node in system.tree.nodes.values()
        for fleet in node.fleets
    ]
    states = [fleet.initial_state.copy() for fleet, _ in fleets]
    limit = MARGIN * grid.rating_mva[np.isin(grid.line_from, grid.substations)].sum()
    flows, bill, peak = _flow_model(grid), 0.0, 0.0
    for day in system.horizon.days():
        ptus, kept = np.arange(day.start, day.stop + system.ahead), len(day)
        price, loads = system.prices.energy[ptus], network.loads[:, ptus].copy()
        parts = []
        for kind, model in MODELS.items():
            chosen = [k for k, (fleet, _) in enumerate(fleets) if fleet.kind == kind]
            rows = [(k, row) for k in chosen for row in fleets[k][0].present(range(*_ends(ptus)))]

            def field(name, rows=rows):
                return np.array([getattr(fleets[k][0], name)[row] for k, row in rows])

            start = np.array([states[k][row] for k, row in rows])
            parts.append((rows, *model(field, start, ptus, hours, fleets[chosen[0]][0])))
        total = loads[0].sum(axis=1) + sum(cp.sum(part[1], axis=0) for part in parts)
        cost = hours * price @ total + sum(part[3] for part in parts)
        rules = [cp.abs(total) <= limit, *(rule for part in parts for rule in part[4])]
        cp.Problem(cp.Minimize(cost), rules).solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
        for rows, power, state, *_ in parts:
            for (k, row), mw, end in zip(rows, power.value, state.value[:, kept - 1], strict=True):
                loads[0, :, fleets[k][1]] += mw
                states[k][row] = end
        import_mw, loading = _replay(flows, grid, loads[:, :kept])
        bill, peak = bill + hours * price[:kept] @ import_mw, max(peak, loading)
    return {"energy_bill": bill, "peak_loading": peak}


def _ends(ptus):
    return ptus[0], ptus[-1] + 1


def _column(field):
    return lambda name: field(name)[:, None]


def _evs(field, start, ptus, hours, _):
    of = _column(field)
    plugged = np.clip(np.minimum(of("departure"), ptus + 1) - np.maximum(of("arrival"), ptus), 0, 1)
    power = cp.Variable(plugged.shape, bounds=[0, plugged * of("power_mw")])
    gain = cp.multiply(hours * of("efficiency"), power)
    state, rule = _store(start, 1.0, gain)
    leaves = field("departure") <= ptus[-1] + 1
    short = cp.pos(field("expected_mwh") - state[:, -1])
    cost = (leaves * field("shortfall_price")) @ short
    return power, state, cost, [rule, state[:, -1] <= np.maximum(field("max_mwh"), start)]


def _heat_pumps(field, start, ptus, hours, fleet):
    of = _column(field)
    keeps = np.exp(-hours * of("conductance_mw_per_k") / of("capacitance_mwh_per_k"))
    power = cp.Variable((start.size, ptus.size), nonneg=True)
    steady = fleet.outdoor_c[ptus] + cp.multiply(of("cop") / of("conductance_mw_per_k"), power)
    state, rule = _store(start, keeps, cp.multiply(1 - keeps, steady))
    warm = state - of("setpoint_c")
    prices = cp.multiply(of("warm_price"), warm), cp.multiply(-of("cold_price"), warm)
    rules = [rule, power <= of("power_mw"), warm >= -of("band_k")]
    return power, state, hours * cp.sum(cp.maximum(*prices)), rules


def _batteries(field, start, ptus, hours, _):
    of, shape = _column(field), (start.size, ptus.size)
    most = np.broadcast_to(of("power_mw"), shape)
    charge, discharge = (cp.Variable(shape, bounds=[0, most]) for _ in "cd")
    stored = cp.multiply(of("charge_efficiency"), charge) - discharge / of("discharge_efficiency")
    state, rule = _store(start, 1.0, cp.multiply(hours / of("capacity_mwh"), stored))
    wear = hours * cp.sum(cp.multiply(of("wear_cost"), charge + discharge))
    return charge - discharge, state, wear, [rule, state >= 0, state <= 1]


def _pv(field, start, ptus, hours, _):
    available = field("baseline_mw")[:, ptus]
    power = cp.Variable(available.shape, bounds=[available, 0])
    cost = hours * cp.sum(cp.multiply(field("price")[:, None], power - available))
    return power, power, cost, []


def _store(start, keeps, gain):
    state = cp.Variable(gain.shape)
    before = cp.hstack([start[:, None], state[:, :-1]])
    return state, state == cp.multiply(keeps, before) + gain


MODELS = {"ev": _evs, "heat_pump": _heat_pumps, "battery": _batteries, "pv": _pv}


def _flow_model(grid):
    """At 1 kV and 1 MVA, an ohm is one per unit."""
    buses, lines = grid.buses.size, grid.line_from.size
    ids = np.split(np.arange(2 * buses + lines + 1), np.cumsum([buses, lines, buses]))
    line = {"from_node": grid.line_from, "to_node": grid.line_to, "from_status": 1, "to_status": 1}
    line |= {"r1": grid.resistance_pu, "x1": grid.reactance_pu, "c1": 0, "tan1": 0}
    source = {"node": grid.substations[0], "status": 1, "u_ref": grid.substation_voltage_pu}
    tables = {
        "node": {"u_rated": 1e3},
        "line": line | {"i_n": 1e3 * grid.rating_mva / np.sqrt(3)},
        "sym_load": {"node": ids[0], "status": 1, "type": LoadGenType.const_power},
        "source": source | {"sk": 1e15},
    }
    data = {}
    for (name, columns), own in zip(tables.items(), ids, strict=True):
        data[name] = initialize_array("input", name, own.size)
        for column, values in (columns | {"id": own}).items():
            data[name][column] = values
    return PowerGridModel(data)


def _replay(model, grid, loads):
    update = initialize_array("update", "sym_load", loads.shape[1:])
    update["p_specified"], update["q_specified"] = 1e6 * loads
    found = model.calculate_power_flow(update_data={"sym_load": update})
    return found["source"]["p"][:, 0] / 1e6, np.nanmax(found["line"]["loading"])
