"""Who learned what, from an audit."""

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Frames, Spec, chart, each, given
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import BLUE, GREY, INK

SECRETS = {
    "costs": "DSOs' costs",
    "genco_bids": "Gencos' bids",
    "feeder_loads": "feeders' loads",
    "baselines": "baselines",
    "ev_stays": "EV stays",
    "ev_arrivals": "EV arrival minutes",
    "ev_needs": "EV needs",
    "battery_sizes": "battery sizes",
    "appliances": "appliance starts",
}


def secret_name(secret: str) -> str:
    return SECRETS.get(secret, secret.replace("_", " "))


@chart(
    "Guesses with and without the messages",
    "The best inference for each secret. Leakage is the share of what the blind guess misses "
    "that the messages give away, over all subjects and for the one that fares worst.",
    given("leakage"),
)
def leakage(stored: Stored, _: str) -> Spec:
    table = stored.rows("leakage")
    names = table["secret"].map(secret_name)
    traces = [
        draw.rows(names, table["blind_score"], "blind", GREY),
        draw.rows(names, table["score"], "with messages", BLUE),
    ]
    notes = {
        name: f"leaks {share:.0%}" for name, share in zip(names, table["leakage"], strict=True)
    }
    if "worst" in table:  # older results have the mean alone
        for name, worst in zip(names, table["worst"], strict=True):
            notes[name] += f", at worst {worst:.0%}"
    height = max(300, 120 + 45 * len(table))
    layout = {"barmode": "group", "height": height, "xaxis": {"range": [0, 1]}}
    return draw.ranking(traces, "Score (1 is a perfect guess)", notes, **layout)


@chart(
    "Who learned what about whom",
    "Each observer's best inference. An empty cell means that there is no such secret or guess. "
    "A single cell can be luck.",
    given("inferences"),
)
def learned(stored: Stored, _: str) -> Spec:
    table = stored.rows("inferences")
    table = table.assign(pair=table["observer"] + " about " + table["subject"])
    if "relation" in table:  # most siblings and aggregators hear nothing, and would fill the page
        bystander = table["relation"].isin(["sibling", "aggregator"])
        table = table[~bystander | (table.groupby("pair")["leakage"].transform("max") > 0)]
    best = table.pivot_table("leakage", "pair", "secret", "max", sort=False)
    return draw.matrix(best.rename(columns=secret_name), "Leakage (0 to 1)", ".2f", zmax=1)


@chart(
    "A DSO's costs, as the market operator can rebuild them",
    "Under ADMM each proposal gives away one point of the curve, and other PTUs fill the gaps.",
    each("rebuilt_costs", "dso"),
    by_ptu=True,
    wide=True,
)
def rebuilt_costs(stored: Stored, dso: str) -> Frames:
    table = stored.rows("rebuilt_costs", dso=dso)

    def frame(ptu: int) -> Spec:
        rows = table[table["ptu"] == ptu]
        at = rows["flexibility_mw"]
        traces = [
            draw.line(at, rows["true_price"], "true", stored.colour(dso), shape="hvh", width=3),
            draw.line(at, rows["guessed_price"], "guessed", INK, dash="dot"),
        ]
        return draw.plot(traces, "Flexibility (MW)", "Marginal cost (per MWh)")

    return frame
