"""The time zone of a table's stamps, and wall-clock times within it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import time_zone
from flexcosim.sims.readers.tables.table import TextTable, bare, quoted

_REGIONS = {
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels"),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    **dict.fromkeys(("wet", "west"), "Europe/Lisbon"),
    "bst": "Europe/London",
}
_REGION = re.compile(rf"(?<![a-z])({'|'.join(_REGIONS)})(/[a-z]{{3,4}})?(?![a-z])")
_UTC = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?([+-]) ?(\d\d?)(?::?([0-5]\d))?)?")
# These may or may not follow the summer time, and some name several zones.
_VAGUE = re.compile(r"\b([ecmp][sd]t|[ecp]pt|a[ecw][sd]t|nz[sd]t|jst)\b(?!\.)|^[+-]\d")
# After a place, UT is Utah. PVGIS writes in UTC without saying so.
_UNIVERSAL = re.compile(r"(?<=\bin )UT\b|(?<=[(\[])UT\b|(?<=\d )UT\b|^ ?UT$|^PVGIS\b")
_OF_TIME = re.compile(r"\b(time|hours?\b|tijd|uur|stunde|heure)|zeit|[(\[]", re.IGNORECASE)
_YEAR = re.compile(r"\d{4}")  # the zone of an export's own date says nothing of the rows
_IANA = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/-]+")


@dataclass(frozen=True)
class Zone:
    info: tzinfo
    stated: bool  # by the file or for it, and not only by the scenario
    source: str


def words(name: str) -> str:
    """`UTCTransactionStart` and `start_time` in lower case, with spaces."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", name)
    return spaced.casefold()


def named_zone(label: str) -> tuple[tzinfo, bool] | None:
    """The zone in a label, and whether it is certain: `CET` and `GMT+1` often mean local time."""
    if found := _IANA.search(label):
        return time_zone(found[0], "the zone in the header"), True
    label = words(re.sub(r"\b[Ww]es?t\b(?!/)", "", label))  # only in capitals are these zones
    if found := _REGION.search(label):
        return ZoneInfo(_REGIONS[found[1]]), bool(found[2])
    if (found := _UTC.search(label)) and int(found[2] or 0) <= 14:
        ahead = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return timezone(-ahead if found[1] == "-" else ahead), not ahead
    return (UTC, True) if label.startswith("utc") or label.endswith("utc") else None


def is_utc(zone: tzinfo) -> bool:
    return not any(zone.utcoffset(datetime(2020, month, 1)) for month in (1, 7))


def choose_zone(
    table: TextTable, columns: list[int], given: str | None, default: tzinfo, needed: bool = True
) -> Zone:
    """It is not `needed` if every stamp has an offset."""
    titles = [table.title(column) for column in columns]
    in_header = next(filter(None, map(named_zone, titles)), None)
    in_file = in_header or _offset_above(table.above)
    own = None if given is None else time_zone(given, "its timezone")
    if in_file and (in_file[1] or own is None):
        return Zone(in_file[0], in_file[1], "the file")
    if own is not None:
        return Zone(own, True, "`timezone`")
    legends = [text for column in columns for text in table.legend(column)]
    legends = [text for text in legends if not _YEAR.search(text)]
    labels = [*titles, *legends, *_mentions(table)] if needed else []
    labels = [_UNIVERSAL.sub("UTC", label) for label in labels]
    zones = {found[0]: label for label in labels if (found := named_zone(label))}
    vague = [label for label in labels if _VAGUE.search(words(label))]
    if vague or len(zones) > 1:
        raise InputError(
            f"{table.path} speaks of {quoted([*zones.values(), *vague], 4)}, which leaves its zone "
            "open. Set `timezone`."
        )
    return (
        Zone(next(iter(zones)), False, "the file") if zones else Zone(default, False, "the default")
    )


def _offset_above(rows: list[list[str]]) -> tuple[tzinfo, bool] | None:
    """From a small table, as Open-Meteo writes."""
    for names, values in pairwise(rows):
        offset = dict(zip(map(str.casefold, names), values, strict=False)).get("utc_offset_seconds")
        if offset and re.fullmatch(r"-?[0-4]?\d{1,4}(\.0)?", offset):
            return timezone(timedelta(seconds=float(offset))), True
    return None


def _mentions(table: TextTable) -> Iterator[str]:
    """Where else a zone may stand: in a column of zones, a title or a footer."""
    for column, name in enumerate(table.header):
        if bare(name) in ("timezone", "tz", "zeitzone"):
            yield from dict.fromkeys(table.cells(column))
    yield from (row[0] for row in table.below if row[0].startswith("PVGIS"))
    for row in (*table.above, *table.below):
        text = ",".join(row)
        if re.search(r"time ?zone|zeitzone|all times", text, re.IGNORECASE) or (
            row in table.above and _OF_TIME.search(text) and not _YEAR.search(text)
        ):
            yield from (part.strip() for part in re.split("[,;]", text))


def instants(wall: datetime, zone: tzinfo, offset: int | None = None) -> tuple[int, int]:
    """Seconds since 1970 by the clock before and after a change; mostly the two are equal.

    The first is the smaller in a repeated hour, and the larger in a skipped one.
    """
    if offset is not None:
        seconds = int(wall.replace(tzinfo=UTC).timestamp()) - offset
        return seconds, seconds
    local = wall.replace(tzinfo=zone)
    return int(local.timestamp()), int(local.replace(fold=1).timestamp())
