"""An FSP scores its policies, and then its intraday purchases (Gusain et al., section 4.6-4.7)."""

from collections.abc import Mapping

import numpy as np

from flexcosim.agents.fsp.dispatch import Dispatch, Foresight, Rolling
from flexcosim.agents.fsp.metrics import ZERO_MW, energy_mwh
from flexcosim.agents.fsp.schedule import Schedule
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.local.fsp import Policy, PortfolioForecast, Purchase, Score
from flexcosim.protocols.wire import Floats

_SAME_COST = 1e-4  # as a share; the first listed is chosen among such cases


class Assessor:
    """All policies meet the same scenarios. The best one meets fresh scenarios,
    alone and with each purchase that the first scenarios suggest.
    """

    def __init__(
        self, schedules: Mapping[str, Schedule], day: PortfolioForecast, foresight: bool
    ) -> None:
        self._day, self._hours = day, schedules[day.policies[0].name].portfolio.hours
        self._models: dict[str, Dispatch] = {
            p.name: Foresight(schedules[p.name], p)
            if foresight
            else Rolling(schedules[p.name], p, day.request_memory)
            for p in day.policies
        }

    def assess(self) -> tuple[list[Score], int]:
        """Every case's score, and the position of the one to run."""
        day = self._day
        scores = [self._score(policy, day.requests_mw, fresh=False) for policy in day.policies]
        best = self._cheapest(scores)
        if day.fresh_mw is None:
            return scores, best
        policy, left = day.policies[best], scores[best].unserved_mw
        tried = [self._score(policy, day.fresh_mw, fresh=True)]
        for purchase in day.purchases:
            profile = purchase_profile(left, averse=purchase.risk == "averse")
            tried.append(self._score(policy, day.fresh_mw, True, purchase, profile))
        return scores + tried, len(scores) + self._cheapest(tried)

    def _score(
        self,
        policy: Policy,
        requests_mw: Floats,
        fresh: bool,
        purchase: Purchase | None = None,
        profile_mw: Floats | None = None,
    ) -> Score:
        model = self._models[policy.name]
        bought = np.zeros(requests_mw.shape[1]) if profile_mw is None else profile_mw
        model.hold(bought, option=purchase is not None and purchase.option)
        unserved, bounds = zip(*map(model.simulate, requests_mw), strict=True)
        fee = 0.0 if purchase is None else purchase.fee * float(energy_mwh(bought, self._hours))
        return Score(
            policy=policy.name,
            purchase=purchase,
            fresh=fresh,
            purchase_mw=bought,
            unserved_mw=np.array(unserved),
            bound_mwh=np.array(bounds),
            fixed_cost=policy.cost + fee,
        )

    def _cheapest(self, scores: list[Score]) -> int:
        """By expected imbalance cost and fixed cost; without a price, by EUFE."""
        price = price_unit() if self._day.imbalance_price is None else self._day.imbalance_price
        costs = np.array(
            [price * energy_mwh(s.unserved_mw, self._hours).mean() + s.fixed_cost for s in scores]
        )
        return int(np.argmax(costs <= costs.min() * (1 + _SAME_COST) + 1e-7 * price_unit()))


def purchase_profile(unserved_mw: Floats, averse: bool) -> Floats:
    """The expected UFE, in equal parts over as many of the worst PTUs as a scenario fails in.

    The risk-averse look at their worst scenario alone. A negative purchase is a sale.
    """
    if averse:
        unserved_mw = unserved_mw[[np.abs(unserved_mw).sum(axis=1).argmax()]]
    size = np.abs(unserved_mw)
    count = int(np.ceil((size >= ZERO_MW).sum() / len(size)))
    worst = np.argsort(-size.mean(axis=0).round(9), kind="stable")[:count]
    profile = np.zeros(size.shape[1])
    signs = np.where(unserved_mw.mean(axis=0)[worst] < 0, -1, 1)
    profile[worst] = signs * size.mean(axis=0).sum() / max(count, 1)
    return profile
