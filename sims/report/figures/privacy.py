"""Who learned what, from an audit."""

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Frames, Spec, chart, each, given
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import BLUE, GREY, INK

SECRETS = {
    "costs": "DSOs' costs",
    "ev_stays": "EV stays",
    "battery_sizes": "battery sizes",
    "appliances": "appliance starts",
}


def secret_name(secret: str) -> str:
    return SECRETS.get(secret, secret.replace("_", " "))


@chart(
    "Guesses with and without the messages",
    "The best inference for each secret. Leakage is the share of what the blind guess misses "
    "that the messages give away.",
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
    layout = {"barmode": "group", "height": 300, "xaxis": {"range": [0, 1]}}
    return draw.ranking(traces, "Score (1 is a perfect guess)", notes, **layout)


@chart(
    "Who learned what about whom",
    "Each observer's best inference. An empty cell means that there is no such secret.",
    given("inferences"),
)
def learned(stored: Stored, _: str) -> Spec:
    table = stored.rows("inferences")
    table = table.assign(pair=table["observer"] + " about " + table["subject"])
    best = table.pivot_table("leakage", "pair", "secret", "max", sort=False)
    return draw.matrix(best.rename(columns=secret_name), "Leakage (0 to 1)", ".2f", zmax=1)


@chart(
    "A DSO's costs, as the market operator can rebuild them",
    "Under ADMM each proposal gives away one point of the curve.",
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
