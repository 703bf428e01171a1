"""Virtual batteries: each device's own, and the sum of many."""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.devices.envelope import Stores, make_envelope
from flexcosim.protocols.hierarchy.messages import Offer
from flexcosim.protocols.wire import Floats


def device_offers(stores: Stores, end_price: float) -> list[Offer]:
    """Each device in terms of power and accumulated energy (Wen et al., eq. 1-4)."""
    hours = stores.hours
    baseline_mwh = hours * stores.baseline_mw.cumsum(axis=1)
    emptiest, fullest = (accumulated(stores, energy) for energy in stores.extremes())
    lower = np.hstack([stores.min_mw, np.minimum(emptiest, baseline_mwh)])
    upper = np.hstack([stores.max_mw, np.maximum(fullest, baseline_mwh)])

    # A virtual battery has no losses, so what they are worth is added to the cost of using it.
    worth = max(end_price, 0) * (stores.min_mw < 0)
    raising = stores.raise_cost + worth * (1 - stores.charge_efficiency)
    lowering = stores.lower_cost + worth * (1 / stores.discharge_efficiency - 1)
    surplus = _per_accumulated(stores, stores.surplus_cost) * stores.charge_efficiency
    kept = np.where(
        stores.min_mw.min(axis=1, keepdims=True) < 0,
        1 / stores.discharge_efficiency,
        stores.charge_efficiency,
    )
    deficit = _per_accumulated(stores, stores.deficit_cost) * kept
    raise_cost = np.hstack([hours * raising, surplus])
    lower_cost = np.hstack([hours * lowering, deficit])
    return [
        Offer(
            baseline_mw=stores.baseline_mw[device],
            lower=lower[device],
            upper=upper[device],
            raise_cost=raise_cost[device],
            lower_cost=lower_cost[device],
            end_value=end_price * stores.keeps_energy[device, 0],
        )
        for device in range(stores.shape[0])
    ]


def as_stores(offers: Sequence[Offer], hours: float, periods: int) -> Stores:
    """Virtual batteries are lossless stores. Their `keeps_energy` holds the end value itself."""
    if not offers:
        return Stores.of(None, hours, periods)
    fields = {}
    for name, (power, energy) in {
        "lower": ("min_mw", "min_mwh"),
        "upper": ("max_mw", "max_mwh"),
        "raise_cost": ("raise_cost", "surplus_cost"),
        "lower_cost": ("lower_cost", "deficit_cost"),
    }.items():
        fields[power], fields[energy] = np.hsplit(np.array([getattr(o, name) for o in offers]), 2)
    for name in ("raise_cost", "lower_cost"):
        fields[name] = fields[name] / hours
    fields["baseline_mw"] = np.array([offer.baseline_mw for offer in offers])
    fields["keeps_energy"] = np.array([[offer.end_value] for offer in offers])
    return Stores.of(make_envelope(len(offers), periods, **fields), hours, periods)


def sum_offers(offers: Sequence[Offer], hours: float) -> Offer:
    """Bounds add up (Offergeld et al., eq. 7); costs are weighted by range (Wen et al., 12-13)."""

    def table(field: str) -> Floats:
        return np.array([getattr(offer, field) for offer in offers])

    baseline_mw, lower, upper = table("baseline_mw"), table("lower"), table("upper")
    baseline = np.hstack([baseline_mw, hours * baseline_mw.cumsum(axis=1)])
    return Offer(
        baseline_mw=baseline_mw.sum(axis=0),
        lower=lower.sum(axis=0),
        upper=upper.sum(axis=0),
        raise_cost=_weighted(table("raise_cost"), upper - baseline),
        lower_cost=_weighted(table("lower_cost"), baseline - lower),
        end_value=float(_weighted(table("end_value"), (upper - lower)[:, -1])),
    )


def group_offers(offers: Sequence[Offer], groups: int, similar: bool) -> list[list[Offer]]:
    """Groups of like power-to-energy ratio, by k-means; or of unlike, dealt out in turn."""
    if not offers:
        return []
    spans = np.array([offer.upper - offer.lower for offer in offers])
    power, energy = (np.maximum(half.max(axis=1), 1e-9) for half in np.hsplit(spans, 2))
    ratio = np.log(power / energy)
    if similar:
        centres = np.linspace(ratio.min(), ratio.max(), groups)
        for _ in range(20):
            label = np.abs(ratio[:, None] - centres).argmin(axis=1)
            centres = np.array([ratio[label == group].mean() for group in np.unique(label)])
    else:
        label = np.argsort(np.argsort(ratio, kind="stable")) % groups
    return [
        [offers[i] for i in np.flatnonzero(label == group).tolist()] for group in np.unique(label)
    ]


def _weighted(values: Floats, weights: Floats) -> Floats:
    weights = np.maximum(weights, 0)
    total = weights.sum(axis=0)
    mean: Floats = (values * weights).sum(axis=0) / np.where(total > 0, total, 1)
    return mean


def accumulated(stores: Stores, energy_mwh: Floats) -> Floats:
    """The energy to take from the grid for a trajectory; for a leaky store, Wen's eq. 6."""
    before = np.hstack([stores.initial_mwh, energy_mwh[:, :-1]])
    added = (energy_mwh - stores.retention * before - stores.inflow_mwh).cumsum(axis=1)
    return stores.hours * stores.drawn(added)


def _per_accumulated(stores: Stores, cost: Floats) -> Floats:
    """Costs on stored energy as costs on accumulated energy: D^-T cost (Wen et al., eq. 8)."""
    result, later = cost.copy(), np.zeros(stores.shape[0])
    for slot in range(stores.shape[1] - 1, -1, -1):
        result[:, slot] -= (1 - stores.retention[:, 0]) * later
        later += result[:, slot]
    return np.maximum(result, 0)
