"""Who observes whom, and with which mail."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexcosim.protocols.bus import MARKET, TSO
from flexcosim.sims.building.system import Feeders
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest

NAMED = "named"  # the relation of an observer that the user asks for
RELATIONS = ("parent", "child", "sibling", "market", "tso", "dso", "aggregator")


@dataclass(frozen=True)
class Observer:
    """Parties that pool their mail, and links that are overheard."""

    name: str
    parties: tuple[str, ...]
    links: tuple[tuple[str, str], ...] = ()


class Mail:
    """The messages between parties on one day. A lost message is known to its sender alone."""

    def __init__(self, messages: pd.DataFrame) -> None:
        self._messages = messages = messages[~messages["local"]]
        self._delivered = messages["delivered"].to_numpy()
        self._sent, self._addressed = (messages.groupby(k).indices for k in ("sender", "recipient"))
        self._found: dict[Observer, pd.DataFrame] = {}

    def of(self, observer: Observer) -> pd.DataFrame:
        if observer not in self._found:
            none = np.empty(0, np.int64)
            sent = [self._sent.get(party, none) for party in observer.parties]
            heard = [self._addressed.get(party, none) for party in observer.parties] + [
                np.intersect1d(self._sent.get(a, none), self._addressed.get(b, none))
                for link in observer.links
                for a, b in (link, link[::-1])
            ]
            rows = np.concatenate([*sent, *(rows[self._delivered[rows]] for rows in heard)])
            self._found[observer] = self._messages.iloc[np.unique(rows)]
        return self._found[observer]


def every_party(feeders: Feeders) -> Iterator[tuple[Observer, str, str]]:
    """Each party alone, with a subject and what it is to that subject."""

    def pairs(
        observers: Iterable[str], subject: str, relation: str
    ) -> list[tuple[Observer, str, str]]:
        return [(Observer(name, (name,)), subject, relation) for name in observers]

    tree, dsos = feeders.tree, list(feeders.dsos)
    for dso in dsos:
        yield from pairs([MARKET], dso, "market") + pairs([TSO], dso, "tso")
        yield from pairs(_neighbours(dsos, dso), dso, "sibling")
        yield from pairs(tree.children(dso), dso, "child")
    for name, parent in tree.links():
        yield from pairs([parent], name, "parent")
        yield from pairs(_neighbours(tree.children(parent), name), name, "sibling")
        yield from pairs(tree.children(name), name, "child")
    yield from pairs([MARKET], TSO, "market") + pairs(dsos, TSO, "dso")
    yield from pairs(tree.nodes, TSO, "aggregator")


def named(feeders: Feeders, names: Iterable[str]) -> list[tuple[Observer, str, str]]:
    """Each of these observers, with the TSO and all who are next to or beside its members."""
    if isinstance(names, str) or not isinstance(names, Iterable) or not (listed := list(names)):
        raise InputError(f'observers must be a list such as ["tso+market"], not {names!r}.')
    parties = [TSO, MARKET, *feeders.dsos, *feeders.tree.nodes]
    links = [(TSO, MARKET), *feeders.tree.links()]
    links += [(dso, operator) for dso in feeders.dsos for operator in (TSO, MARKET)]
    found = []
    for observer in dict.fromkeys(_parse(name, parties, links) for name in listed):
        near = {TSO, *(end for link in observer.links for end in link)}
        near |= {end for link in links if set(link) & set(observer.parties) for end in link}
        for party in set(observer.parties) & set(feeders.parents):
            near |= set(feeders.tree.children(feeders.parents[party]))
        near -= {MARKET, *observer.parties}
        found += [(observer, subject, NAMED) for subject in parties if subject in near]
    return found


def _parse(name: str, parties: list[str], links: list[tuple[str, str]]) -> Observer:
    if not isinstance(name, str):
        raise InputError(f'observers has {name!r}, but each must be text such as "tso+market".')
    members, overheard = [], []
    for part in [name] if name in parties else name.split("+"):
        ends = [end.strip() for end in part.split("/")]
        for end in ends:
            if end not in parties:
                raise InputError(
                    f'the observer "{name}" names "{end}", which is no party of this run. '
                    + nearest(end, parties)
                )
        if len(ends) == 1:
            members.append(ends[0])
        elif tuple(ends) in links or tuple(ends[::-1]) in links:
            overheard.append((ends[0], ends[1]))
        else:
            raise InputError(
                f'the observer "{name}" listens to "{part}", which is no link. '
                'A link joins two parties that exchange messages, as in "tso/market".'
            )
    return Observer(name, tuple(members), tuple(overheard))


def _neighbours(siblings: list[str], name: str) -> list[str]:
    """Siblings are all told alike, so the two next to it stand for the rest."""
    at = siblings.index(name)
    return sorted({siblings[at - 1], siblings[(at + 1) % len(siblings)]} - {name})
