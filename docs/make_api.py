"""Writes api.md from the docstrings of the public names. Run it after changing one."""

import inspect
import re
import textwrap
from pathlib import Path

import flexcosim
import flexcosim.extend

TARGET = Path(__file__).with_name("api.md")
HEAD = """# API reference

These names, and the members that are listed here, keep working in every later version.
All else is internal. This page is made from the docstrings by `python docs/make_api.py`.
"""
MEMBERS = {
    "Results": "figures figure save_figure report save",
    "Simulation": "ptu ptus now step run_model party change table results close",
    "BidCurve": "without_steps",
    "Fleet": "build envelope step energy_mwh as_known",
    "FlexibilityCosts": "scaled",
    "Inference": "guess score",
    "Method": "combine total",
    "Party": "observation strategy bid write_problem",
    "Protection": "profile bids",
    "PyomoDevice": "define baseline_mw",
    "Scheme": "configure clear clear_day ask_dsos ask_tso curves accept award",
    "Strategy": "bid bid_day_ahead",
}
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)


def public():
    """Each name with its module and object, and then its members."""
    for module in (flexcosim, flexcosim.extend):
        for name in module.__all__:
            yield module, name, (found := getattr(module, name))
            for member in MEMBERS.get(name, "").split():
                yield module, f"{name}.{member}", getattr(found, member)


def parameters(found):
    if not (inspect.isroutine(found) or found is flexcosim.Simulation):
        return None
    own = inspect.signature(found).parameters.values()
    return [p.replace(annotation=p.empty) for p in own if p.name != "self"]


def markdown(docstring):
    text, *rest = SECTION.split(docstring)
    parts = [text.strip()]
    for title, body in zip(rest[::2], map(textwrap.dedent, rest[1::2]), strict=True):
        joined = re.sub(r"\n +", " ", body.strip())
        if title == "Example":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif title == "Returns":
            parts.append(f"**Returns:** {joined}")
        else:
            lead = "Raises " if title == "Raises" else ""
            parts.append(re.sub(r"^([\w*]+):", rf"- {lead}`\1`:", joined, flags=re.MULTILINE))
    return "\n\n".join(parts)


def render():
    parts, last = [HEAD.strip()], None
    for module, name, found in public():
        if module is not last:
            parts.append(f"## In {(last := module).__name__}")
        taken = parameters(found)
        call = "" if taken is None else str(inspect.Signature(taken))
        if "." in name:
            parts.append(f"**`{name}{call}`**")
        else:
            parts += [f"### {name}", *[f"`{name}{call}`"] * bool(call)]
        parts.append(markdown(inspect.getdoc(found)))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    TARGET.write_text(render(), "utf-8")
