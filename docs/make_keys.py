"""Writes scenario-keys.md from the schema: python docs/make_keys.py"""

from pathlib import Path
from typing import get_args

import tomli_w
from pydantic import BaseModel

from flexcosim.sims.keys import Table
from flexcosim.sims.readers.keys import (
    FileSeries,
    ListSeries,
    SessionColumns,
    SessionFile,
    SyntheticSeries,
)
from flexcosim.sims.scenario.devices import Uniform
from flexcosim.sims.scenario.schema import Scenario

TARGET = Path(__file__).with_name("scenario-keys.md")
REUSING = {"cases"}  # it holds batteries, which are listed under aggregators
HEAD = """# Scenario keys

Generated from the schema by `python docs/make_keys.py`. [Scenarios](scenarios.md) explains the
forms: a *series* key takes a value for each PTU, and a *drawn* key also takes a range.
[Input files](inputs.md) explains the keys for files, and the [glossary](glossary.md) explains terms
such as the programme time unit (PTU). A meaning that starts with "Study" holds only in a study.
"""


def classes_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [found for part in get_args(annotation) for found in classes_in(part)]


def default_of(field):
    if field.is_required():
        return "required"
    if field.default in (None, [], {}) or isinstance(field.default, Table):
        return ""
    return "`" + tomli_w.dumps({"x": field.default}).removeprefix("x = ").strip() + "`"


def places(table, path, found):
    """Each table of the schema, with every path at which it can stand."""
    found.setdefault(table, []).append(path)
    if len(found[table]) == 1:
        for name, field in table.model_fields.items():
            for inner in classes_in(field.annotation) if name not in REUSING else ():
                if not issubclass(inner, ListSeries | FileSeries | SyntheticSeries | Uniform):
                    places(inner, f"{path}.{name}".lstrip("."), found)
    return found


def section(title, table):
    lines = [f"## {title}", "", "| key | form | default | meaning |", "| --- | --- | --- | --- |"]
    for name, field in table.model_fields.items():
        inner = classes_in(field.annotation)
        drawn = any(issubclass(kind, Uniform) for kind in inner)
        form = "series" if ListSeries in inner else "drawn" if drawn else "table" if inner else ""
        lines.append(
            f"| `{field.alias or name}` | {form} | {default_of(field)} | {field.description} |"
        )
    return "\n".join(lines) + "\n"


def render():
    sections = [
        section(", ".join(f"`{path}`" if path else "Top level" for path in paths), table)
        for table, paths in places(Scenario, "", {}).items()
    ]
    sections += [
        section("A series from a file", FileSeries),
        section("A synthetic series", SyntheticSeries),
        section("A fleet from a file (from `columns` on: `evs` alone)", SessionFile),
        section("The `columns` of a log of sessions", SessionColumns),
    ]
    return "\n".join([HEAD, *sections])


if __name__ == "__main__":
    TARGET.write_text(render(), "utf-8")
