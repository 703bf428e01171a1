"""From cases, schemes, methods and protections to the checked scenarios that are to be run."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from flexcosim.agents.aggregation.methods import MONOLITHIC
from flexcosim.agents.aggregator.protections import PROTECTIONS
from flexcosim.agents.market.schemes import SCHEMES
from flexcosim.sims.building.choices import IDEAL as IDEAL
from flexcosim.sims.building.choices import NOTHING as NOTHING
from flexcosim.sims.building.choices import Answers, scheme_names
from flexcosim.sims.building.choices import Choices as Features
from flexcosim.sims.errors import InputError
from flexcosim.sims.experiments.comparing.cases import Cases
from flexcosim.sims.report.results import Results, make_results
from flexcosim.sims.running.simulate import prepare
from flexcosim.sims.scenario.load import Loaded, Source, blaming, load
from flexcosim.sims.scenario.overrides import parse_override
from flexcosim.sims.scenario.privacy import SETTINGS, Protections

NONE = "none"
_LADDER = (
    *(NONE, "masked_sums", "least_group=5", "curve_steps=1"),
    *("epsilon=1000", "epsilon=100", "epsilon=30", "epsilon=10", "epsilon=1"),
    *("load_epsilon=10", "masked_sums+least_group=5+curve_steps=1"),
)
_CROSSED = {"schemes": "market.scheme", "methods": "aggregation.method"}
_CROSSED["protections"] = "protections"


class Labels(NamedTuple):
    case: str  # empty without named cases
    scheme: str
    method: str
    protection: str


@dataclass(frozen=True)
class Variant:
    """A row of the comparison."""

    labels: Labels
    scenario: dict[str, Any]  # resolved
    asked: bool  # or else it is there as a yardstick

    @cached_property
    def fingerprint(self) -> str:
        """Cases that differ in scheme, method or protections alone share their yardsticks."""
        keys = self.scenario
        if self.labels.scheme in (NOTHING, IDEAL):
            keys = keys | {"aggregation": keys["aggregation"] | {"method": NONE}}
        return hashlib.sha256(json.dumps(keys, default=str).encode()).hexdigest()


@dataclass(frozen=True)
class Choices:
    """What is crossed with each case. None stands for the default."""

    schemes: list[str] | None
    methods: list[str] | None
    protections: list[str] | None
    yardsticks: bool


@dataclass
class Plan:
    blank: Results
    variants: dict[Labels, Variant] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def listed(given: Iterable[Any] | None, name: str) -> list[Any] | None:
    if given is None:
        return None
    if isinstance(given, str) or not isinstance(given, Iterable) or not (values := list(given)):
        raise InputError(f"{name} must be a list of one or more, not {given!r}.")
    return list(dict.fromkeys(values))


def make_plan(
    scenario: Source, overrides: Mapping[str, Any], cases: Cases | None, choices: Choices
) -> Plan:
    loaded = load(scenario, overrides)
    plan = Plan(make_results(loaded, "compare", {}, {}))
    if cases is None:
        _add(plan, "", loaded, _schemes(loaded, choices.schemes), choices)
    for name, keys in (cases or {}).items():
        with blaming(f'the case "{name}"'):
            _refuse_crossed(keys, choices)
            shared = {key: value for key, value in overrides.items() if key not in keys}
            own = load(scenario, shared | keys)
            _add(plan, name, own, choices.schemes or [own.scenario.market.scheme], choices)
        inputs = plan.blank.manifest["inputs"]
        inputs += [entry for entry in own.inputs if entry not in inputs]
    return plan


def _schemes(loaded: Loaded, given: list[str] | None) -> list[str]:
    """Unasked, envelopes and dimming run only if the scenario's own scheme is one of them."""
    scenario, named = loaded.scenario, ("envelopes", "dimming")
    names = [name for name in scheme_names() if name not in named or name in SCHEMES.names()]
    names = given or (scheme_names() if scenario.market.scheme in named else names)
    refused = (
        {NOTHING, IDEAL} if scenario.tariff.dynamic else {IDEAL} if scenario.instruments else ()
    )
    return [name for name in dict.fromkeys([MONOLITHIC, *names]) if given or name not in refused]


