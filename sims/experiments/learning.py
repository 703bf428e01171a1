"""`parallel_env`: a simulation as a PettingZoo environment, under the extra `learning`."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.load import Source, load_with
from flexcosim.sims.start_method import keeping_start_method

if TYPE_CHECKING:
    from flexcosim.sims.experiments.environment import Environment


def parallel_env(
    scenario: Source,
    players: Iterable[str],
    *,
    scheme: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    highest_markup: float | None = None,
    reward: Literal["profit", "market_profit"] = "profit",
) -> "Environment":
    """Make a PettingZoo `ParallelEnv`, in which an episode is a run and a step is a PTU.

    An action is a player's markup up and down. An observation holds the numbers of its
    `Observation`, in the order of the environment's `observation_names`. `reset(seed=...)` sets
    the run's seed and restarts the generator `np_random`, from which each later reset without a
    seed draws one. A first reset without a seed takes the scenario's. The attribute `simulation`
    is the episode's `Simulation`.

    Args:
        scenario: As for `run`, as are `scheme`, `method`, `seed` and `overrides`.
        players: The names of Gencos, DSOs and aggregators. All other parties bid as the scenario
            says.
        highest_markup: The top of the action space, per MWh. By default it is the scenario's
            typical price.
        reward: Which of a player's profits is its reward.

    Raises:
        InputError: If a player cannot bid, or the extra `learning` is not installed.

    Example:
        >>> env = flexcosim.parallel_env("jiang", players=["adn1"])
        >>> observations, _ = env.reset(seed=1)
        >>> observations, rewards, *_ = env.step({"adn1": [0.0, 0.0]})
        >>> rewards.keys()
        dict_keys(['adn1'])
    """
    try:
        with keeping_start_method():
            from flexcosim.sims.experiments.environment import Environment
    except ModuleNotFoundError as error:
        if error.name not in ("gymnasium", "pettingzoo"):
            raise
        raise InputError(
            'parallel_env needs the extra "learning": pip install ".[learning]" in the project.'
        ) from None
    names = [players] if isinstance(players, str) else list(players)
    loaded = load_with(scenario, scheme, method, seed, overrides)
    return Environment(loaded, names, highest_markup, reward)
