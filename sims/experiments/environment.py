"""The PettingZoo environment behind `parallel_env`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import EzPickle, seeding
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from flexcosim.agents.bidding.strategy import Markup, Observation
from flexcosim.protocols.currency import TYPICAL_PRICE
from flexcosim.sims.errors import InputError
from flexcosim.sims.experiments.simulation import Simulation, draw_seed
from flexcosim.sims.results.folder import plain_scenario
from flexcosim.sims.running.bidding import check_bidder
from flexcosim.sims.scenario.load import Loaded

Vectors: TypeAlias = dict[str, NDArray[np.float32]]
Infos: TypeAlias = dict[str, dict[str, Any]]


class Environment(ParallelEnv, EzPickle):  # type: ignore[misc]
    """Runs one simulation in each episode, and lets its players set their markups.

    A copy is built anew from the same arguments, and so needs its own `reset`.
    """

    observation_names = tuple(field.name for field in fields(Observation) if field.name != "time")
    render_mode = None

    def __init__(
        self, loaded: Loaded, players: list[str], highest_markup: float | None, reward: str
    ) -> None:
        EzPickle.__init__(self, loaded, players, highest_markup, reward)
        if reward not in ("profit", "market_profit"):
            raise InputError(f'reward is {reward!r}, but must be "profit" or "market_profit".')
        if not players or len(set(players)) < len(players):
            raise InputError(f"players must name one party or more, each once, but is {players}.")
        self.metadata = {"name": "flexcosim", "render_modes": []}
        self._scenario, self._reward = plain_scenario(loaded.scenario), reward
        self._first_seed: int | None = loaded.scenario.seed
        self.np_random, self.np_random_seed = seeding.np_random(self._first_seed)
        self.simulation = simulation = Simulation(self._scenario)
        simulation.check_open()
        for name in players:
            check_bidder(simulation.system, name, simulation.party(name).role)
        if highest_markup is None:
            highest_markup = TYPICAL_PRICE * simulation.system.price_unit
        if not 0 < highest_markup < np.inf:
            raise InputError(f"highest_markup is {highest_markup}, but must be above 0.")
        self.possible_agents, self.agents = players, list[str]()
        self.action_spaces = {name: Box(0.0, highest_markup, (2,)) for name in players}
        size = (len(self.observation_names),)
        self.observation_spaces = {name: Box(-np.inf, np.inf, size) for name in players}

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Vectors, Infos]:
        """Start an episode. A seed is the run's own, and also restarts `np_random`."""
        chosen = self._first_seed if seed is None else int(seed)
        self.simulation = Simulation(
            self._scenario, seed=draw_seed(self.np_random) if chosen is None else chosen
        )
        if seed is not None:
            self.np_random, self.np_random_seed = seeding.np_random(chosen)
        self._first_seed = None
        self.agents = list(self.possible_agents)
        return self._observe(), {name: {} for name in self.agents}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[Vectors, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        simulation, players = self.simulation, self.agents
        if not players:
            raise InputError("no episode is under way: call reset.")
        if set(actions) != set(players):
            raise InputError(f"the actions are for {list(actions)}, but the players are {players}.")
        markups = {name: self._markup(name, actions[name]) for name in players}
        for name, markup in markups.items():
            simulation.party(name).bid(markup)
        simulation.step()
        observations = self._observe()
        rewards = {n: getattr(simulation.party(n).observation, self._reward) for n in players}
        self.agents = players if simulation.running else []
        # The horizon is a time limit, and no end of the game.
        ends = dict.fromkeys(players, False), dict.fromkeys(players, not simulation.running)
        return observations, rewards, *ends, {name: {} for name in players}

    def close(self) -> None:
        self.simulation.close()

    def _markup(self, name: str, action: Any) -> Markup:
        space = self.action_spaces[name]
        try:
            valid = space.contains(np.asarray(action, np.float32))
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                f"the action of {name} is {action!r}, but must be two markups from 0 to "
                f"{space.high[0]:g}."
            )
        return Markup(*map(float, action))

    def _observe(self) -> Vectors:
        seen = {name: self.simulation.party(name).observation for name in self.agents}
        return {
            name: np.array([getattr(own, key) for key in self.observation_names], np.float32)
            for name, own in seen.items()
        }
