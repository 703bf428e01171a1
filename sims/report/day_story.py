"""A run in words: what happened, and how that compares with doing nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import MONEY
from flexcosim.sims.report.words import count, in_words, number, quantity
from flexcosim.sims.results.days import DAY_TABLES, held_back
from flexcosim.sims.results.folder import TWIN

SCHEMES = {
    "admm": "the TSO and the DSOs exchange prices and quantities until they agree",
    "monolithic": "one planner sees every grid and device",
    "hierarchical": "each DSO sends the TSO one bid curve that is safe for its feeder",
    "local-first": "each DSO serves itself first, and passes the leftover bids to the TSO",
    "tso-direct": "the TSO buys from the feeders' resources, blind to the feeders' limits",
    "shared-balancing": "each DSO balances its own feeder, and sells nothing",
    "tso-only": "the TSO balances with its own plants, and the DSOs keep their feeders safe",
    "price-following": "devices follow the price, and nobody guards the feeders",
    "uncoordinated": "nobody steers the devices, and nobody guards the feeders",
    "envelopes": "each DSO gives every connection a safe limit for each PTU",
    "dimming": "a DSO dims chargers and heat pumps while its feeder is overloaded",
    "ideal": "one planner knows everything, the future included",
}
_BROKEN = {
    "voltage_pu": "voltages",
    "rating_mva": "line ratings",
    "exchange_mw": "substations",
    "power_mw": "connections",
    "setpoint_mw": "setpoints",
    "need": "owners' needs",
}
_NOISE_MWH = 1e-4
_ALWAYS = ("system_cost", "peak_loading", "grid_violations")
_IF_ANY = ("overload_hours", "device_violations", "unserved_mwh", "household_missed_mwh")
_SURPRISES = {
    "late": ("late arrival", "late arrivals"),
    "early": ("early departure", "early departures"),
    "more": ("car that needed more", "cars that needed more"),
    "away": ("car that stayed away", "cars that stayed away"),
    "partial": ("order that was delivered in part", "orders that were delivered in part"),
}
_OUTAGES = ("outage", "announced outage")


def what_happened(stored: Stored) -> Iterator[str]:
    """The most telling sentences come first, since a terminal may have no room for the last."""
    found, horizon = stored.summary, stored.horizon
    start, scheme = horizon.local[0], found["scheme"]
    steps = count(found["ptus"], "time step (PTU)", "time steps (PTUs)")
    minutes = 60 * horizon.hours
    yield f"The run has {steps} of {minutes:g} minutes, from {start.day} {start:%b %Y, %H:%M}."
    rule = SCHEMES.get(scheme)
    yield f"Under the scheme {scheme}, {rule}." if rule else f"The scheme is {scheme}."
    yield from _worst_day(stored)
    yield from _shifts(stored)
    yield from _instruments(stored)
    yield from _surprises(stored)
    yield _limits(stored)
    yield from _balancing(stored)
    if "system_cost" not in found:
        yield f"The system spent {number(found['cost'])} {MONEY}."
    if found["unserved_mwh"] > 1e-6:
        yield f"{in_words(found['unserved_mwh'], 'MWh')} had to be shed or dumped."
    if found.get("fault_cost") is not None:
        yield f"Faults in the messages changed the cost by {number(found['fault_cost'])} {MONEY}."
    if "fsp_request_mwh" in found:
        yield (
            f"FSPs were asked for {in_words(found['fsp_request_mwh'], 'MWh')} by their customers, "
            f"and missed {in_words(found['fsp_unserved_mwh'], 'MWh')} of it."
        )


def _worst_day(stored: Stored) -> Iterator[str]:
    if stored.long and (peak := stored.summary.get("peak_loading")) is not None:
        day, feeders = stored.worst_day.clock[0], stored.by_day.rows("feeders")
        dates = feeders["time"].dt.tz_convert(stored.horizon.zone).dt.date
        yield (
            f"The worst day was {day.day} {day:%b %Y}, with a loading of {peak:.0%}. A feeder was "
            f"overloaded on {dates[feeders['overloaded']].nunique() or 'none'} of "
            f"{count(dates.nunique(), 'day')}."
        )


def _shifts(stored: Stored) -> Iterator[str]:
    """An aggregator's order includes those of its children."""
    if "orders" not in stored.tables:
        return
    tree, orders = stored.rows("aggregators"), stored.rows("orders")
    top = orders[orders["aggregator"].isin(tree["aggregator"][tree["parent"].isin(stored.dsos)])]
    moved = stored.horizon.hours * (top["ordered_mw"] - top["baseline_mw"])
    less, more = (float((sign * moved).clip(lower=0).sum()) for sign in (-1, 1))
    if less + more > _NOISE_MWH:
        yield (
            f"The day-ahead plans asked devices to draw {in_words(less, 'MWh')} less than their "
            f"baselines at some times, and {in_words(more, 'MWh')} more at others."
        )


