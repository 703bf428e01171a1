"""The parties of a simulation, as Mesa agents. Each is a window on one party for the experimenter.

The part that decides is built anew each day, and holds no reference to the window or the model.
"""

import os
from typing import Protocol

from flexcosim.agents.bidding.strategy import Markup, Observation, Strategy, checked
from flexcosim.protocols.bus import Member
from flexcosim.protocols.currency import counting_in
from flexcosim.sims.building.system import System
from flexcosim.sims.errors import InputError
from flexcosim.sims.running.bidding import Bidding, check_bidder
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.mesa_base import Agent
from flexcosim.sims.running.problem_files import write_problem


class Model(Protocol):
    """What a party needs of the model that it is in."""

    system: System
    bidding: Bidding
    actors: dict[str, Member]
    done: int
    ideal: bool

    def check_open(self) -> None: ...


class Party(Agent):
    """One party of a `Simulation`, which gives it by `party(name)` and in `agents`.

    Attributes:
        name: Its name in the scenario.
        role: "tso", "market operator", "genco", "dso", "aggregator", "prosumers" or "fsp". Every
            unit in the TSO's grid is a "genco", wind farms too.
    """

    model: Model

    def __init__(self, model: Model, name: str, role: str) -> None:
        super().__init__(model)
        self.name, self.role = name, role

    def __repr__(self) -> str:
        return f"Party({self.name!r}, {self.role!r})"

    @property
    def observation(self) -> Observation:
        """What this party knows now, and what a strategy of its own would see."""
        return self.model.bidding.observation(self.name, self.model.done)

    @property
    def strategy(self) -> Strategy | None:
        """Its strategy object, with all that it has learnt, or None if it has none."""
        return self.model.bidding.strategies.get(self.name)

    def write_problem(self, path: str | os.PathLike[str], stage: str = "day-ahead") -> None:
        """Write the problem that this party last decided as a file. Cones are left out.

        Args:
            path: Ends in `.lp` or `.mps`, which sets the format.
            stage: "day-ahead" or "ptu", and for a DSO also "activation". The manual's page
                on Pyomo lists what each holds.

        Raises:
            InputError: If the party has no such problem.

        Example:
            >>> simulation = flexcosim.Simulation("game")
            >>> simulation.step()
            >>> simulation.party("tso").write_problem("tso.lp", stage="ptu")
        """
        model = self.model
        if model.ideal:
            raise InputError('under "ideal" one planner decides, and no party has a problem.')
        if not model.actors:
            raise InputError(f"{self.name} has decided nothing yet: take a step first.")
        when = model.system.horizon.describe(model.done - 1)
        with counting_in(model.system.price_unit), failing_in(when):
            write_problem(model.actors.get(self.name), self.name, self.role, stage, path, when)

    def bid(self, markup: Markup | float) -> None:
        """Give a Genco, a DSO or an aggregator this markup in the next PTU, whatever its strategy.

        Args:
            markup: A `Markup`, or one number in money per MWh for both directions.

        Raises:
            InputError: If this party cannot bid, or the markup is not valid.
        """
        model = self.model
        model.check_open()
        check_bidder(model.system, self.name, self.role)
        try:
            both = checked(markup, ())
        except ValueError as error:
            raise InputError(f"the bid of {self.name}: {error}.") from None
        model.bidding.given.setdefault(model.done, {})[self.name] = both
