"""The tables in a pandapower JSON file.

pandapower's own loader imports the modules and builds the objects that a file names. Here the file
is only ever data.
"""

import json
from typing import Any

import pandas as pd

from flexcosim.sims.errors import InputError

Net = dict[str, Any]  # tables by element, and a few settings


def read_net(text: str) -> Net:
    try:
        content = json.loads(text)
        for _ in range(3):  # some versions wrap the net, or store it as a string
            content = json.loads(content) if isinstance(content, str) else content
            content = content.get("_object", content) if isinstance(content, dict) else content
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError("it is nested too deeply, or has too long a number.") from None
    if not isinstance(content, dict) or "bus" not in content:
        raise InputError("it is not a pandapower net: it has no table of buses.")
    net = {
        key: _decoded(key, value) for key, value in content.items() if not key.startswith("res_")
    }
    if isinstance(profiles := net.get("profiles"), dict):
        net["profiles"] = {key: _decoded(key, value) for key, value in profiles.items()}
    return net


def _decoded(key: str, value: Any) -> Any:
    if not isinstance(value, dict) or "_object" not in value:
        return value
    inner = value["_object"]
    if value.get("_class") != "DataFrame":
        return inner
    try:
        table = json.loads(inner) if isinstance(inner, str) else inner
        if value.get("orient", "split") != "split":
            return pd.DataFrame(table).rename(index=lambda i: int(i) if i.isdecimal() else i)
        return pd.DataFrame(
            table["data"],
            [str(i) if isinstance(i, list) else i for i in table["index"]],
            list(map(str, table["columns"])),
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f'its table "{key}" is damaged ({error}).') from None
