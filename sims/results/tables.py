"""Collects columns, PTU by PTU, into tidy tables."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from flexcosim.protocols.bus import COHORT, Record
from flexcosim.sims.horizon import Horizon

_DTYPES = {str: object, float: float}


class Tables:
    """Every table starts with the columns `ptu`, counted from 1, and `time`, its start in UTC."""

    def __init__(self, horizon: Horizon, counts_messages: bool = False) -> None:
        """With `counts_messages`, the table `messages` has sums and no single message."""
        self._starts, self._counts_messages = horizon.starts.as_unit("ns").array, counts_messages
        self._parts: dict[str, list[dict[str, Any]]] = {}

    def add(self, table: str, ptu: ArrayLike, /, **columns: ArrayLike) -> None:
        """Add rows. A single value is repeated for all of them."""
        self._parts.setdefault(table, []).append({"ptu": ptu, **columns})

    def add_records(
        self, table: str, ptu: int, kind: type[NamedTuple], rows: Iterable[Any]
    ) -> None:
        """Add named tuples. Without any, the table still gets its columns."""
        types = kind.__annotations__
        values = list(zip(*rows, strict=True)) or [()] * len(types)
        pairs = zip(types.items(), values, strict=True)
        self.add(table, ptu, **{name: np.array(own, _DTYPES[of]) for (name, of), own in pairs})

    def add_messages(
        self, ptu: int, stage: str, records: list[Record], cohort: Collection[str] = ()
    ) -> None:
        """A party's own meters and switches are logged without a body: the tables hold that.

        Those of a `cohort` are logged for each of its members.
        """
        if self._counts_messages:
            self._count_messages(ptu, stage, records, len(cohort))
            return
        records = [each for record in records for each in _by_member(record, cohort)]
        self.add(
            "messages",
            ptu,
            stage=stage,
            sender=np.array([record.sender for record in records], object),
            recipient=np.array([record.recipient for record in records], object),
            type=np.array([type(record.message).__name__ for record in records], object),
            local=np.array([record.local for record in records], bool),
            bytes=np.array([record.size * record.copies for record in records], np.int64),
            copies=np.array([record.copies for record in records], np.int64),
            delivered=np.array([record.delivered for record in records], bool),
            seconds=np.array([record.seconds for record in records], float),
            body=np.array(
                ["" if r.local else r.message.encode().decode() for r in records], object
            ),
        )

    def _count_messages(self, ptu: int, stage: str, records: list[Record], members: int) -> None:
        sums: dict[tuple[type, bool, bool], list[int]] = defaultdict(lambda: [0, 0, 0])
        for sender, recipient, message, size, copies, delivered, _ in records:
            total = sums[type(message), not size, delivered]  # only local ones have no size
            times = 1 if size or COHORT not in (sender, recipient) else members
            total[0] += times * copies
            total[1] += size * copies
            total[2] += times
        copied, sizes, rows = np.array(list(sums.values()), np.int64).reshape(-1, 3).T
        self.add(
            "messages",
            ptu,
            stage=stage,
            type=np.array([kind.__name__ for kind, _, _ in sums], object),
            local=np.array([key[1] for key in sums], bool),
            delivered=np.array([key[2] for key in sums], bool),
            copies=copied,
            bytes=sizes,
            rows=rows,
        )

    def take(self) -> dict[str, pd.DataFrame]:
        """All rows so far, which it then forgets."""
        frames, self._parts = self.frames(), {}
        return frames

    def frames(self, *only: str) -> dict[str, pd.DataFrame]:
        frames = {}
        for table, parts in self._parts.items():
            if not only or table in only:
                counts = [_rows(part) for part in parts]
                columns = {name: _column([p[name] for p in parts], counts) for name in parts[0]}
                ptu = columns.pop("ptu")
                frames[table] = pd.DataFrame({"ptu": ptu + 1, "time": self._starts[ptu], **columns})
        return frames

    def names(self) -> list[str]:
        return list(self._parts)


def _rows(part: dict[str, Any]) -> int:
    lengths = {len(values) for values in part.values() if _is_column(values)} - {1}
    (count,) = lengths or {1}
    return count


def _is_column(values: Any) -> bool:
    return type(values) in (list, tuple, range) or (type(values) is np.ndarray and values.ndim > 0)


def _column(parts: list[Any], counts: list[int]) -> NDArray[Any]:
    if not any(map(_is_column, parts)):
        return np.repeat(np.array(parts, object if isinstance(parts[0], str) else None), counts)
    arrays = zip(map(np.asarray, parts), counts, strict=True)
    return np.concatenate([a if a.shape == (n,) else np.repeat(a, n) for a, n in arrays])


def _by_member(record: Record, cohort: Collection[str]) -> list[Record]:
    if record.sender == COHORT:
        return [record._replace(sender=name) for name in cohort]
    if record.recipient == COHORT:
        return [record._replace(recipient=name) for name in cohort]
    return [record]