def _instruments(stored: Stored) -> Iterator[str]:
    if revenue := stored.summary.get("tariff_revenue"):
        yield f"Connections paid {number(revenue)} {MONEY} in grid tariffs."
    if (terms := stored.tables.get("connections")) is not None:
        share = held_back(terms).mean() if terms["max_import_mw"].count() else None
        dimmed = (
            stored.horizon.hours * terms["ptu"][np.isfinite(terms["device_limit_mw"])].nunique()
        )
        told = f"Devices were dimmed for {number(dimmed)} h."
    elif "connection_days" in stored.tables:
        hours = stored.rows("connection_days").groupby("connection").sum(numeric_only=True)
        share = hours["held_hours"].mean() / (stored.horizon.hours * len(stored.ptus)) or None
        dimmed = float(hours["dimmed_hours"].max())
        told = f"A connection's devices were dimmed for up to {number(dimmed)} h."
    else:
        return
    if share is not None:
        yield f"Connections were at their envelope's limit {share:.0%} of the time."
    if "dimming" in stored.tables:
        peaks = stored.rows("dimming").groupby("part", sort=False)["loading"].max().dropna()
        parts = " and ".join(f"{peak:.0%} {part}" for part, peak in peaks.items())
        told += f" The loading reached {parts} the orders acted." * bool(parts)
        yield told if dimmed else "No device was dimmed."


def _surprises(stored: Stored) -> Iterator[str]:
    if (kinds := _counts(stored, "surprises", "kind", "events")).empty:
        return
    table = stored.tables.get("surprises")
    outages = pd.DataFrame() if table is None else table[table["kind"].isin(_OUTAGES)]
    if table is None and (how_many := int(kinds[kinds.index.isin(_OUTAGES)].sum())):
        yield f"The run had {count(how_many, 'outage')}."
    if len(outages) > 1:
        yield f"There were {len(outages)} outages, from PTU {outages['ptu'].min()} on."
    for row in outages.itertuples() if len(outages) == 1 else ():
        what = f"{row.element} of {row.party}"
        warning = "with" if row.kind != "outage" else "without"
        yield f"From PTU {row.ptu}, {what} was out for {number(row.size)} h, {warning} warning."
    parts = [count(kinds[kind], *names) for kind, names in _SURPRISES.items() if kind in kinds]
    if set(kinds.index) - {*_SURPRISES, *_OUTAGES}:
        parts.append("errors in households' forecasts")
    if parts:
        yield f"The plans met surprises: {', '.join(parts)}."


def _balancing(stored: Stored) -> Iterator[str]:
    found, market = stored.summary, stored.rows("market")
    up, down = found["need_up_mwh"], found["need_down_mwh"]
    parts = [f"was {in_words(up, 'MWh')} short"] * (up > 1e-6)
    parts += [f"had {in_words(down, 'MWh')} too much"] * (down > 1e-6)
    if not parts:
        yield "The day-ahead schedules held, so the TSO needed no flexibility."
        return
    gap = f"{parts[0]} at some times and {parts[1]} at others" if len(parts) > 1 else parts[0]
    yield f"Against the day-ahead schedules, the TSO {gap}."
    plants = stored.horizon.hours * float(market["genco_flexibility_mw"].abs().sum())
    low, high = (number(float(price)) for price in market["price"].agg(["min", "max"]))
    price = f"a price of {low}" if low == high else f"prices from {low} to {high}"
    dsos = found["dso_flexibility_mwh"]
    yield (
        f"To close that gap, power plants moved up or down by {in_words(plants, 'MWh')}"
        + f" and DSOs delivered {in_words(dsos, 'MWh')} of flexibility" * (dsos > 1e-6)
        + f", at {price} per MWh."
    )


