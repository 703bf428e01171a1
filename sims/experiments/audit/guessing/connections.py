"""What a parent can tell from plans. Of a connection that plans by itself, that is all it hears."""

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.experiments.audit.guessing import batteries, evs, placing
from flexcosim.sims.experiments.audit.view import View


def plans(view: View) -> Floats | None:
    """Return each draft and then the plan that stands, over the day and the hours after it."""
    told = view.day_ahead("DraftPlan") + view.day_ahead("Prognosis")
    # With reserve, a plan is a band of two profiles.
    profiles = [
        plan["power_mw"] for plan in told if len(plan["power_mw"]) == len(view.ptus) + view.ahead
    ]
    return np.array(profiles) if profiles else None


def stays(view: View) -> evs.Stays:
    """A car is there whenever any plan has it charge. Under a peak tariff that is all its stay."""
    came = left = None
    if (told := plans(view)) is not None:
        most = told.max(axis=0)[: len(view.ptus)]
        change = np.diff(most, prepend=most[0])
        came, left = evs.events(view, "arrival", change), evs.events(view, "departure", -change)
    return evs.or_usual(view, "arrival", came), evs.or_usual(view, "departure", left)


def needs_mwh(view: View) -> Floats:
    """A plan moves the charging, but keeps its energy. Other devices draw as they did before."""
    count, samples = view.counts["arrivals"], view.prior["need_mwh"]
    if not count or not samples.size:
        return np.empty(0)
    if (told := plans(view)) is not None:
        first = int(view.prior["arrival"].min()) - view.ptus.start
        before = told[-1, max(first - round(4 / view.hours), 0) : first]
        drawn = (told[-1, first:] - (np.median(before) if before.size else 0)).sum()
        total = view.hours * drawn * np.median(view.prior["charger_efficiency"])
        if 0.8 * samples.min() <= total / count <= 1.25 * samples.max():
            return placing.shares_of(total, samples, count)
    return placing.usual_sizes(samples, count)


def battery_sizes(view: View) -> batteries.Sizes:
    """A registration bounds the batteries' rating both ways. Without one, plans and limits do."""
    if not view.counts["batteries"]:
        return np.empty(0), np.empty(0)
    terms = [body["envelope_mw"] for _, _, body in view.exchange("GridTerms")]
    powers = [-min(envelope[0]) for envelope in terms if envelope]
    first = dict(reversed(view.said("market", "BidCurve")))
    for ptu, reading in view.said("market", "Reading"):
        powers += [abs(first[ptu]["reference_mw"] - reading["power_mw"])] if ptu in first else []
    told = plans(view)
    profiles = [] if told is None else list(told)
    power = max([0.0, *powers, *(-profile.min() for profile in profiles)])
    for _, _, body in view.exchange("Registration"):
        export, most = body["most_mw"]
        power = min(export, most - sum(body["dimmable_mw"]))
    capacity = batteries.capacity_mwh(view, profiles)
    return batteries.split(view, "power_mw", power), batteries.split(view, "capacity_mwh", capacity)
