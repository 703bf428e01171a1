"""The functions behind the commands."""

from collections.abc import Mapping
from typing import Any

from flexcosim.sims.errors import InputError
from flexcosim.sims.results.folder import Results, make_results
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.scenario.load import Loaded, Source, load
from flexcosim.sims.simulate import simulate
from flexcosim.sims.studies.activation import study_activation
from flexcosim.sims.studies.aggregation import study_aggregation
from flexcosim.sims.studies.market import study_market
from flexcosim.sims.studies.portfolio import study_portfolio
from flexcosim.sims.studies.prosumers import study_prosumers

_STUDIES = {
    "market": study_market,
    "aggregation": study_aggregation,
    "activation": study_activation,
    "prosumers": study_prosumers,
    "portfolio": study_portfolio,
}


def run(
    scenario: Source,
    *,
    scheme: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Results:
    """Simulate a scenario: a TOML file, a bundled example's name, or a dict of the same keys.

    `overrides` maps dotted keys to values, as `--set` does. Raises `InputError` before anything is
    solved, or `RunError` if a problem has no solution.
    """
    loaded = _load(scenario, scheme, method, seed, overrides)
    return make_results(loaded, "run", *simulate(loaded, progress))


def study(
    stage: str,
    scenario: Source,
    *,
    scheme: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Results:
    """Run one stage alone, by the agents and models of `run`, whose arguments it takes."""
    if stage not in _STUDIES:
        raise InputError(f'there is no study "{stage}". {nearest(stage, list(_STUDIES))}')
    loaded = _load(scenario, scheme, method, seed, overrides)
    return make_results(loaded, f"study {stage}", *_STUDIES[stage](loaded, progress))


def _load(
    scenario: Source,
    scheme: str | None,
    method: str | None,
    seed: int | None,
    overrides: Mapping[str, Any] | None,
) -> Loaded:
    chosen = {"market.scheme": scheme, "aggregation.method": method, "seed": seed}
    given = {key: value for key, value in chosen.items() if value is not None}
    return load(scenario, {**(overrides or {}), **given})
