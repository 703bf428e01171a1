"""Masked sums: a parent plans on its children's total, as if they were one.

Neighbours in a ring share a key, and one adds the mask that the other subtracts. Orders go down as
shares of what the group offered, so no child is told a total, from which it could take its own part
and have its siblings'. If some fall silent, the rest are asked again as a smaller ring.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexcosim.protocols.bus import AgentError, Conversation, T, ask
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.fallbacks import Rule, fall_back
from flexcosim.protocols.hierarchy.messages import (
    FlexOrder,
    OfferRequest,
    ProfileOffer,
    ProfileRequest,
    Prognosis,
    PrognosisRequest,
    RecoveryTerms,
    RestartRequest,
    Valuation,
)
from flexcosim.protocols.instruments.messages import (
    Reading,
    Registration,
    RegistrationRequest,
    Room,
    Supposing,
)
from flexcosim.protocols.market.messages import Activation, BidCurve, BidRequest
from flexcosim.protocols.market.steps import Steps
from flexcosim.protocols.privacy.messages import BidBands, GroupRequest, MaskedReply
from flexcosim.protocols.wire import Floats, Message

GROUP = "masked/children"  # no party's name has a slash
SUMMABLE = {
    kind.__name__: kind for kind in (Prognosis, ProfileOffer, Valuation, BidBands, Room, Reading)
}
_UNIT = 2.0**-36  # of a whole number on the wire
_LARGEST = 2.0**52  # leaves room to add 2,000 of them
_QUORUM = 0.7  # of the children, and two at least: a sum over fewer would hide too little
_NEIGHBOURS = 4  # each way. A parent needs all of a child's to take off its mask
_PRIME = 2**127 - 1
_BAND_EDGES = np.arange(-100.0, 301.0, 10.0)  # in price units


@dataclass(frozen=True)
class MaskKeys:
    secret: int
    public: Mapping[str, int]  # of every child in the group

    def shared(self, sibling: str) -> int:
        return pow(self.public[sibling], self.secret, _PRIME)


def public_key(secret: int) -> int:
    return pow(43, secret, _PRIME)


@dataclass
class _Offered:
    """What one side of the exchange has been offered, or has offered, so far."""

    profiles_mw: list[Floats] = field(default_factory=list)
    range_mw: float = 0.0
    bands: BidBands | None = None

    def note(self, request: Message, reply: Message) -> None:
        if isinstance(request, OfferRequest | RestartRequest):
            self.profiles_mw = []
        if isinstance(reply, ProfileOffer):
            self.profiles_mw += list(reply.power_mw)
            self.range_mw = max(reply.range_mw, 1e-9)
        elif isinstance(reply, BidBands):
            self.bands = reply

    def mean(self, weights: Floats) -> Floats:
        return np.asarray(weights @ np.array(self.profiles_mw[: weights.size]))


class Group:
    """The parent's side. A baseline or a round of bids sets who takes part in what follows."""

    def __init__(self, children: Sequence[str]) -> None:
        self._children, self._turn, self._offered = tuple(children), 0, _Offered()
        self._members = self._children

    def carry(self, conversation: Conversation[T]) -> Conversation[T]:
        """Turns each message to `GROUP` into one for every child, and their replies into one."""
        try:
            requests = dict(next(conversation))
            while True:
                request = requests.pop(GROUP, None)
                replies = dict((yield requests))
                if request is not None:
                    replies |= yield from self._ask(request)
                requests = dict(conversation.send(replies))
        except StopIteration as end:
            result: T = end.value
            return result

    def _ask(self, request: Message) -> Conversation[dict[str, Message | None]]:
        if isinstance(request, RegistrationRequest):  # a list of ratings has no sum to hide in
            told = yield from ask(dict.fromkeys(self._children, request), Registration)
            return {GROUP: Registration.total(told.values())}
        opens = isinstance(request, PrognosisRequest | BidRequest)
        self._members = self._children if opens else self._members
        while True:
            replies = yield dict.fromkeys(self._members, self._for_each(request))
            if len(replies) == len(self._members):
                return {GROUP: self._total(request, replies)}
            if not opens or len(replies) < max(int(_QUORUM * len(self._children)), 2):
                return {}
            yield from fall_back(Rule.LEFT_OUT, (n for n in self._members if n not in replies))
            self._members = tuple(name for name in self._members if name in replies)

    def _for_each(self, request: Message) -> Message:
        shares, offered = None, self._offered
        match request:
            case RecoveryTerms():
                # What is spare is the limit less the total. So it says only whether all of it is.
                sides = {name: getattr(request, name) for name in ("below_mw", "above_mw")}
                free = {n: np.where(mw >= offered.range_mw, np.inf, 0) for n, mw in sides.items()}
                return RecoveryTerms(**dict(request) | free)
            case OfferRequest(max_mw=limit) if limit is not None:
                request = self._split_evenly(request, "min_mw", "max_mw")
            case BidRequest():
                request, offered.bands = BidRequest(steps=None), None
            case ProfileRequest(target_mw=target, weight=weight):
                from scipy.optimize import nnls  # slow to import

                profiles = np.transpose(offered.profiles_mw) / offered.range_mw
                table = np.vstack([profiles, np.ones(len(offered.profiles_mw))])
                shares = nnls(table, np.append(target / offered.range_mw, 1), maxiter=10_000)[0]
                blank = {"target_mw": 0 * target, "weight": weight * offered.range_mw}
                request = ProfileRequest(**dict(request) | blank)
            case FlexOrder(power_mw=total):
                request = FlexOrder(**dict(request) | {"power_mw": 0 * total, "gap": None})
            case Activation(flexibility_mw=wanted) | Supposing(flexibility_mw=wanted):
                request = request.model_copy(update={"flexibility_mw": 0.0})
                if offered.bands is not None:
                    mw, rank = offered.bands.mw, np.arange(_BAND_EDGES.size + 1.0)
                    taken = [Steps(mw[0], rank).fill(wanted), -Steps(mw[1], -rank).fill(-wanted)]
                    shares = _up_to_the_margin(taken / np.where(mw > 0, mw, 1))
        self._turn += 1
        return GroupRequest(request=request, turn=self._turn, members=self._members, shares=shares)

    def _split_evenly(self, message: Message, *fields: str) -> Message:
        parts = {name: getattr(message, name) / len(self._members) for name in fields}
        return type(message)(**dict(message) | parts)

    def _total(self, request: Message, replies: Mapping[str, Message | None]) -> Message | None:
        masked = [reply for c in self._members if isinstance(reply := replies[c], MaskedReply)]
        if not masked:
            return None
        total = SUMMABLE[masked[0].kind](**unmasked_sum([reply.fields for reply in masked]))
        self._offered.note(request, total)
        return _as_curve(total) if isinstance(total, BidBands) else total


