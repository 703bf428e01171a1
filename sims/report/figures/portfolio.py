"""The figures of Gusain et al."""

import pandas as pd

from flexcosim.agents.fsp.metrics import ZERO_MW
from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Spec, Subjects, chart, each
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import DIVERGING, GREY, INK, RED, palette

_ZONES = ("building", "greenhouse")


def _cases(table: pd.DataFrame) -> pd.Series:
    """A case's name. Scenarios that no purchase was fitted on are called fresh."""
    named = table["case"].where(~table["fresh"], table["case"] + " (fresh)")
    return table["fsp"] + ": " + named if table["fsp"].nunique() > 1 else named


def _each_case(table: str) -> Subjects:
    def subjects(stored: Stored) -> list[str]:
        if table not in stored.tables:
            return []
        return list(_cases(stored.rows(table)[["fsp", "case", "fresh"]].drop_duplicates()))

    return subjects


@chart(
    "When flexibility falls short",
    "Each row is one scenario of the request that an FSP may get. Red is upward need that it "
    "misses, and blue is downward. This map is the EDIF, or expected durations of insufficient "
    "flexibility.",
    _each_case("edif"),
)
def edif(stored: Stored, case: str) -> Spec:
    table = stored.rows("edif")
    most = max(table["unserved_mw"].abs().max(), 0.001)  # one scale for all cases
    cells = table[_cases(table) == case].pivot(
        index="scenario", columns="ptu", values="unserved_mw"
    )
    scale = {"colorscale": DIVERGING, "zmin": -most, "zmax": most}
    return draw.heat_map(stored, cells, "Scenario", "Unserved (MW)", **scale)


@chart(
    "Unserved energy under each policy",
    "The EUFE is the energy that the FSP expects to leave unserved in a day. A single day has its "
    "95% interval. The EFI is the share of PTUs served in full. Fresh cases are tried on other "
    "scenarios than those that they were chosen on.",
    each("fsp_cases", "fsp"),
)
def eufe(stored: Stored, fsp: str) -> Spec:
    table = stored.rows("fsp_cases", fsp=fsp)
    means = table.groupby(_cases(table), sort=False).mean(numeric_only=True)
    notes = {case: f"EFI {efi:.1%}" for case, efi in means["efi"].items()}
    trace = draw.rows(means.index, means["eufe_mwh"], "EUFE", stored.colour(fsp))
    if len(means) == len(table):
        above = means["eufe_high_mwh"] - means["eufe_mwh"]
        below = means["eufe_mwh"] - means["eufe_low_mwh"]
        trace["error_x"] = {"array": above, "arrayminus": below, "color": INK, "thickness": 1}
    return draw.ranking([trace], "EUFE (MWh)", notes)


@chart(
    "How large the shortfalls are",
    "The curve counts all scenarios and PTUs of the first day, in steps of half a percent.",
    each("fsp_distribution", "fsp"),
)
def shortfalls(stored: Stored, fsp: str) -> Spec:
    table = stored.rows("fsp_distribution", fsp=fsp, ptu=stored.ptus[0])
    traces = []
    for at, (case, rows) in enumerate(table.groupby(_cases(table), sort=False)):
        short = rows[rows["unserved_mw"].shift(-1, fill_value=1) > ZERO_MW]
        traces.append(
            draw.line(short["unserved_mw"], 100 - 100 * short["share"], case, palette(at))
        )
    titles = "Unserved power (MW)", "PTUs that miss more than this (%)"
    return draw.plot(traces, *titles, height=380, showlegend=True)


@chart(
    "The schedule, and the room that it seems to have",
    "The Minkowski bounds add up how far each resource can move on its own. They ignore heat and "
    "stored energy, so they promise too much.",
    each("fsp_plans", "fsp"),
)
def fsp_schedule(stored: Stored, fsp: str) -> Spec:
    plan, colour = stored.by_ptu("fsp_plans", fsp=fsp), stored.colour(fsp)
    power = plan["scheduled_mw"]
    traces = [
        *draw.band(
            draw.steps(stored, power - plan["up_bound_mw"], "lowest", colour),
            draw.steps(stored, power + plan["down_bound_mw"], "Minkowski bounds", colour),
        ),
        draw.steps(stored, power, "schedule", colour),
    ]
    return draw.over_time(stored, {"Consumption (MW)": traces})


@chart(
    "An FSP's request, and what it served",
    "The request comes from the FSP's customer. What it sold to its DSO comes on top of that.",
    each("fsps", "fsp"),
)
def fsp_service(stored: Stored, fsp: str) -> Spec:
    table = stored.by_ptu("fsps", fsp=fsp)
    served = table["request_mw"] - table["unserved_mw"]
    request = [
        draw.columns(stored, served, "served", stored.colour(fsp)),
        draw.columns(stored, table["unserved_mw"], "unserved", INK),
        draw.steps(stored, table["request_mw"], "request", GREY),
    ]
    sold = [draw.columns(stored, table["sold_mw"], "sold", RED)]
    return draw.over_time(stored, {"Request (MW)": request, "Sold (MW)": sold})


def _with_zones(stored: Stored) -> list[str]:
    names = (n for kind in _ZONES for n in stored.names("fsp_resources", "fsp", kind=kind))
    return list(dict.fromkeys(names))


@chart("Temperatures in an FSP's buildings", "Greenhouses are included.", _with_zones)
def fsp_temperatures(stored: Stored, fsp: str) -> Spec:
    table = stored.rows("fsp_resources", fsp=fsp)
    zones = table[table["kind"].isin(_ZONES)].groupby("resource", sort=False)["state"]
    traces = [draw.states(stored, c, name, palette(at)) for at, (name, c) in enumerate(zones)]
    return draw.over_time(stored, {"Temperature (°C)": traces})
