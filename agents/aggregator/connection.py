"""An aggregator's dealings with its DSO as a connection: its tariff, and a plan of its own."""

import numpy as np

from flexcosim.agents.aggregation.bills import (
    free_room_mw,
    make_bill,
    marginal_costs,
)
from flexcosim.agents.aggregation.children import Goal
from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.aggregation.pool import Pool
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.hierarchy.messages import OfferRequest, RecoveryTerms
from flexcosim.protocols.instruments.messages import GridTerms
from flexcosim.protocols.wire import Floats, Ints


class Connection:
    """What the day's terms mean for an aggregator right under a DSO."""

    def __init__(self, terms: GridTerms, hours: float, month_peak: Floats) -> None:
        """`month_peak` is the number of a month, and the highest power that was set in it."""
        self.terms, self._hours = terms, hours
        self._month = -1 if terms.tariff.month is None else int(terms.tariff.month[0])
        self._peak_mw = float(month_peak[1]) if month_peak[0] == self._month else 0.0
        self.bill = make_bill(terms, hours, self._peak_mw)

    def month_peak(self, drawn_mw: Floats) -> Floats:
        """Return its month and the highest power in that, after a day with these powers."""
        return np.array([self._month, drawn_mw.max(initial=self._peak_mw)])

    def with_tariff(self, request: OfferRequest) -> OfferRequest:
        """Stored energy spares the tariff on a later purchase, and no peak is worth a breach."""
        if self.bill is None:
            return request
        dearest = self.bill.peak_price @ self.bill.spans + self.bill.excess_cost
        changes = {
            "end_price": request.end_price + self.terms.tariff.import_price.mean(),
            "breach_price": request.breach_price + dearest.max(),
        }
        return request.model_copy(update=changes)

    def own_request(self) -> OfferRequest:
        """Return the terms on which its devices and children take part in a plan of its own."""
        terms, hours = self.terms, self._hours
        price = terms.energy_price + terms.tariff.import_price
        scale = hours * max(np.abs(price).mean(), terms.unserved_price / 300)
        request = OfferRequest(
            procedure=terms.procedure,
            profiles=1,
            with_costs=True,
            end_price=terms.energy_price.mean(),
            price_scale=scale,
            breach_price=max(hours * terms.unserved_price, 100 * scale),
            price=hours * price if METHODS[terms.procedure.method].needs_price else None,
        )
        return self.with_tariff(request)

    def least_bill(self, pool: Pool) -> Goal:
        """Minimise the owners' costs + price x power + the tariff."""

        def build(problem: Problem, children: Ints) -> None:
            pool.build(problem, children)
            problem.cost[problem["power"]] += self._hours * self.terms.energy_price

        def evenly(solver: Solver) -> Solution:
            """A corner among equally cheap plans would make a peak that no price asked for."""
            return solve_exclusive(Solver(solver.problem, solver.subject, central=True))

        return Goal(pool.subject, build, constrained=True, solve=evenly)

    def behind_meter(self, outlook: RecoveryTerms, reference_mw: Floats) -> RecoveryTerms:
        """What it makes up later costs the tariff too, and stays under its peaks if it can."""
        if self.bill is None:
            return outlook
        more, less = outlook.price + marginal_costs(self.bill, reference_mw) / self._hours
        changes = {
            "price": more,
            "surplus_price": less,
            "end_price": outlook.end_price + self.terms.tariff.import_price.mean(),
            "above_mw": np.minimum(outlook.above_mw, free_room_mw(self.bill, reference_mw)),
        }
        return RecoveryTerms(**dict(outlook) | changes)