def _limits(stored: Stored) -> str:
    if (counts := _counts(stored, "violations", "limit", "violations")).empty:
        return "The meters show no broken limit."
    parts = ", ".join(f"{_BROKEN.get(kind, kind)} ({n:,})" for kind, n in counts.items())
    return f"The meters show {count(int(counts.sum()), 'broken limit')}: {parts}."


def _counts(stored: Stored, table: str, key: str, column: str) -> pd.Series:
    """Count a table's rows by `key`, the most first. Its table by day counts them in `column`."""
    if table in stored.tables:
        return stored.rows(table)[key].value_counts()
    if (days := stored.tables.get(DAY_TABLES[table])) is None:
        return pd.Series()
    return days.groupby(key)[column].sum().sort_values(ascending=False)


def _twin(stored: Stored) -> dict[str, Any] | None:
    twin = stored.manifest.get(TWIN)
    return twin if isinstance(twin, dict) and "system_cost" in twin else None


def beside_nothing(stored: Stored) -> pd.DataFrame:
    """The run's headline figures as text, beside those of doing nothing if they are known."""
    sides = {"this run": stored.summary}
    if twin := _twin(stored):
        sides["doing nothing"] = twin
    rows = {}
    for key in (*_ALWAYS, *_IF_ANY):
        values, kind = [side.get(key) for side in sides.values()], quantity(key)
        known = [value for value in values if value is not None]
        if known and (key in _ALWAYS or max(known) > 1e-6):
            rows[kind.title] = [number(None if v is None else kind.factor * v) for v in values]
    return pd.DataFrame.from_dict(rows, "index", columns=list(sides))


def verdict(stored: Stored) -> list[str]:
    """First the answer, and then what it rests on."""
    found, twin = stored.summary, _twin(stored)
    if found["scheme"] == "uncoordinated":
        return ["This run is what doing nothing looks like.", "Other schemes are set against it."]
    if twin is None:
        failed = stored.manifest.get(TWIN)
        if isinstance(failed, dict) and "error" in failed:
            return ["Doing nothing could not be simulated.", f"The cause: {failed['error']}"]
        return [
            "These results hold no run in which nobody coordinates.",
            "To get that comparison, run the scenario again with `flexcosim run`, or from Python "
            "with `twin=True`.",
        ]
    saving = twin["system_cost"] - found["system_cost"]
    amount = f"{number(abs(saving))} {MONEY}"
    money = f"saved {amount} against" if saving > 0 else f"cost {amount} more than"
    if alike := abs(saving) <= 1e-8 * abs(twin["system_cost"]):
        money = "cost the same as"
    changes = [
        f"Broken {kind} limits {'fell' if here < there else 'rose'} from {there:,} to {here:,}."
        for kind in ("grid", "device")
        if (here := found.get(f"{kind}_violations", 0))
        != (there := twin.get(f"{kind}_violations", 0))
    ]
    told = [
        " ".join([f"This run {money} doing nothing.", *changes]),
        "Doing nothing is the same scenario and seed, with nobody to steer the devices or guard "
        "the feeders.",
    ]
    dearer = twin if saving > 0 else found
    if not alike and abs(saving) <= dearer.get("solver_slack", 0):
        told.append("The difference is within the solvers' slack, so it may mean nothing.")
    if found.get("grid_violations") or twin.get("grid_violations"):
        told.append("A broken grid limit has no price in the system cost.")
    return [*told, "Other seeds give other figures, and `flexcosim compare` gives intervals."]
