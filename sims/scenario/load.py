"""From a file, an example's name or a dict to a valid scenario that needs no other file."""

import hashlib
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from flexcosim.sims.errors import InputError
from flexcosim.sims.examples import example_path, list_examples
from flexcosim.sims.horizon import Horizon, make_horizon
from flexcosim.sims.keys import Table, nearest
from flexcosim.sims.readers.grids.sources import resolve_grid
from flexcosim.sims.readers.grids.tables import GridSource
from flexcosim.sims.readers.keys import FileSeries, ListSeries
from flexcosim.sims.readers.tables.text import read_bytes, read_text
from flexcosim.sims.scenario.devices import FLEET_KEYS
from flexcosim.sims.scenario.file_gencos import with_file_gencos
from flexcosim.sims.scenario.fleet_tables import read_fleet
from flexcosim.sims.scenario.limits import MAX_NUMBER, check_number, check_sizes
from flexcosim.sims.scenario.overrides import anchor_files, apply_override
from flexcosim.sims.scenario.scale import note_scale
from flexcosim.sims.scenario.schema import FORMAT, Scenario
from flexcosim.sims.scenario.series import read_series
from flexcosim.sims.validation import validated

Source: TypeAlias = str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Loaded:
    """A scenario in which each file is replaced by its values; `inputs` says which they were."""

    label: str
    scenario: Scenario
    horizon: Horizon
    inputs: list[dict[str, Any]]


@dataclass(frozen=True)
class _Found:
    """What reading the files turns up, beside their values."""

    extended: Horizon
    inputs: list[dict[str, Any]]
    beyond: dict[str, list[float]]  # by the key of every list: what its file has past the run


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put `place` before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def load(source: Source, overrides: Mapping[str, Any]) -> Loaded:
    try:
        label, data = _read(source)
        with blaming(label):
            for key, value in overrides.items():
                apply_override(data, key, value)
            return _load(label, data)
    except RecursionError:
        raise InputError("the scenario's tables are nested too deeply.") from None


def load_with(
    scenario: Source,
    scheme: str | None,
    method: str | None,
    seed: int | None,
    overrides: Mapping[str, Any] | None,
) -> Loaded:
    chosen = {"market.scheme": scheme, "aggregation.method": method, "seed": seed}
    given = {key: value for key, value in chosen.items() if value is not None}
    return load(scenario, {**(overrides or {}), **given})


def _load(label: str, data: dict[str, Any]) -> Loaded:
    # The horizon comes first, since it decides which rows of a file are kept.
    head = {
        k: v for k, v in data.items() if k in ("format", "time") or k not in Scenario.model_fields
    }
    horizon = make_horizon(_validate(head).time)
    inputs: list[dict[str, Any]] = []
    _inline_fleets(data, "", horizon, inputs)
    scenario, beyond = _validate(data), dict[str, list[float]]()
    scenario = _with_gencos(scenario, horizon, inputs)
    extended = horizon.extended(horizon.count(scenario.forecasts.hours_beyond))
    scenario = _with_beyond(
        _resolve(scenario, "", "", horizon, _Found(extended, inputs, beyond)), beyond
    )
    check_sizes(scenario, len(horizon))
    note_scale(scenario, inputs)
    return Loaded(label, scenario, horizon, inputs)


def _with_gencos(scenario: Scenario, horizon: Horizon, inputs: list[dict[str, Any]]) -> Scenario:
    tso = scenario.tso
    if tso is None or tso.gencos or not isinstance(source := tso.grid, GridSource):
        return scenario
    record = source.model_dump(exclude_defaults=True)
    with blaming("tso.grid"):
        tso, record["notes"] = with_file_gencos(tso, source, horizon)
    inputs.append(_provenance("tso.grid", record))
    return scenario.model_copy(update={"tso": tso})


def _with_beyond(scenario: Scenario, read: dict[str, list[float]]) -> Scenario:
    given = scenario.forecasts.beyond
    for key in given.keys() - read.keys():
        raise InputError(
            f'forecasts.beyond has "{key}", which is no list or file. {nearest(key, list(read))}'
        )
    beyond = {key: values for key, values in read.items() if values} | given
    forecasts = scenario.forecasts.model_copy(update={"beyond": beyond})
    return scenario.model_copy(update={"forecasts": forecasts})


