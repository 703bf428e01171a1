"""One day of an FSP's resources, as its models see them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.local.fsp import Links, Policy, PortfolioForecast
from flexcosim.protocols.wire import Floats, Ints

_BY_RESOURCE = [field.name for field in fields(Stores) if field.name != "hours"]


@dataclass(frozen=True)
class Portfolio:
    """Resources stand sorted by their figures, so that no result depends on how they were listed.

    `order` has each one's place in the forecast.
    """

    name: str
    stores: Stores
    links: Links
    order: Ints
    min_mw: Floats
    max_mw: Floats
    energy_price: Floats
    goes_on: bool
    binding: int  # the PTUs of the day itself

    @classmethod
    def of(cls, name: str, day: PortfolioForecast, hours: float) -> "Portfolio":
        stores = Stores.of(day.envelope, hours, day.min_mw.size)
        figures = np.column_stack(
            [*(getattr(stores, field) for field in _BY_RESOURCE), *dict(day.links).values()]
            + [bound for policy in day.policies for bound in (policy.min_mwh, policy.max_mwh)]
        )
        order = np.array(sorted(range(len(figures)), key=lambda i: figures[i].tobytes()), np.int64)
        links = Links(**{field: values[order] for field, values in day.links})
        terms = day.min_mw, day.max_mw, day.energy_price, day.goes_on, day.periods
        return cls(name, stores.part(order), links, order, *terms)

    @property
    def hours(self) -> float:
        return self.stores.hours

    @property
    def periods(self) -> int:
        return self.stores.shape[1]

    @cached_property
    def stateful(self) -> NDArray[np.bool_]:
        return np.asarray(self.stores.has_state | (self.links.buys_fuel > 0))

    @cached_property
    def slow(self) -> NDArray[np.bool_]:
        """By resource: whether its ramp can bind."""
        span_mw = self.stores.max_mw.max(axis=1) - self.stores.min_mw.min(axis=1)
        return np.asarray(self.links.ramp_mw < span_mw)

    @cached_property
    def holding(self) -> Stores:
        """The resources that have a state."""
        return self.stores.part(np.flatnonzero(self.stateful))

    @cached_property
    def price_scale(self) -> float:
        """At least as high as any cost per MWh that the FSP weighs."""
        stores = self.stores
        costs = (stores.raise_cost, stores.lower_cost, stores.surplus_cost, stores.deficit_cost)
        highest = (float(np.abs(c).max(initial=0)) for c in (*costs, self.energy_price))
        return max(100 * price_unit(), *highest)

    def as_listed(self, by_resource: Floats) -> Floats:
        return by_resource[np.argsort(self.order)]

    def within(self, **bounds: Floats) -> "Portfolio":
        return replace(self, stores=replace(self.stores, **bounds))  # type: ignore[arg-type]

    def under(self, policy: Policy) -> "Portfolio":
        return self.within(min_mwh=policy.min_mwh[self.order], max_mwh=policy.max_mwh[self.order])
