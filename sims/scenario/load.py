"""From a file, an example's name or a dict to a valid scenario that needs no other file."""

import hashlib
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError

from flexcosim.sims.errors import InputError
from flexcosim.sims.examples import example_path, list_examples
from flexcosim.sims.scenario.base import FileSeries, ListSeries, Table, nearest
from flexcosim.sims.scenario.devices import FLEET_KEYS
from flexcosim.sims.scenario.explain import explain
from flexcosim.sims.scenario.fleet_tables import read_fleet
from flexcosim.sims.scenario.horizon import Horizon, make_horizon
from flexcosim.sims.scenario.overrides import anchor_files, apply_override
from flexcosim.sims.scenario.schema import FORMAT, Scenario
from flexcosim.sims.scenario.series import read_series
from flexcosim.sims.scenario.tables import read_text

Source: TypeAlias = str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Loaded:
    """A scenario in which each file is replaced by its values; `inputs` says which they were."""

    label: str
    scenario: Scenario
    horizon: Horizon
    inputs: list[dict[str, Any]]


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put `place` before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def load(source: Source, overrides: Mapping[str, Any]) -> Loaded:
    label, data = _read(source)
    with blaming(label):
        for key, value in overrides.items():
            apply_override(data, key, value)
        inputs: list[dict[str, Any]] = []
        _inline_fleets(data, "", inputs)
        scenario = _validate(data)
        horizon = make_horizon(scenario.time)
        return Loaded(label, _resolve(scenario, "", horizon, inputs), horizon, inputs)


def _read(source: Source) -> tuple[str, dict[str, Any]]:
    if isinstance(source, Mapping):
        return "scenario", anchor_files(dict(source), Path.cwd())
    path, examples = Path(source), list(list_examples())
    if not path.is_file():
        if str(source) in examples:
            path = example_path(str(source))
        elif (path / "scenario.toml").is_file():
            path /= "scenario.toml"
        else:
            hint = "" if path.suffix else f" {nearest(str(source), examples)}"
            raise InputError(f'"{source}" is neither a scenario file nor an example.{hint}')
    try:
        data = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {error}.") from None
    return str(source), anchor_files(data, path.absolute().parent)


def _validate(data: dict[str, Any]) -> Scenario:
    version = data.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"it has format {version}, and this flexcosim reads up to {FORMAT}.")
    try:
        return Scenario.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _inline_fleets(node: Any, key: str, inputs: list[dict[str, Any]]) -> None:
    """In each list of devices, replace an entry that names a file by the rows of that file."""
    for name, value in node.items() if isinstance(node, dict) else ():
        at = f"{key}.{name}".lstrip(".")
        if not isinstance(value, list):
            continue
        if name in ("aggregators", "dsos", "households"):
            for number, item in enumerate(value):
                _inline_fleets(item, f"{at}[{number}]", inputs)
        elif name in FLEET_KEYS and (key.startswith("aggregators") or ".households" in key):
            node[name] = []
            for number, entry in enumerate(value):
                if isinstance(entry, dict) and isinstance(entry.get("file"), str):
                    with blaming(f"{at}[{number}]"):
                        node[name] += read_fleet(entry, FLEET_KEYS[name])
                    inputs.append(_provenance(f"{at}[{number}]", file=entry["file"]))
                else:
                    node[name].append(entry)


def _provenance(key: str, file: str, **options: Any) -> dict[str, Any]:
    digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()
    return {"key": key, "file": file, **options, "sha256": digest}


def _resolve(node: Any, key: str, horizon: Horizon, inputs: list[dict[str, Any]]) -> Any:
    if isinstance(node, FileSeries):
        with blaming(key):
            values = read_series(node, horizon)
        inputs.append(_provenance(key, **node.model_dump(exclude_defaults=True)))
        return ListSeries(values.tolist())
    if isinstance(node, ListSeries) and len(node.root) != len(horizon):
        raise InputError(
            f"{key} has {len(node.root)} values, but the horizon has {len(horizon)} PTUs."
        )
    if isinstance(node, Table):
        fields = {
            name: _resolve(value, f"{key}.{name}".lstrip("."), horizon, inputs)
            for name, value in node
        }
        return node.model_copy(update=fields)
    if isinstance(node, list):
        return [_resolve(item, f"{key}[{i}]", horizon, inputs) for i, item in enumerate(node)]
    if isinstance(node, dict):
        return {
            name: _resolve(item, f"{key}.{name}", horizon, inputs) for name, item in node.items()
        }
    return node
