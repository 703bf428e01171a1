import numpy as np
import pytest
from pydantic import ValidationError

from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.bus import Bus, ProtocolError, ask_one
from flexcosim.protocols.market.messages import (
    Activation,
    BidCurve,
    BidRequest,
    Disclosure,
    Position,
    PositionRequest,
    Proposal,
)
from flexcosim.protocols.wire import Role

CURVE = BidCurve(reference_mw=2.5, up_mw=[1], up_price=[40], down_mw=[], down_price=[])


class Stub:
    def __init__(self, name, role, answer=lambda: None):
        self.name, self.role, self.answer = name, role, answer

    def handle(self, message, sender):
        return self.answer()


def pass_on_the_bid():
    curve = yield from ask_one("agg", BidRequest(steps=1), BidCurve)
    return Position(import_mw=curve.reference_mw)


def make_bus(aggregator_says=CURVE):
    bus = Bus([("tso", "dso"), ("dso", "agg")], forbidden=[Disclosure])
    bus.join(Stub("tso", Role.TSO))
    bus.join(Stub("dso", Role.DSO, pass_on_the_bid))
    bus.join(Stub("other", Role.DSO))
    bus.join(Stub("agg", Role.AGGREGATOR, lambda: aggregator_says))
    return bus


def test_a_conversation_is_logged_in_order_with_its_bytes():
    bus = make_bus()
    assert bus.send("tso", "dso", PositionRequest()) == Position(import_mw=2.5)
    log = bus.drain()
    assert [(r.sender, r.recipient, type(r.message)) for r in log] == [
        ("tso", "dso", PositionRequest),
        ("dso", "agg", BidRequest),
        ("agg", "dso", BidCurve),
        ("dso", "tso", Position),
    ]
    assert log[-1].size == len('{"import_mw":2.5}')
    assert bus.drain() == []


@pytest.mark.parametrize(
    ("sender", "recipient", "complaint"),
    [
        ("tso", "agg", r"tso \(tso\) may not send Activation to agg \(aggregator\)"),
        ("other", "agg", "they are not linked"),
        ("dso", "nobody", 'no party is "nobody"'),
    ],
)
def test_only_a_parent_may_activate_an_aggregator(sender, recipient, complaint):
    bus = make_bus()
    with pytest.raises(ProtocolError, match=complaint):
        bus.send(sender, recipient, Activation(flexibility_mw=1))
    assert bus.drain() == []


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        (Position(import_mw=1), "may not send Position"),
        (Disclosure(problem=Problem().pack()), "may not send Disclosure under this scheme"),
        (None, "agg answered BidRequest with NoneType, not BidCurve"),
    ],
)
def test_replies_are_checked_too(reply, complaint):
    with pytest.raises(ProtocolError, match=complaint):
        make_bus(reply).send("tso", "dso", PositionRequest())


def test_a_message_is_frozen_and_shares_no_memory():
    private = np.array([1.0, 2.0])
    message = Proposal(flexibility_mw=private)
    private[0] = 9
    assert message.flexibility_mw.tolist() == [1, 2]
    with pytest.raises(ValueError, match="read-only"):
        message.flexibility_mw[0] = 5
    with pytest.raises(ValidationError, match="frozen"):
        message.flexibility_mw = private


def test_encoding_keeps_every_bit():
    values = [1 / 3, np.inf, -np.inf, 1e-300]
    decoded = Proposal.model_validate_json(Proposal(flexibility_mw=values).encode())
    assert decoded.flexibility_mw.tolist() == values
