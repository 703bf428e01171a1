"""The units that pandapower's optimal power flow dispatches, as entries of `tso.gencos`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from flexcosim.agents.grids.grid import listed
from flexcosim.sims.readers.grids.draft import Draft
from flexcosim.sims.readers.grids.elements import REQUIRED, rows, table_of
from flexcosim.sims.readers.grids.gencos import FileGenco, Keys, UnusableGencos
from flexcosim.sims.readers.grids.pandapower_json import Net

_TERMS = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")


def take_gencos(net: Net, draft: Draft) -> Net:
    """Adds them to the draft. Returns the net without the static generators that are among them."""
    costs = dict[str, list[Any]]()
    for name, cost in _costs(net):
        costs.setdefault(name, []).append(cost)
    if not costs:
        raise UnusableGencos("it has no poly_cost or pwl_cost, so its generators have no costs.")
    if loads := [row.Index for row in rows(net, "load", controllable=0.0) if row.controllable]:
        raise UnusableGencos(f"load {listed(loads)} is controllable, which a TSO's load cannot be.")
    gencos, known = list(_units(net)), set(table_of(net, "bus").index)
    for genco in gencos:
        if genco.bus not in known:
            raise genco.refusal("is at a bus that the net does not have")
    gencos = [genco for genco in gencos if genco.bus in draft.limits]
    draft.gencos = [_priced(genco, costs.get(genco.name, [[]])) for genco in gencos]
    if free := [genco.name for genco in gencos if genco.name not in costs]:
        draft.notes.append(f"Units without a cost bid 0, as in pandapower: {', '.join(free)}.")
    draft.notes += _scaling_notes(net, {genco.name for genco in gencos})
    taken = [row.Index for row in rows(net, "sgen", controllable=0.0) if row.controllable]
    return net | {"sgen": table_of(net, "sgen").drop(taken)}


def _units(net: Net) -> Iterator[FileGenco]:
    columns = {"bus": REQUIRED, "min_p_mw": math.nan, "max_p_mw": math.nan, "p_mw": 0.0}
    for kind in ("ext_grid", "gen", "sgen"):
        for row in rows(net, kind, **columns, scaling=1.0, controllable=float(kind == "gen")):
            name = f"{kind} {row.Index}"
            if row.controllable or kind == "ext_grid":
                yield FileGenco(name, row.bus, row.min_p_mw, row.max_p_mw)
            elif kind == "gen":
                yield FileGenco(name, row.bus, row.p_mw * row.scaling, row.p_mw * row.scaling)


def _scaling_notes(net: Net, names: set[str]) -> Iterator[str]:
    """Says what became of `scaling`, on which pandapower's two kinds of flow disagree."""
    for kind in ("gen", "sgen"):
        units = rows(net, kind, scaling=1.0, controllable=float(kind == "gen"))
        scaled = [row for row in units if row.scaling != 1 and f"{kind} {row.Index}" in names]
        if fixed := [row.Index for row in scaled if not row.controllable]:
            yield (
                f"The output of {kind} {listed(fixed)} is fixed at p_mw times scaling, as in "
                "pandapower's power flow. Its optimal power flow would leave scaling out."
            )
        if free := [row.Index for row in scaled if row.controllable]:
            yield (
                f"The scaling of {kind} {listed(free)} is not used: min_p_mw and max_p_mw hold as "
                "they are, as in pandapower's optimal power flow."
            )


def _costs(net: Net) -> Iterator[tuple[str, Any]]:
    """Yields each unit's name and cost, which is a list of coefficients or a table of pieces."""
    for row in rows(net, "poly_cost", element=REQUIRED, et="", **dict.fromkeys(_TERMS, 0.0)):
        yield f"{row.et} {row.element}", [getattr(row, term) for term in _TERMS]
    for row in rows(net, "pwl_cost", element=REQUIRED, et="", power_type="p"):
        if row.power_type == "p":
            try:
                pieces = np.array(table_of(net, "pwl_cost").points[row.Index], float, ndmin=2)
            except (AttributeError, TypeError, ValueError):
                raise UnusableGencos(f"pwl_cost {row.Index} has no table of points.") from None
            yield f"{row.et} {row.element}", pieces


def _priced(genco: FileGenco, costs: list[Any]) -> Keys:
    cost, *further = costs
    if further:
        raise genco.refusal(f"has {len(costs)} costs, but may have one")
    if isinstance(cost, list):
        return genco.polynomial(cost)
    shaped = cost.shape[1:] == (3,) and (np.abs(cost) < 1e15).all()
    if not shaped or (cost[1:, 0] != cost[:-1, 1]).any():
        raise genco.refusal("needs points [from, to, slope] that each start where the last ends")
    starts, ends, slopes = cost.T
    steps = np.r_[starts[0] * slopes[0], (ends - starts) * slopes]
    return genco.piecewise(np.r_[starts[0], ends], np.cumsum(steps))