class Mask:
    """A child's side. It agrees on a key with any sibling by Diffie and Hellman's exchange."""

    def __init__(self, name: str, keys: MaskKeys) -> None:
        self._name, self._keys, self._offered = name, keys, _Offered()

    def own_part(self, told: GroupRequest) -> Message:
        offered, shares = self._offered, told.shares
        match told.request:
            case ProfileRequest(weight=weight) as query if shares is not None:
                own = {"target_mw": offered.mean(shares), "weight": weight / offered.range_mw}
                return ProfileRequest(**dict(query) | own)
            case FlexOrder(values=weights) as order if weights is not None:
                return FlexOrder(**dict(order) | {"power_mw": offered.mean(weights)})
            case Activation() | Supposing() if shares is not None and offered.bands is not None:
                own_mw = float((shares * offered.bands.mw).sum())
                return told.request.model_copy(update={"flexibility_mw": own_mw})
        return told.request

    def hide(self, told: GroupRequest, reply: Message) -> MaskedReply:
        reply = _as_bands(reply) if isinstance(reply, BidCurve) else reply
        if type(reply).__name__ not in SUMMABLE:
            raise AgentError(f"masked sums cannot add up a {type(reply).__name__}")
        self._offered.note(told.request, reply)
        streams = self._streams(told)
        fields = {}
        for name, value in reply:
            if value is None or isinstance(value, bool):  # flags have no sum
                continue
            whole = np.round(np.asarray(value) / _UNIT)
            if not (np.abs(whole) < _LARGEST).all():
                raise AgentError(f"{name} is too large for a masked sum: {np.abs(value).max():g}")
            masks = [
                np.multiply(s, rng.integers(-(2**63), 2**63, whole.shape)) for s, rng in streams
            ]
            fields[name] = np.sum([whole.astype(np.int64), *masks], axis=0)
        return MaskedReply(kind=type(reply).__name__, turn=told.turn, fields=fields)

    def _streams(self, told: GroupRequest) -> list[tuple[int, np.random.Generator]]:
        """Return a sign and a stream of masks for each neighbour in this turn's ring."""
        at, ring = told.members.index(self._name), told.members
        near = {ring[(at + step) % len(ring)] for step in range(-_NEIGHBOURS, _NEIGHBOURS + 1)}
        return [
            (
                1 if self._name < other else -1,
                np.random.default_rng([self._keys.shared(other), told.turn]),
            )
            for other in sorted(near - {self._name})
        ]


def _up_to_the_margin(shares: Floats) -> Floats:
    """Bands in which nobody has bid count as taken too, or they would show where others have."""
    up, down = shares
    cheaper = np.maximum.accumulate((up > 0)[::-1])[::-1], np.maximum.accumulate(down < 0)
    whole = np.append(cheaper[0][1:], False), np.append(False, cheaper[1][:-1])
    return np.array([np.where(whole[0], 1.0, up), np.where(whole[1], -1.0, down)])


def unmasked_sum(parts: Sequence[Mapping[str, ArrayLike]]) -> dict[str, Any]:
    """Whole numbers wrap around, so the masks cancel exactly."""
    return {
        name: np.sum([np.asarray(part[name], np.int64) for part in parts], axis=0) * _UNIT
        for name in parts[0]
    }


def _as_bands(curve: BidCurve) -> BidBands:
    sides = (curve.up_mw, curve.up_price), (curve.down_mw, curve.down_price)
    mw, value = (
        np.array(
            [
                np.bincount(
                    np.digitize(p / price_unit(), _BAND_EDGES), q * p**n, _BAND_EDGES.size + 1
                )
                for q, p in sides
            ]
        )
        for n in (0, 1)
    )
    return BidBands(reference_mw=curve.reference_mw, mw=mw, value=value)


def _as_curve(bands: BidBands) -> BidCurve:
    up, down = bands.mw > 1e-8
    price = bands.value / np.where(bands.mw > 0, bands.mw, 1)
    return BidCurve(
        reference_mw=bands.reference_mw,
        up_mw=bands.mw[0, up],
        up_price=price[0, up],
        down_mw=bands.mw[1, down][::-1],
        down_price=price[1, down][::-1],
    )
