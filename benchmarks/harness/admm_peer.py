"""A day of ADMM clearings as a script in CVXPY, for Gencos on a copper plate and radial feeders.

It shares no model with flexcosim. Each PTU starts from the last one's price and quantities.
"""

import cvxpy as cp
import numpy as np

TOLERANCE, UNSERVED_PRICE = 1e-6, 3000.0


def _input(value, parametrised):
    return cp.Parameter(np.shape(value), value=value) if parametrised else value


class Party:
    """It builds its problem once if `parametrised`, and otherwise for each solve."""

    def __init__(self, data, rho, parametrised):
        self.data, self.rho, self.parametrised, self.problem = data, rho, parametrised, None

    def solve(self, **values):
        if self.problem is None or not self.parametrised:
            self.inputs = {name: _input(v, self.parametrised) for name, v in values.items()}
            self.problem = self.build(**self.inputs)
        else:
            for name, value in values.items():
                self.inputs[name].value = value
        self.problem.solve(cp.CLARABEL)
        return self.flexibility.value


class Tso(Party):
    def build(self, pull, need, lowest, highest):
        self.change, self.flexibility = cp.Variable(lowest.shape), cp.Variable(pull.shape)
        unserved = cp.Variable()
        self.cost = self.data["bid"] @ self.change + UNSERVED_PRICE * cp.abs(unserved)
        penalty = pull @ self.flexibility + self.rho / 2 * cp.sum_squares(self.flexibility)
        balance = cp.sum(self.change) + cp.sum(self.flexibility) + unserved == need
        limits = [balance, self.change >= lowest, self.change <= highest]
        return cp.Problem(cp.Minimize(self.cost + penalty), limits)


class Dso(Party):
    def build(self, pull, load_mw, load_mvar, position):
        d = self.data
        r, x, start, end, buses = d["r"], d["x"], d["from"], d["to"], np.eye(load_mw.shape[0])
        p, q, current = (cp.Variable(r.size) for _ in range(3))
        voltage, output = cp.Variable(len(buses)), cp.Variable(d["bid"].size)
        self.flexibility, supply_mvar = cp.Variable(), cp.Variable()
        supply = buses[0] * (position - self.flexibility) + buses[:, d["at"]] @ output
        arriving_p, arriving_q = p - cp.multiply(r, current), q - cp.multiply(x, current)
        drop = 2 * (cp.multiply(r, p) + cp.multiply(x, q)) - cp.multiply(r**2 + x**2, current)
        limits = [
            buses[:, end] @ arriving_p - buses[:, start] @ p + supply == load_mw,
            buses[:, end] @ arriving_q - buses[:, start] @ q + buses[0] * supply_mvar == load_mvar,
            voltage[end] == voltage[start] - drop,
            cp.SOC(current + voltage[start], cp.vstack([2 * p, 2 * q, current - voltage[start]])),
            voltage[0] == 1,
            voltage[1:] >= d["min_voltage"][1:] ** 2,
            voltage[1:] <= d["max_voltage"][1:] ** 2,
            output >= 0,
            output <= d["max_mw"],
        ]
        self.cost = d["bid"] @ (output - d["output_mw"])
        penalty = pull * self.flexibility + self.rho / 2 * cp.square(self.flexibility)
        return cp.Problem(cp.Minimize(self.cost + penalty), limits)


def clear_day(data, rho, parametrised):
    """The cost of redispatch, and each PTU's rounds."""
    gencos = data["gencos"]
    tso, dsos = Tso(gencos, rho, parametrised), [Dso(d, rho, parametrised) for d in data["dsos"]]
    price, target = np.zeros((2, len(dsos)))
    cost, rounds, last = 0.0, [], gencos["scheduled_mw"][0]
    for t, scheduled in enumerate(gencos["scheduled_mw"]):
        room = {
            "lowest": np.maximum(last - gencos["ramp_mw"], 0) - scheduled,
            "highest": np.minimum(last + gencos["ramp_mw"], gencos["max_mw"]) - scheduled,
        }
        now = [{k: d[k][t] for k in ("load_mw", "load_mvar", "position")} for d in data["dsos"]]
        rounds.append(0)
        while rounds[-1] < 1000:
            rounds[-1] += 1
            bought = tso.solve(pull=price - rho * target, need=data["need_mw"][t], **room)
            pulls = -price - rho * target
            sold = np.array([d.solve(pull=pulls[i], **now[i]) for i, d in enumerate(dsos)])
            before, target = target, (bought + sold) / 2
            primal, dual = bought - target, rho * (target - before)
            price = price + rho * primal
            if max(primal @ primal, dual @ dual) <= TOLERANCE:
                break
        last = scheduled + tso.change.value
        cost += data["hours"] * sum(party.cost.value for party in (tso, *dsos))
    return cost, rounds
