"""Checks of a run that can fail: each sets one table against another that the meters wrote."""

import pandas as pd

from flexcosim.protocols.bus import TSO
from flexcosim.sims.building.names import LOADS

_ENERGY = ["energy", "flexibility", "activation", "imbalance", "intraday"]  # the ledger's kinds


def check_books(tables: dict[str, pd.DataFrame], hours: float) -> dict[str, float]:
    found = {"delivery_error_mw": _delivery_error_mw(tables)}
    if "system_cost_days" in tables:  # without a day ahead, schedules are not settled
        metered = _metered_mwh(tables, hours)
        settled = _settled_mwh(tables["ledger_days"]).reindex(metered.index, fill_value=0.0)
        found["settlement_error_mwh"] = float((settled - metered).abs().max())
    return found


def _delivery_error_mw(tables: dict[str, pd.DataFrame]) -> float:
    """The largest gap between the import that a DSO has agreed for a PTU and its meter."""
    if (dsos := tables.get("dsos")) is None:
        return 0.0
    return float((dsos["position_mw"] - dsos["sold_mw"] - dsos["import_mw"]).abs().max())


def _settled_mwh(ledger: pd.DataFrame) -> pd.Series:
    """By party, the energy that it has bought less what it has sold."""
    traded = ledger[ledger["kind"].isin(_ENERGY)]
    bought, sold = (traded.groupby(side)["mwh"].sum() for side in ("payer", "payee"))
    return bought.sub(sold, fill_value=0.0)


def _metered_mwh(tables: dict[str, pd.DataFrame], hours: float) -> pd.Series:
    """Return the energy that each party has taken itself."""
    units, buses = (t[t["operator"] == TSO] for t in (tables["unit_days"], tables["bus_days"]))
    dumped = hours * tables["market"]["surplus_mw"].sum()
    load = (buses["load_mwh"] - buses["unserved_mwh"]).sum() + dumped
    parts = [-units.groupby("unit")["output_mwh"].sum(), pd.Series({LOADS: load})]
    if (dsos := tables.get("dsos")) is not None:
        parts.append(hours * dsos.groupby("dso")["import_mw"].sum())
        if (aggregators := tables.get("aggregator_days")) is not None:
            top = aggregators[aggregators["parent"].isin(dsos["dso"])]
            parts.append(-top.groupby("parent")["energy_mwh"].sum())
            parts.append(0.0 * aggregators.groupby("aggregator")["energy_mwh"].sum())
            parts.append(tables["device_days"].groupby("aggregator")["energy_mwh"].sum())
    return pd.concat(parts).groupby(level=0).sum()
