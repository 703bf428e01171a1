"""`study`: one stage alone, as its paper has it."""

from collections.abc import Mapping
from typing import Any

from flexcosim.protocols.currency import counting_in
from flexcosim.sims.building.memory import check_memory
from flexcosim.sims.building.prices import find_price_unit
from flexcosim.sims.building.strategies import with_memory
from flexcosim.sims.errors import InputError, within_memory
from flexcosim.sims.experiments.studies.activation import study_activation
from flexcosim.sims.experiments.studies.aggregation import study_aggregation
from flexcosim.sims.experiments.studies.market import study_market
from flexcosim.sims.experiments.studies.portfolio import study_portfolio
from flexcosim.sims.experiments.studies.prosumers import study_prosumers
from flexcosim.sims.keys import nearest
from flexcosim.sims.report.results import Results, make_results
from flexcosim.sims.scenario.load import Source, blaming, load_with
from flexcosim.sims.scenario.schema import Scenario

_STUDIES = {
    "market": study_market,
    "aggregation": study_aggregation,
    "activation": study_activation,
    "prosumers": study_prosumers,
    "portfolio": study_portfolio,
}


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
    """Run one stage of the market alone, as the paper behind that stage has it.

    Args:
        stage: "market", "aggregation", "activation", "prosumers" or "portfolio".
        scenario: A TOML file, the name of a bundled example, or a dict with the same keys.
        scheme: How the TSO and the DSOs coordinate, in place of `market.scheme`.
        method: How aggregators make their offers, in place of `aggregation.method`.
        seed: The seed of every random draw, in place of the scenario's.
        overrides: Values by dotted key, as `--set` gives them.
        progress: Whether to show a progress bar.

    Raises:
        InputError: The scenario lacks something that this stage needs, or has something that it
            cannot simulate.
        RunError: A party's problem has no solution.

    Example:
        >>> round(flexcosim.study("market", "jiang").summary["cost"], 2)
        93.11
    """
    check_stage(stage)
    loaded = load_with(scenario, scheme, method, seed, overrides)
    given = loaded.scenario
    if stage != "market" and (given.faults.present or given.protections.present):
        raise InputError(
            f"{loaded.label}: `study {stage}` simulates no faults or protections. "
            "Take them out, or use `run`."
        )
    with blaming(loaded.label):
        check_detail(given)
        for key, _ in with_memory(given):
            raise InputError(f"{key}.strategy learns from its profit, which only `run` settles.")
        if stage == "market":
            check_memory(given, loaded.horizon, len(loaded.horizon))
    if given.uncertain:
        raise InputError(
            f"{loaded.label}: `study {stage}` simulates no surprises or outages. "
            "Take them out, or use `run`."
        )
    # Flattening a flow involves no money.
    unit = 1.0 if stage == "aggregation" else find_price_unit(given, loaded.horizon)
    with within_memory(loaded.label), counting_in(unit):
        return make_results(loaded, f"study {stage}", *_STUDIES[stage](loaded, progress))


def check_detail(scenario: Scenario) -> None:
    if scenario.output.detail != "full":
        raise InputError('output.detail is "days", which only `run` has. Set "full" for a study.')


def check_stage(stage: str) -> None:
    if stage not in _STUDIES:
        raise InputError(f'there is no study "{stage}". {nearest(stage, list(_STUDIES))}')
