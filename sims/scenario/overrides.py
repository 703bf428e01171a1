"""`--set dotted.key=VALUE`: changes to a scenario before it is checked."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.readers.grids.tables import as_source

_EITHER = {"time.days": "periods", "time.periods": "days"}  # setting one drops the other


def parse_override(text: str) -> tuple[str, Any]:
    """The value is TOML if it reads as such, and otherwise a string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f'--set takes dotted.key=VALUE, but got "{text}".')
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError) as error:
        if value.startswith(("{", "[")):
            raise InputError(
                f"--set {key}: {value} is not a TOML value ({error}). Text within it needs "
                "quotes, which the shell may have removed."
            ) from None
        return key, value


def apply_override(data: dict[str, Any], key: str, value: Any) -> None:
    """An entry of a list is chosen by its name, or by its position from 0."""
    *path, last = parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    node: Any = data
    for depth, part in enumerate(path):
        node = (
            node[_position(node, part, key)]
            if isinstance(node, list)
            else node.setdefault(part, {})
        )
        if not isinstance(node, dict | list):
            raise InputError(f"cannot set {key}: {'.'.join(parts[: depth + 1])} is not a table.")
    value = anchor_files({last: value}, Path.cwd())[last]
    node[_position(node, last, key) if isinstance(node, list) else last] = value
    if key in _EITHER and isinstance(node, dict):
        node.pop(_EITHER[key], None)
    _forget_beyond(data, parts, value)


def _forget_beyond(data: dict[str, Any], parts: list[str], value: Any) -> None:
    """A stored scenario holds what followed its series. That is void once they are replaced."""
    forecasts = data.get("forecasts")
    beyond = forecasts.get("beyond") if isinstance(forecasts, dict) else None
    for key in list(beyond) if isinstance(beyond, dict) else ():
        known = re.split(r"[.\[]", key)
        holds_it = isinstance(value, dict | list) and parts[-1] in known
        holds_it |= isinstance(value, dict) and parts[-1].isdecimal()
        if beyond and parts[0] == known[0] and (parts[-1] == known[-1] or holds_it):
            del beyond[key]


def anchor_files(data: Any, folder: Path) -> Any:
    """A copy in which every `file` is a full path, counted from `folder`."""
    if isinstance(data, list):
        return [anchor_files(item, folder) for item in data]
    if not isinstance(data, dict):
        return data
    return {
        key: str(folder / value)
        if key == "file" and isinstance(value, str | Path)
        else value
        if key == "where"
        else anchor_files(as_source(value) if key == "grid" else value, folder)
        for key, value in data.items()
    }


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _position(entries: list[Any], part: str, key: str) -> int:
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    for number, name in enumerate(names):
        if isinstance(name, str) and _composed(name) == _composed(part):
            return number
    if part.isdecimal() and int(part) < len(entries):
        return int(part)
    hint = nearest(part, [str(name or number) for number, name in enumerate(names)])
    raise InputError(f'cannot set {key}: the list has no entry "{part}". {hint}')
