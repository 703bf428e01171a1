"""Who paid whom, from the ledger."""

from collections import defaultdict

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Spec, chart
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import MONEY

_MOST_PAIRS = 16


def _kinds(stored: Stored) -> list[str]:
    """Those in which money moved. Plain energy dwarfs the rest and says least, so it comes last."""
    if "ledger" not in stored.tables:
        return []
    moved = stored.rows("ledger").groupby("kind")["amount"].agg(lambda a: a.abs().sum())
    return sorted(moved.index[moved >= 0.005], key=lambda kind: kind == "energy")


@chart(
    "Who paid whom",
    f"Net over the horizon, by kind of payment, in the payee's colour. At most {_MOST_PAIRS} "
    "pairs are drawn, the largest first.",
    _kinds,
)
def payments(stored: Stored, kind: str) -> Spec:
    paid = stored.rows("ledger", kind=kind).groupby(["payer", "payee"])["amount"].sum()
    net: dict[tuple[str, str], float] = defaultdict(float)
    for (payer, payee), amount in paid.items():
        net[payer, payee] += amount
        net[payee, payer] -= amount
    pairs = sorted((p for p in net if net[p] >= 0.005), key=lambda p: -net[p])[:_MOST_PAIRS]
    notes = {f"{payer} → {payee}": f"{net[payer, payee]:,.2f}" for payer, payee in pairs}
    colours = [stored.colour(payee) for _, payee in pairs]
    trace = draw.rows([*notes], [net[pair] for pair in pairs], kind, colours)
    return draw.ranking([trace], f"Paid ({MONEY})", notes)