def _refuse_crossed(keys: Mapping[str, Any], choices: Choices) -> None:
    for name, crossed in _CROSSED.items():
        for key, value in keys.items():
            within = [f"{key}.{part}" for part in value] if isinstance(value, Mapping) else []
            for each in (key, *within) if getattr(choices, name) else ():
                setting = name == "protections" and each.rpartition(".")[2] in SETTINGS
                if f"{each}.".startswith(f"{crossed}.") and not setting:
                    raise InputError(f"it sets {each}, and {name} are given too. Drop one.")


def _add(plan: Plan, case: str, loaded: Loaded, schemes: list[str], choices: Choices) -> None:
    given, stored = loaded.scenario, _stored(loaded)
    guards = choices.protections or [_describe(given.protections)]
    untouched = bool(case) and not (choices.schemes or choices.methods or choices.protections)
    for variant in product(
        dict.fromkeys([*schemes, *([NOTHING, IDEAL] if choices.yardsticks else [])]),
        choices.methods or [given.aggregation.method],
        [step for name in guards for step in (_LADDER if name == "all" else [name])],
    ):
        scheme, asked = variant[0], variant[0] in schemes
        try:
            if untouched and asked:  # exactly what `run` makes of the case's overrides
                prepare(loaded)
                labels, keys = (scheme, _method(loaded), variant[2]), stored
            else:
                own = stored if asked else _as_yardstick(stored)
                labels, keys = _resolve(own, loaded.label, *variant)
        except InputError as error:
            insisted = asked and (choices.schemes is not None or bool(case))
            if insisted or not _optional(scheme):
                raise
            note = f"{_optional(scheme)}: {error}"
            plan.notes.append(f'in the case "{case}", {note}' if case else note)
            continue
        plan.variants[Labels(case, *labels)] = Variant(Labels(case, *labels), keys, asked)


def _optional(scheme: str) -> str:
    """What is lost without a scheme that the comparison can do without."""
    lost = {IDEAL: "no share of the attainable saving is given", NOTHING: "no saving is given"}
    return lost.get(scheme, "")


def doing_nothing(scenario: dict[str, Any]) -> dict[str, Any]:
    """The yardstick of a resolved scenario."""
    scenario = _as_yardstick(scenario)
    return _resolve(scenario, "the twin", NOTHING, scenario["aggregation"]["method"], NONE)[1]


def _as_yardstick(scenario: dict[str, Any]) -> dict[str, Any]:
    """A yardstick has no instrument and asks for no drafts. It is billed the rest of the tariff."""
    tariff = {key: value for key, value in scenario["tariff"].items() if key != "dynamic"}
    return scenario | {"tariff": tariff, "instruments": []}


def _stored(loaded: Loaded) -> dict[str, Any]:
    return make_results(loaded, "run", {}, {}).scenario


def _describe(keys: Protections) -> str:
    changed = {key: value for key, value in keys.chosen.items() if key != "own"}
    parts = [key if value is True else f"{key}={value:g}" for key, value in changed.items()]
    return "+".join([*parts, *(own.name for own in keys.own)]) or NONE


def _method(loaded: Loaded) -> str:
    """Planners and yardsticks have none."""
    chosen = Features.of(loaded.scenario)
    if chosen.discloses:
        return MONOLITHIC
    offers = not chosen.ideal and chosen.answers is Answers.ORDERS
    return loaded.scenario.aggregation.method if offers else NONE


def _resolve(
    scenario: dict[str, Any], label: str, scheme: str, method: str, protection: str
) -> tuple[tuple[str, str, str], dict[str, Any]]:
    """A checked scenario and its labels. Planners and yardsticks have no method or protection."""
    keys = {"market.scheme": scheme, "aggregation.method": method}
    given = scenario["protections"]
    bare = scenario | {"protections": {k: given[k] for k in SETTINGS if k in given}}
    method = _method(unguarded := load(bare, keys))
    if method in (MONOLITHIC, NONE) and not Features.of(unguarded.scenario).plans_alone:
        protection = NONE
    if scheme == IDEAL:
        del bare["faults"]
    for part in protection.split("+") if protection != NONE else ():
        if part in PROTECTIONS.names():
            known = [own for own in given["own"] if own["name"] == part]
            bare["protections"].setdefault("own", []).extend(known or [{"name": part}])
        else:
            keys.update([parse_override(f"protections.{part}{'' if '=' in part else '=true'}")])
    loaded = replace(load(bare, keys), label=label)
    prepare(loaded)
    return (scheme, method, protection), _stored(loaded)
