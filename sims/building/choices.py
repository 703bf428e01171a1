"""What a run is made of: who clears, what a connection answers, and what it pays and obeys."""

from dataclasses import dataclass
from enum import Enum, auto

from flexcosim.agents.market.scheme import Scheme
from flexcosim.agents.market.schemes import SCHEMES, TsoOnly
from flexcosim.sims.building.lookup import look_up
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.schema import Scenario

NOTHING, IDEAL = "uncoordinated", "ideal"


class Answers(Enum):
    """What moves a connection's devices."""

    NOTHING = auto()  # they keep their baselines
    PRICE = auto()
    ORDERS = auto()


# Names for runs in which nobody clears, and no DSO's schedule heeds its feeder's limits.
_WITHOUT_MARKET = {
    "price-following": (Answers.PRICE, None),
    "envelopes": (Answers.PRICE, "envelopes"),
    "dimming": (Answers.PRICE, "dimming"),
    NOTHING: (Answers.NOTHING, None),
}


@dataclass(frozen=True)
class Choices:
    market: type[Scheme] | None  # None if the ideal planner decides, and there are no agents
    answers: Answers
    envelopes: bool
    dimming: bool
    tariff: bool

    @classmethod
    def of(cls, scenario: Scenario, name: str | None = None) -> "Choices":
        """Return the scenario's choices under its own scheme, or under the one of this `name`."""
        name, market, answers, implied = name or scenario.market.scheme, None, Answers.ORDERS, None
        if name in SCHEMES.names():
            market = look_up(SCHEMES, name, "")
        elif name in _WITHOUT_MARKET:
            market, (answers, implied) = TsoOnly, _WITHOUT_MARKET[name]
        elif name != IDEAL:
            raise InputError(f'there is no scheme "{name}". {nearest(name, scheme_names())}')
        used = {implied, *scenario.instruments}
        return cls(market, answers, "envelopes" in used, "dimming" in used, scenario.tariff.present)

    @property
    def ideal(self) -> bool:
        return self.market is None

    @property
    def discloses(self) -> bool:
        return self.market is not None and self.market.discloses

    @property
    def instruments(self) -> bool:
        return self.envelopes or self.dimming

    @property
    def has_connections(self) -> bool:
        """Whether a DSO deals with each meter on terms of its own."""
        return self.instruments or self.tariff

    @property
    def sets_terms(self) -> bool:
        """A tariff that nobody answers is only billed, and needs no message."""
        return self.instruments or (self.tariff and self.answers is not Answers.NOTHING)

    @property
    def plans_alone(self) -> bool:
        """Without terms, the DSO finds each one's answer to the price in the rounds of `exact`."""
        return self.answers is Answers.PRICE and self.sets_terms


def scheme_names() -> list[str]:
    """Return all that `market.scheme` can be, with users' own schemes last."""
    ours = [name for name in SCHEMES.names() if name in SCHEMES.built_in]
    return list(dict.fromkeys([*ours, *_WITHOUT_MARKET, IDEAL, *SCHEMES.names()]))
