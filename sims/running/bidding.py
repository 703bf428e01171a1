"""Stands where each party's trader would: shows it its own statement, and takes its markup.

A strategy gets an `Observation` and nothing else, wherever its party's agent lives.
"""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.agent import State
from flexcosim.agents.bidding.strategy import Observation, Strategy, checked
from flexcosim.protocols.bus import TSO, AgentError
from flexcosim.protocols.local.messages import DeviceForecast, Envelope, GridForecast, Markups
from flexcosim.protocols.wire import Floats, Message
from flexcosim.sims.building import refusals
from flexcosim.sims.building.strategies import with_memory
from flexcosim.sims.building.system import System
from flexcosim.sims.errors import InputError
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.ledger import Payment
from flexcosim.sims.settlement.statements import Statement, statements

TABLE = "strategies"


class Settled:
    """The last PTU. Most runs never ask for its statements, so they are made on demand."""

    def __init__(self, delivery: Delivery, payments: list[Payment]) -> None:
        self.delivery, self._payments = delivery, payments

    @cached_property
    def statements(self) -> dict[str, Statement]:
        return statements(self.delivery, self._payments)


class Bidding:
    def __init__(self, system: System) -> None:
        self.system, self.strategies = system, _make_strategies(system)
        self.given: dict[int, dict[str, Floats]] = {}  # by PTU and party, by the experimenter
        self.settled: Settled | None = None
        self._resumed: dict[str, Statement] = {}
        self._day_markups: dict[str, Floats] = {}

    def statement(self, name: str) -> Statement:
        return (self.settled.statements if self.settled else self._resumed).get(name, Statement())

    def time(self, ptu: int) -> datetime:
        horizon = self.system.horizon
        start: datetime = horizon.starts[0].to_pydatetime()
        return (start + ptu * horizon.step).astimezone(horizon.zone)

    def observation(self, name: str, ptu: int) -> Observation:
        time = self.time(ptu)
        return Observation(
            ptu=ptu + 1,
            time=time,
            hour=time.hour + time.minute / 60,
            energy_price=float(self.system.prices.energy[ptu]),
            **self.statement(name)._asdict(),
        )

    def open_day(self, day: range, forecasts: Mapping[str, Message]) -> dict[str, Message]:
        """The forecasts, with the day's markups on the bids and costs in them."""
        told, ahead = dict(forecasts), self.system.ahead
        self._day_markups = self._ask_day(day)
        for name, markup in self._day_markups.items():
            up, down = np.pad(markup, [(0, 0), (0, ahead)], "edge")
            if name in (units := self.system.transmission.table.names):
                own = np.array(units) == name
                told[TSO] = _with_bids(told[TSO], np.outer(up, own), np.outer(down, own))
            else:
                told[name] = _with_costs(name, told[name], up, down)
        return told

    def day_markups(self, slot: int) -> dict[str, Floats]:
        return {name: markup[:, slot] for name, markup in self._day_markups.items()}

    def markups(self, ptu: int) -> dict[str, Floats]:
        """A strategy is asked even where it is overruled, so that it misses no PTU."""
        own = {
            name: _answer(name, strategy.bid, (), self.observation(name, ptu))
            for name, strategy in self.strategies.items()
        }
        return own | self.given.get(ptu, {})

    def messages(self, markups: Mapping[str, Floats]) -> dict[str, Message]:
        units, told = self.system.transmission.table.names, dict[str, Message]()
        for name, (up, down) in markups.items():
            if name not in units and (up or down):
                told[name] = Markups(up=up, down=down)
        if markups.keys() & set(units):
            up, down = np.transpose([markups.get(unit, np.zeros(2)) for unit in units])
            told[TSO] = Markups(up=up, down=down)
        return told

    def close(self, tables: Tables, settled: Settled) -> None:
        self.settled, delivery = settled, settled.delivery
        for name in delivery.markups:
            up, down = delivery.day_markups.get(name, np.zeros(2))
            tables.add(
                TABLE,
                delivery.ptu,
                party=name,
                **self.statement(name)._asdict(),
                day_markup_up=up,
                day_markup_down=down,
                overruled=name in self.given.get(delivery.ptu, ()),
            )

    def hand_over(self) -> State:
        last = self.settled.statements if self.settled else self._resumed
        return {name: np.array(statement) for name, statement in last.items()}

    def take_over(self, state: State) -> None:
        self._resumed = {name: Statement(*values.tolist()) for name, values in state.items()}

    def relive(self, day: range, rows: pd.DataFrame) -> None:
        """Shows the strategies a stored day again, which rebuilds their memory."""
        self._ask_day(day)
        for ptu in day:
            own, stored = self.markups(ptu), rows[rows["ptu"] == ptu + 1].set_index("party")
            self._resumed = {
                str(name): Statement(*map(float, row[list(Statement._fields)]))
                for name, row in stored.iterrows()
            }
            for name, markup in own.items():
                if tuple(markup) != (
                    self._resumed[name].markup_up,
                    self._resumed[name].markup_down,
                ):
                    raise InputError(
                        f"the strategy of {name} now bids otherwise than it did in "
                        f"{self.system.horizon.describe(ptu)}, so the run cannot be resumed. It "
                        "must take its random numbers from self.rng."
                    )

    def _ask_day(self, day: range) -> dict[str, Floats]:
        markups = {}
        for name, strategy in self.strategies.items():
            known = self.observation(name, day.start), self.system.prices.energy[day]
            if (markup := _answer(name, strategy.bid_day_ahead, (len(day),), *known)).any():
                markups[name] = markup
        return markups


