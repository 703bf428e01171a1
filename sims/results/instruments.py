"""Writes what tariffs, envelopes and dimming did in a PTU. docs/instruments.md has the columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flexcosim.agents.grids.power_flow import PowerFlow, VoltageCollapse
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.instruments import delay_share
from flexcosim.sims.plant.violations import FLOW_TOLERANCE_MW
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.instruments import TARIFFS
from flexcosim.sims.settlement.ledger import Payment


def record_connections(tables: Tables, delivery: Delivery) -> Iterator[Payment]:
    """Writes each connection's terms, and yields what is due on them."""
    terms, system, slot = delivery.contracts.terms, delivery.system, delivery.slot
    if not terms.names:
        return
    metered = np.array([delivery.meters.consumption_mw[name] for name in terms.names])
    for kind, energies, amounts in terms.due(delivery.meters, metered):
        for name, mwh, amount in zip(terms.names, energies.tolist(), amounts.tolist(), strict=True):
            yield Payment(kind, name, system.parents[name], mwh, amount)
    tables.add(
        "connections",
        delivery.ptu,
        connection=np.array(terms.names, object),
        power_mw=metered,
        import_price=terms.price[1, :, slot],
        export_price=terms.price[0, :, slot],
        max_import_mw=terms.envelope_mw[1, :, slot],
        max_export_mw=terms.envelope_mw[0, :, slot],
        device_limit_mw=terms.device_limit_mw,
    )
    if system.choices.dimming:
        _record_dimming(tables, delivery, metered)


def _record_dimming(tables: Tables, delivery: Delivery, metered_mw: Floats) -> None:
    """A PTU's mean hides the minutes before an order acts, so each part gets a flow of its own."""
    system, terms = delivery.system, delivery.contracts.terms
    delay, hours = delay_share(system), system.horizon.hours
    bids, called = delivery.contracts.bids, delivery.contracts.activated_mw
    promised = np.array([bids[name].reference_mw - called[name] for name in terms.names])
    undelivered = np.clip(metered_mw - promised, 0, np.maximum(terms.relief_mw, 0))
    first = metered_mw + terms.relief_mw - undelivered
    later = (metered_mw - delay * first) / (1 - delay) if delay < 1 else first
    for part, share, power in (("before", delay, first), ("after", 1 - delay, later)):
        drawn = delivery.meters.consumption_mw | dict(zip(terms.names, power, strict=True))
        for dso in system.dsos if share else ():
            mva = _line_mva(delivery, dso, drawn)
            rating = system.dsos[dso].feeder_in(delivery.ptu).grid.rating_mva
            rated = np.isfinite(rating)
            tables.add(
                "dimming",
                delivery.ptu,
                dso=dso,
                part=part,
                hours=share * hours,
                loading=(mva[rated] / rating[rated]).max() if rated.any() else np.nan,
                overloaded=(mva[rated] - rating[rated] > FLOW_TOLERANCE_MW).any(),
            )


def _line_mva(delivery: Delivery, dso: str, drawn_mw: dict[str, float]) -> Floats:
    feeder, meters = delivery.system.dsos[dso].feeder, delivery.meters
    drawn, mean = (
        np.array([by_name[name] for name in feeder.aggregators])
        for by_name in (drawn_mw, meters.consumption_mw)
    )
    if np.allclose(drawn, mean, 0, 1e-9):
        return meters.flows[dso].line_mva
    at = meters.grids[dso]
    loads = feeder.net_loads(
        at.load_mw, at.load_mvar, at.output_mw, at.output_mvar, drawn, at.unserved_mw
    )
    try:
        return PowerFlow(feeder.grid, dso, as_read=True).flow(*loads).line_mva
    except VoltageCollapse as error:
        raise VoltageCollapse(f"before dimming acts, {error}") from None


def instrument_summary(tables: dict[str, pd.DataFrame]) -> dict[str, float | None]:
    found: dict[str, float | None] = {}
    if "connections" in tables:
        kinds, amounts = tables["ledger"]["kind"], tables["ledger"]["amount"]
        found["tariff_revenue"] = float(amounts[kinds.isin(TARIFFS)].sum())
    if (parts := tables.get("dimming")) is not None:
        loading, over = parts["loading"].dropna(), parts[parts["overloaded"]]
        found["momentary_peak_loading"] = float(loading.max()) if len(loading) else None
        found["momentary_overload_hours"] = float(
            over.drop_duplicates(["ptu", "part"])["hours"].sum()
        )
    return found
