"""The time zone of a table's stamps, and wall-clock times within it."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from flexcosim.sims.readers.table import TextTable
from flexcosim.sims.scenario.horizon import time_zone

_REGIONS = {
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels"),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    **dict.fromkeys(("wet", "west"), "Europe/Lisbon"),
    "bst": "Europe/London",
}
_REGION = re.compile(rf"(?<![a-z])({'|'.join(_REGIONS)})(/[a-z]{{3,4}})?(?![a-z])")
_UTC = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?([+-]) ?(\d\d?)(?::?([0-5]\d))?)?")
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
    label = words(label)
    if found := _REGION.search(label):
        return ZoneInfo(_REGIONS[found[1]]), bool(found[2])
    if (found := _UTC.search(label)) and int(found[2] or 0) <= 14:
        ahead = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return timezone(-ahead if found[1] == "-" else ahead), not ahead
    return (UTC, True) if label.startswith("utc") else None


def choose_zone(table: TextTable, columns: list[int], given: str | None, default: tzinfo) -> Zone:
    own = None if given is None else time_zone(given, "its timezone")
    in_header = next(filter(None, (named_zone(table.title(c)) for c in columns)), None)
    in_file = in_header or _zone_above(table.above)
    if in_file and (in_file[1] or own is None):
        return Zone(in_file[0], in_file[1], "the file")
    return Zone(default, False, "the default") if own is None else Zone(own, True, "`timezone`")


def _zone_above(rows: list[list[str]]) -> tuple[tzinfo, bool] | None:
    """From a small table, as Open-Meteo writes, or from a line such as `Time zone: UTC`."""
    for names, values in pairwise(rows):
        offset = dict(zip(map(str.casefold, names), values, strict=False)).get("utc_offset_seconds")
        if offset and re.fullmatch(r"-?[0-4]?\d{1,4}(\.0)?", offset):
            return timezone(timedelta(seconds=float(offset))), True
    for row in rows:
        if found := re.search(r"(time ?zone|zeitzone|all times)(.*)", " ".join(row), re.IGNORECASE):
            zone = named_zone(found[2])
            return zone and (zone[0], False)
    return None


def instants(wall: datetime, zone: tzinfo, offset: int | None = None) -> tuple[int, int]:
    """Seconds since 1970 by the clock before and after a change; mostly the two are equal.

    The first is the smaller in a repeated hour, and the larger in a skipped one.
    """
    if offset is not None:
        seconds = int(wall.replace(tzinfo=UTC).timestamp()) - offset
        return seconds, seconds
    local = wall.replace(tzinfo=zone)
    return int(local.timestamp()), int(local.replace(fold=1).timestamp())