def _read(source: Source) -> tuple[str, dict[str, Any]]:
    if isinstance(source, Mapping):
        return "scenario", anchor_files(dict(source), Path.cwd())
    path, examples = Path(source), list(list_examples())
    if not _is_file(path):
        if str(source) in examples:
            path = example_path(str(source))
        elif _is_file(path / "scenario.toml"):
            path /= "scenario.toml"
        else:
            hint = "" if path.suffix else f" {nearest(str(source), examples)}"
            raise InputError(f'"{source}" is neither a scenario file nor an example.{hint}')
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {error}.") from None
    return str(source), anchor_files(data, path.absolute().parent)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _validate(data: dict[str, Any]) -> Scenario:
    given = data.get("format")
    if isinstance(given, int) and given > FORMAT:
        raise InputError(f"it has format {given}, and this flexcosim reads up to {FORMAT}.")
    return validated(Scenario, data)


def _inline_fleets(node: Any, key: str, horizon: Horizon, inputs: list[dict[str, Any]]) -> None:
    """In each list of devices, replace an entry that names a file by the rows of that file."""
    for name, value in node.items() if isinstance(node, dict) else ():
        at = f"{key}.{name}".lstrip(".")
        if not isinstance(value, list):
            continue
        if name in ("aggregators", "fsps", "dsos", "households"):
            for number, item in enumerate(value):
                _inline_fleets(item, f"{at}[{number}]", horizon, inputs)
        elif name in FLEET_KEYS and (
            key.startswith(("aggregators", "fsps")) or ".households" in key
        ):
            node[name] = []
            for number, entry in enumerate(value):
                if isinstance(entry, dict) and isinstance(entry.get("file"), str):
                    with blaming(f"{at}[{number}]"):
                        devices, record = read_fleet(entry, FLEET_KEYS[name], horizon)
                    node[name] += devices
                    inputs.append(_provenance(f"{at}[{number}]", record))
                else:
                    node[name].append(entry)


def _provenance(key: str, record: dict[str, Any]) -> dict[str, Any]:
    if "file" not in record:
        return {"key": key, **record, "version": version("simbench")}
    digest = hashlib.sha256(read_bytes(Path(record["file"]))).hexdigest()
    return {"key": key, **record, "sha256": digest}


def _resolve(node: Any, key: str, field: str, horizon: Horizon, found: _Found) -> Any:
    """`field` is the schema's name for the node, which tells a series its unit."""
    if isinstance(node, FileSeries | GridSource):
        record = node.model_dump(exclude_defaults=True)
        with blaming(key):
            if isinstance(node, GridSource):
                node, record["notes"], _ = resolve_grid(node, horizon, key.startswith("tso"))
            else:
                named = "price" if key.startswith("prices.") else field
                values = read_series(node, found.extended, named, record).tolist()
                node = ListSeries.model_construct(values[: len(horizon)])
                found.beyond[key] = list(
                    takewhile(lambda v: abs(v) <= MAX_NUMBER, values[len(horizon) :])
                )
        found.inputs.append(_provenance(key, record))
    if isinstance(node, ListSeries):
        found.beyond.setdefault(key, [])
        if len(node.root) != len(horizon):
            raise InputError(
                f"{key} has {len(node.root)} values, but the horizon has {len(horizon)} PTUs."
            )
        for value in node.root:
            check_number(value, f"a value of {key}")
    elif isinstance(node, float):
        check_number(node, key)
    elif isinstance(node, int) and field != "seed" and abs(node) >= 2**53:
        raise InputError(f"{key} is too large a whole number.")
    elif isinstance(node, Table):
        fields = {
            name: _resolve(value, f"{key}.{name}".lstrip("."), name, horizon, found)
            for name, value in node
        }
        return node.model_copy(update=fields)
    elif isinstance(node, list):
        return [_resolve(item, f"{key}[{i}]", field, horizon, found) for i, item in enumerate(node)]
    elif isinstance(node, dict):
        return {k: _resolve(item, f"{key}.{k}", field, horizon, found) for k, item in node.items()}
    return node
