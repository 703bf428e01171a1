"""Fleets read from a table: a row is a device, and a column is one of its keys."""

from datetime import datetime, time
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.scenario.devices import Device
from flexcosim.sims.scenario.explain import explain
from flexcosim.sims.scenario.tables import TextTable, read_table

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_fleet(entry: dict[str, Any], kind: type[Device]) -> list[dict[str, Any]]:
    """The rows of the entry's `file`. The entry's other keys fill in what a row leaves empty."""
    shared = {key: value for key, value in entry.items() if key != "file"}
    table = read_table(Path(entry["file"]))
    keys, known = [name.casefold() for name in table.header], list(kind.model_fields)
    for key in keys:
        if key not in known:
            raise InputError(f'{table.path}: the column "{key}" is no key. {nearest(key, known)}')
        if keys.count(key) > 1:
            raise InputError(f'{table.path} has the column "{key}" twice.')
    columns = [_values(table, column, key) for column, key in enumerate(keys)]
    devices = [
        shared | {key: value for key, value in zip(keys, row, strict=True) if value is not None}
        for row in zip(*columns, strict=True)
    ]
    for line, device in zip(table.lines, devices, strict=True):
        try:
            kind.model_validate(device)
        except ValidationError as error:
            raise InputError(f"{table.path}, line {line}: {explain(error)}") from None
    return devices


def _values(table: TextTable, column: int, key: str) -> list[Any]:
    if key in ("name", "arrival", "departure", "return_to_start"):
        return [_text(table, row, column, key) for row in range(len(table.rows))]
    numbers = table.numbers(column)
    for row in np.flatnonzero(np.isnan(numbers)).tolist():
        if table.rows[row][column]:
            raise table.fault(row, column, "is not a number. Leave a cell empty for the default")
    values = [None if np.isnan(number) else number for number in numbers.tolist()]
    return [int(v) if key == "count" and v and v.is_integer() else v for v in values]


def _text(table: TextTable, row: int, column: int, key: str) -> Any:
    cell = table.rows[row][column]
    if not cell or key == "name":
        return cell or None
    if key == "return_to_start":
        if cell.casefold() not in _TRUTH:
            raise table.fault(row, column, "is neither true nor false")
        return _TRUTH[cell.casefold()]
    try:
        if ":" not in cell:
            raise ValueError(cell)
        if "-" in cell[:5]:
            return datetime.fromisoformat(cell.upper())
        return time.fromisoformat("0" * (cell[1] == ":") + cell)
    except ValueError:
        raise table.fault(row, column, "is not a time such as 17:30 or 2024-01-02 17:30") from None