def role_of(system: System, name: str) -> str:
    """Of a party below the market operator and the TSO."""
    if name in system.dsos:
        return "dso"
    if name in system.providers:
        return "fsp"
    if name in system.tree.nodes:
        return "prosumers" if system.tree.nodes[name].appliances else "aggregator"
    return "genco"


def check_bidder(system: System, name: str, role: str) -> None:
    if role not in ("genco", "dso", "aggregator"):
        raise InputError(
            f'{name} has the role "{role}", and only a Genco, a DSO or an aggregator has a markup.'
        )
    keys = system.scenario.protections
    if role == "aggregator" and keys.epsilon is not None:
        refusals.refuse(refusals.MARKUP, refusals.EPSILON, name)
    if role == "dso" and keys.load_epsilon is not None:
        refusals.refuse(refusals.DSO_MARKUP, refusals.LOAD_NOISE, name)


def _make_strategies(system: System) -> dict[str, Strategy]:
    tso = system.scenario.tso
    gencos = system.transmission.table.names[: len(tso.gencos) if tso else 0]
    parties = [
        *((f"tso.gencos[{number}]", name) for number, name in enumerate(gencos)),
        *((f"dsos[{number}]", name) for number, name in enumerate(system.dsos)),
        # A substation of households has its DSO's key, but is a party of its own.
        *((n.key, name) for name, n in system.tree.nodes.items() if not n.key.startswith("dsos")),
    ]
    makers, made = dict(with_memory(system.scenario)), {}
    for key, name in parties:
        if key in makers:
            check_bidder(system, name, role_of(system, name))
            made[name] = makers[key]()
            made[name].rng = system.draws.stream("strategy", name)
    return made


def _answer(name: str, ask: Callable[..., Any], shape: tuple[int, ...], *known: Any) -> Floats:
    markup = ask(*known)
    try:
        return checked(markup, shape)
    except ValueError as error:
        raise AgentError(f"the strategy of {name} gave no markup: {error}") from None


def _with_bids(forecast: Message, up: Floats, down: Floats) -> Message:
    assert isinstance(forecast, GridForecast)
    bids = {"bid": forecast.bid + up, "down_bid": forecast.down_bid - down}
    return GridForecast(**dict(forecast) | bids)


def _with_costs(name: str, forecast: Message, up: Floats, down: Floats) -> Message:
    if not isinstance(forecast, DeviceForecast) or (true := forecast.envelope) is None:
        raise AgentError(
            f"the strategy of {name} gave a day-ahead markup, which only a Genco or an aggregator "
            "with devices of its own can have"
        )
    costs = {"lower_cost": true.lower_cost + up, "raise_cost": true.raise_cost + down}
    return forecast.model_copy(update={"envelope": Envelope(**dict(true) | costs)})
