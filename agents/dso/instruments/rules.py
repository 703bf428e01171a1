"""The public rules of a DSO's instruments."""

from dataclasses import dataclass

from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.instruments.messages import GridTariff
from flexcosim.protocols.wire import Floats


@dataclass(frozen=True)
class EnvelopeRules:
    by_rating: bool  # or else each household has the same weight
    load_margin: float  # as a share of the forecast
    unit_margin: Floats  # likewise, by unit


@dataclass(frozen=True)
class InstrumentRules:
    tariffs: dict[str, GridTariff]  # as known in advance, by connection
    plans: bool  # whether each connection plans by itself
    procedure: Procedure
    unserved_price: float
    dynamic_price: float
    dynamic_rounds: int
    envelopes: EnvelopeRules | None
    least_dimmed_mw: float | None  # with None it does not dim
