"""Writes the table of refused pairs at the end of docs/limits.md, from the one in the code."""

from pathlib import Path

from flexcosim.sims.building.refusals import REFUSED

TARGET = Path(__file__).with_name("limits.md")
HEAD = "| this | is refused with | because |\n| --- | --- | --- |\n"


def render():
    rows = [f"| {first.name} | {second.name} | {reason} |\n" for first, second, reason in REFUSED]
    return TARGET.read_text("utf-8").partition(HEAD)[0] + HEAD + "".join(rows)


if __name__ == "__main__":
    TARGET.write_text(render(), "utf-8")
