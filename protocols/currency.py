"""The size of a run's prices, so that no result depends on the currency's unit.

Every tolerance, tie-break and margin in money is a multiple of `price_unit()`, and the solvers
count in it. It is a public rule of the market, like a price tick, and the same for all parties.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

TYPICAL_PRICE = 50.0  # per MWh, in price units

_UNIT = ContextVar("price_unit", default=1.0)


def price_unit() -> float:
    return _UNIT.get()


@contextmanager
def counting_in(unit: float) -> Iterator[None]:
    token = _UNIT.set(unit)
    try:
        yield
    finally:
        _UNIT.reset(token)
