"""The figures of Wen et al."""

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Spec, chart, each, given
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import BLUE, GREEN, GREY, INK, MONEY, ORANGE, SKY

_MOST_BARS = 40


@chart(
    "Reference profile and reserve band",
    "The baseline is what a DSO's aggregators would consume if left alone, and the reference is "
    "what they agreed to. The band is reserve: the TSO may call for any path within it.",
    lambda stored: stored.names("payments", "dso") if "orders" in stored.tables else [],
)
def reserve_band(stored: Stored, dso: str) -> Spec:
    orders, members = stored.rows("orders"), stored.names("payments", "aggregator", dso=dso)
    table = orders[orders["aggregator"].isin(members)].groupby("ptu").sum(numeric_only=True)
    reference, colour = table["delivered_mw"], stored.colour(dso)
    power = [
        *draw.band(
            draw.steps(stored, reference - table["reserve_up_mw"], "lowest", colour),
            draw.steps(stored, reference + table["reserve_down_mw"], "reserve band", colour),
        ),
        draw.steps(stored, table["baseline_mw"], "baseline", GREY),
        draw.steps(stored, reference, "reference", colour),
    ]
    priced = stored.by_ptu("market") if "market" in stored.tables else None
    price = (stored.by_ptu("schedule", dso=dso) if priced is None else priced)["energy_price"]
    wholesale = draw.steps(stored, price, "wholesale price", INK, "dot")
    return draw.over_time(stored, {"Consumption (MW)": power, "Price (per MWh)": [wholesale]})


@chart(
    "Marginal flexibility prices",
    "An aggregator offers room above and below its baseline, in power and in the energy taken so "
    "far. Each line is what one more unit of that room is worth to the DSO.",
    each("flexibility_prices", "aggregator"),
)
def flexibility_prices(stored: Stored, name: str) -> Spec:
    def both_ways(kind: str, colours: tuple[str, str]) -> list[Spec]:
        return [
            draw.steps(
                stored,
                stored.by_ptu("flexibility_prices", aggregator=name, range=f"{kind}_{way}")[
                    "price"
                ],
                f"{kind} {way}",
                colours[at],
                draw.dash(at),
            )
            for at, way in enumerate(("above", "below"))
        ]

    by_title = {
        "Price (per MW)": both_ways("power", (BLUE, ORANGE)),
        "Price (per MWh)": both_ways("energy", (SKY, INK)),
    }
    return draw.over_time(stored, by_title)


@chart(
    "Payments for power and for energy ranges",
    "Each aggregator is paid its marginal flexibility prices for the room that the DSO took. At "
    f"most the first {_MOST_BARS} are drawn.",
    given("payments"),
)
def flexibility_payments(stored: Stored, _: str) -> Spec:
    parts = stored.rows("payments").groupby("aggregator", sort=False).sum(numeric_only=True)
    parts = parts.head(_MOST_BARS)
    traces = [
        draw.bars(parts.index, parts[f"{part}_part"], f"{part} ranges", colour)
        for part, colour in (("power", BLUE), ("energy", SKY))
    ]
    return draw.plot(traces, "Aggregator", f"Payment ({MONEY})", xaxis={"type": "category"})


@chart(
    "Dearer flexibility",
    "The day is planned again with all owners' costs multiplied by a factor.",
    given("cost_sweep"),
)
def cost_sweep(stored: Stored, _: str) -> Spec:
    table = stored.rows("cost_sweep").sort_values("factor")
    shown = {"net_cost": INK, "revenue": BLUE, "gain": GREEN, "flexibility_cost": ORANGE}
    traces = [draw.dotted(table["factor"], table[c], c.replace("_", " "), shown[c]) for c in shown]
    return draw.plot(traces, "Factor on the costs", f"Amount ({MONEY})")


@chart(
    "Does misreporting pay?",
    "One aggregator reports a multiple of its costs. At 1 it is honest.",
    given("misreport"),
)
def misreport(stored: Stored, _: str) -> Spec:
    table = stored.rows("misreport").sort_values("factor")
    name = stored.scenario["activation"]["misreport"]["aggregator"]
    trace = draw.dotted(table["factor"], table["profit"], name, stored.colour(name))
    return draw.plot([trace], "Reported over true costs", f"Profit ({MONEY})", showlegend=True)
