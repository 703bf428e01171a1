"""The devices of a site that a user has modelled in Pyomo.

The plant does not trust a setpoint. It solves the model of the PTU from the true state, and the
device draws the nearest power that the model allows.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.devices.modelled import Equations, first_states, modelled_among
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.agents.solving.stages import nearest
from flexcosim.protocols.local.messages import DeviceForecast
from flexcosim.protocols.local.modelled import ModelledForecast
from flexcosim.protocols.wire import Floats, Ints

_ROUNDING = 1e-5  # of a state's size


class Models:
    baseline_mw: Floats  # of the day's plan, as far as the models allow
    wanted_state: Floats  # at the end of the PTU, by the aggregator's setpoints

    def __init__(self, fleets: list[Fleet], price: Floats, needs_give: bool) -> None:
        """`price` is the wholesale price, whose mean values what a baseline leaves in store."""
        self._fleets, self._price, self._needs_give = modelled_among(fleets), price, needs_give
        self.state = first_states(self._fleets)
        counts = [len(fleet.state_names) for fleet in self._fleets for _ in fleet.names]
        self._owners = np.repeat(np.arange(len(counts)), counts)  # the device of each state

    def open_day(self, window: range) -> None:
        free, self._first = Equations.of(self._fleets, window), window.start
        wanted = np.vstack([f.envelope(window, f.initial_state).baseline_mw for f in self._fleets])
        self._baseline = free.valuing(float(self._price[window].mean())).follow(wanted, self.state)
        start = self._baseline.values[free.before]
        for at in np.flatnonzero(self._differs(free, start) & (not self._needs_give))[:1]:
            states = [(f, d, n) for f in self._fleets for d in f.names for n in f.state_names]
            fleet, device, name = states[at]
            raise Infeasible(
                f'{fleet.stages.subject} has no plan for the coming {len(window)} PTUs: "{name}" '
                f"of {device} is {self.state[at]:.6g}, and would have to be {start[at]:.6g}. "
                "Let its needs give at a cost"
            )
        self._equations, self._baseline_cost = free.starting_from(start), free.costs(self._baseline)
        self.baseline_mw = self._baseline.values[free.power]

    def added_to(self, forecast: DeviceForecast, rows: Ints) -> ModelledForecast:
        return ModelledForecast(
            **dict(forecast),
            equations=self._equations.pack(rows),
            baseline_state=self._baseline.values[self._equations.state],
        )

    def step(self, ptu: int, setpoint_mw: Floats, cut_off: bool) -> dict[str, Any]:
        """Return the fields of a `SiteReading` for these devices."""
        now, owners, count = (
            Equations.of(self._fleets, range(ptu, ptu + 1)),
            self._owners,
            setpoint_mw.size,
        )
        aims = [(now.before, self.state, 1.0), (now.power[:, 0], setpoint_mw * (not cut_off), 1.0)]
        aims = [*aims[:: -1 if cut_off else 1], (now.state[0], self.wanted_state, 1.0)]
        found = nearest(now.problem, aims, now.subject)
        # Where the model has no solution from the true state, the owner's need has given.
        start, before = found.values[now.before], self.state
        given = self._differs(now, start)
        self.state, cost, first = (
            found.values[now.state[0]],
            now.costs(found)[:, 0],
            np.zeros(count),
        )
        first[owners[::-1]] = self.state[::-1]
        lacking = given * np.maximum(now.stored_mwh * (start - before), 0)
        return {
            "power_mw": found.values[now.power[:, 0]] * (not cut_off),
            "state": first,
            "energy_mwh": np.bincount(owners, now.stored_mwh * self.state, count),
            "owner_cost": cost,
            "true_cost": cost,
            "remuneration": cost - self._baseline_cost[:, ptu - self._first],
            "need_unmet": np.bincount(owners, given, count) > 0,
            "missed_mwh": np.bincount(owners, lacking, count),
            "gained_mwh": np.bincount(owners, now.stored_mwh * (self.state - before), count),
        }

    def _differs(self, equations: Equations, start: Floats) -> NDArray[np.bool_]:
        """Say of each state whether it is not the true one, beyond rounding."""
        problem, columns = equations.problem, equations.state[0]
        sizes = np.abs([problem.lower[columns], problem.upper[columns], self.state])
        size = np.where(np.isfinite(sizes), sizes, 0).max(axis=0, initial=1)
        return np.asarray(np.abs(start - self.state) > _ROUNDING * size)
