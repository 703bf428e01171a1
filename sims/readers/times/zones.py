"""The time zone of a table's stamps, and wall-clock times within it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from itertools import pairwise
from zoneinfo import ZoneInfo, available_timezones

from flexcosim.sims.horizon import time_zone
from flexcosim.sims.readers.entries import Unsettled, either
from flexcosim.sims.readers.tables.stamps import OFFSET_HOURS
from flexcosim.sims.readers.tables.table import TextTable, quoted

_REGIONS = {
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels"),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    **dict.fromkeys(("wet", "west"), "Europe/Lisbon"),
    "bst": "Europe/London",
}
_REGION = re.compile(rf"(?<![a-z])({'|'.join(_REGIONS)})(/[a-z]{{3,4}})?(?![a-z])")
_UTC = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?([+-]) ?(\d\d?)(?::?([0-5]\d))?)?")
# These may or may not follow the summer time, and some name several zones.
_VAGUE = re.compile(
    r"\b([ecmp][sd]t|[ecp]pt|a[ecw][sd]t|nz[sd]t|[jkh]st|ak[sd]t|msk)\b(?!\.)"
    r"|\b(eastern|central|mountain|pacific|standard|summer|winter|daylight savings?|solar) time"
    r"|prevailing time|\b(no|without) (daylight|dst)|\b(zone|offset)[ :=]+[+-]\d\d?\b"
    r"|(sommer|winter|normal|zomer)(zeit|tijd)|(^|[ (\[])[+-](0\d|1[0-4]):[03]0\b"
)
_AMERICAN = {"e": "New_York", "c": "Chicago", "m": "Denver", "p": "Los_Angeles"}
_SPELT = {
    # After a place, UT is Utah. PVGIS writes in UTC without saying so.
    r"(?<=\bin )UT\b|(?<=[(\[])UT\b|(?<=\d )UT\b|^ ?UT$|^PVGIS\b|(?<=:\d\d)(\.\d+)?Z\b": " UTC",
    r"(?i)universal time|greenwich mean time|\bzulu time": "UTC",
    r"(?i)central european( summer| standard)? time|mitteleuropäische \w*zeit": "CET",
    r"(?i)eastern european( summer| standard)? time": "EET",
    r"(?<=T\d\d:\d\d)(:\d\d)?(?=[+-]\d\d:\d\d)": " UTC",
}
_OF_TIME = re.compile(r"\b(time|hours?\b|tijd|uur|stunde|heure)|zeit|[(\[]", re.IGNORECASE)
_YEAR = re.compile(r"\d{4}")  # a zone beside a date may be that of the export, not of the rows
_ZONE_KEY = re.compile(
    r"(time[ _-]?zone|zeitzone|tijdzone|fuseau( horaire)?|(?<![a-z])tz(?![a-z])"
    r"|(utc|gmt)[ _-]?offset|offset (from|to) (utc|gmt))([ _]?(name|id|abbr\w*|hours|\(h\w*\)))?",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"([+-]\d\d?(?::?[0-5]\d)?|0)(?:\.0)? ?h?")
_LOOKALIKE = re.compile(
    r"((?<![A-Za-z])[a-z]|[A-Z])[a-z]?(st|dt|pt|et)(?![a-z])|(?<![A-Z])WES?T(?![A-Z])"
)
_zone_names = cache(available_timezones)
_ONE_STAMP = re.compile(r"(?<![\d:+-])\d\d?:\d\d")
_PERIOD = re.compile(r"\b(start|begin|from|to|end|period|von|bis|zeitraum)", re.IGNORECASE)
ANY_ZONE = either("timezone", ["Area/City"])  # for a file that hints at none
_IANA = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/-]+|Etc/GMT[+-]\d+"
    r"|US/(?:Eastern|Central|Mountain|Pacific)"
)
_WINDOWS = re.compile(r"\((UTC|GMT)[+-]\d\d:\d\d\) ?[A-Z]")  # the offset is that of the winter
_SHORT = re.compile(r"[(\[]([A-Z]{2,3}T|Z)[)\]]")


@dataclass(frozen=True)
class Zone:
    info: tzinfo
    stated: bool  # by the file or for it, and not only by the scenario
    source: str
    notes: tuple[str, ...] = ()


def words(name: str) -> str:
    """Spells names such as `UTCTransactionStart` and `start_time` in lower case, with spaces."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", name)
    return spaced.casefold()


def named_zone(label: str) -> tuple[tzinfo, bool] | None:
    """Finds the zone in a label, and whether it is certain: `GMT+1` often means local time."""
    if found := _IANA.search(label):
        return time_zone(found[0], "the zone in the header"), True
    label = words(re.sub(r"\b[Ww]es?t\b(?!/)", "", label))  # only in capitals are these zones
    label = label.replace("\N{MINUS SIGN}", "-")
    if found := _REGION.search(label):
        return ZoneInfo(_REGIONS[found[1]]), bool(found[2])
    if (found := _UTC.search(label)) and int(found[2] or 0) <= 14:
        ahead = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return timezone(-ahead if found[1] == "-" else ahead), not ahead
    return (UTC, True) if label.startswith("utc") or label.endswith("utc") else None


def is_utc(zone: tzinfo) -> bool:
    return not any(zone.utcoffset(datetime(2020, month, 1)) for month in (1, 7))


def given_zone(name: str | None) -> tzinfo | None:
    """Reads the key `timezone`, which may also hold a fixed offset."""
    fixed = name and re.fullmatch(r"UTC[+-]\d\d?(:\d\d)?", name) and named_zone(name)
    return fixed[0] if fixed else None if name is None else time_zone(name, "its timezone")


def choose_zone(
    table: TextTable, columns: list[int], given: str | None, default: tzinfo, needed: bool = True
) -> Zone:
    """Finds the zone of these columns' stamps. It is not `needed` if each has an offset."""
    titles = [table.title(column) for column in columns]
    in_header = next(filter(None, map(named_zone, titles)), None)
    in_file, own = in_header or _offset_above(table.above), given_zone(given)
    if in_file and (in_file[1] or own is None):
        return Zone(in_file[0], in_file[1], "the file")
    if own is not None:
        return Zone(own, True, "`timezone`")
    return shown_zone(table, columns, default) if needed else Zone(default, False, "the default")


def shown_zone(table: TextTable, columns: list[int], default: tzinfo, place: bool = False) -> Zone:
    """Returns the one zone that the file states for its times, or else `default`.

    A file is refused if it states several or an unclear one, or if any other text in it names a
    zone that `default` is not. With `place` the zone of the site is sought, which UTC never is.
    """
    declared = [text for text in _declared(table) if not _is_local(text, default)]
    legends = (text for column in columns for text in table.legend(column))
    stated = [*map(table.title, columns), *(text for text in legends if not _YEAR.search(text))]
    stated += [*declared, *_of_times(table)]
    zones, unclear = _zones_in([text for text in stated if not _is_local(text, default)], place)
    unclear += [title for title in map(table.title, columns) if _SHORT.search(title)]
    unclear += [text for text in declared if not any(_zones_in([text], False))]
    if len(zones) == 1 and not unclear:
        ((zone, text),) = zones.items()
        return Zone(zone, False, "the file", (f"Times are in {zone}, by {quoted([text])}.",))
    if zones or unclear:
        raise _left_open(table, zones, unclear)
    texts = [_without_lookalikes(t) for t in _other_texts(table) if not _is_local(t, default)]
    # One time of day with its zone, as that of the export, says nothing of the rows.
    rest = [t for t in texts if len(_ONE_STAMP.findall(t)) != 1 or _PERIOD.search(t)]
    zones, unclear = _zones_in(rest, place)
    if unclear or not all(_fits(zone, default) for zone in zones):
        raise _left_open(table, zones, unclear, default)
    zones, unclear = _zones_in(texts, place)
    seen = quoted([*zones.values(), *unclear], 4)
    note = f"It speaks of {seen}. Times are in {default}: set `timezone` if that is wrong."
    return Zone(default, False, "the default", (note,) * bool(seen))


def _zones_in(texts: list[str], place: bool) -> tuple[dict[tzinfo, str], list[str]]:
    """Returns the zones that the texts name, each with its text, and the texts that are vague."""
    zones, vague = dict[tzinfo, str](), []
    for text in texts:
        plain = _ZONE_KEY.sub("", text)
        for spelling, short in _SPELT.items():
            plain = re.sub(spelling, short, plain)
        if _WINDOWS.search(plain):
            vague.append(text)
        elif (found := named_zone(plain)) and not (place and is_utc(found[0])):
            zones.setdefault(found[0], text)
        vague += [text] if _VAGUE.search(words(_UTC.sub("", plain))) else []
    return zones, vague


def _without_lookalikes(text: str) -> str:
    """Outside a statement on times, `est`, `WEST` and `Asia/Pacific` are no zones."""
    text = _IANA.sub(lambda found: found[0] * (found[0] in _zone_names()), text)
    return _LOOKALIKE.sub("…", text)


def _fits(zone: tzinfo, default: tzinfo) -> bool:
    """Tells whether both keep the same time. `GMT+1` often stands for a zone with a summer time."""
    own, usual = ({z.utcoffset(datetime(2024, m, 1)) for m in (1, 7)} for z in (zone, default))
    return own == usual or (own < usual and not is_utc(zone))


def _is_local(text: str, default: tzinfo) -> bool:
    """Tells whether the text names the scenario's zone, by its city or as the local one."""
    city = str(default).rpartition("/")[2].replace("_", " ")
    if _WINDOWS.search(text):
        return "/" in str(default) and city in text
    local = re.search(rf"\b(lo[ck]a+l|orts|{re.escape(city)}\b)", text, re.IGNORECASE)
    return bool(local) and not any(_zones_in([text], False))


def _left_open(
    table: TextTable, zones: dict[tzinfo, str], unclear: list[str], default: tzinfo | None = None
) -> Unsettled:
    names = list(map(str, zones))
    for word in re.findall(
        r"\b[ecmp](?:[sdp]t|astern|entral|ountain|acific)\b", words(str(unclear))
    ):
        names += [f"America/{_AMERICAN[word[0]]}"]
        names += [f"UTC{OFFSET_HOURS[word]:+03}:00"] if word in OFFSET_HOURS else []
    return Unsettled(
        f"{table.path} speaks of {quoted(dict.fromkeys([*zones.values(), *unclear]), 4)}, which "
        "leaves its zone open. Set `timezone`.",
        [
            *(either("timezone", names) or ANY_ZONE),
            *either("timezone", [str(default)] * bool(default)),
        ],
    )


def _offset_above(rows: list[list[str]]) -> tuple[tzinfo, bool] | None:
    """Reads the offset from a small table above the header, as Open-Meteo writes it."""
    for names, values in pairwise(rows):
        offset = dict(zip(map(str.casefold, names), values, strict=False)).get("utc_offset_seconds")
        if offset and re.fullmatch(r"-?[0-4]?\d{1,4}(\.0)?", offset):
            return timezone(timedelta(seconds=float(offset))), True
    return None


def _declared(table: TextTable) -> Iterator[str]:
    """Yields what stands under, beside or behind words such as `Time zone`."""

    def as_zone(text: str) -> str:
        found = _OFFSET.fullmatch(text)
        return f"UTC{found[1].removeprefix('0')}" if found else text

    for column, name in enumerate(table.header):
        if (key := _ZONE_KEY.search(name)) and not re.search(r"\w", name[key.end() :]):
            yield from map(as_zone, filter(None, dict.fromkeys(table.cells(column))))
    for row, below in pairwise([*table.above, [], *table.below, [], *table.asides, []]):
        for at, cell in enumerate(row):
            if key := _ZONE_KEY.search(cell):
                behind = cell[key.end() :].strip(" :=")
                near = [c for c in (*row[at + 1 :][:1], *below[at:][:1]) if not _ZONE_KEY.search(c)]
                values = map(as_zone, [behind, cell, *near * (not behind)])
                whole = " ".join([cell, *row[at + 1 :][: not behind]]).strip()
                yield next((text for text in values if any(_zones_in([text], False))), whole)


def _of_times(table: TextTable) -> Iterator[str]:
    """Yields the parts of each title or footer that speaks of the rows' times."""
    yield from (row[0] for row in table.below if row[0].startswith("PVGIS"))
    for row in (*table.above, *table.below):
        text = ",".join(row)
        if re.search(r"time ?zone|zeitzone|all times", text, re.IGNORECASE) or (
            row in table.above and _OF_TIME.search(text) and not _YEAR.search(text)
        ):
            parts = (part.strip() for part in re.split("[,;]", text))
            yield from (part for part in parts if not _OFFSET.fullmatch(part))


def _other_texts(table: TextTable) -> Iterator[str]:
    """Yields all text in the file, except the names of time columns, which have their own zone."""
    yield from (" ".join(filter(None, r)) for r in (*table.above, *table.below, *table.asides))
    for column in range(len(table.header)):
        if table.kind(column) != "time":
            yield table.title(column)
        texts = table.texts(column)
        # Among other labels, EST is Estonia or an estimate.
        yield from texts if len(texts) <= 2 else (t for t in texts if len(t) > 4)


def instants(wall: datetime, zone: tzinfo, offset: int | None = None) -> tuple[int, int]:
    """Returns the seconds since 1970 by the clock before and after a change, which mostly agree.

    The first is the smaller in a repeated hour, and the larger in a skipped one.
    """
    if offset is not None:
        seconds = int(wall.replace(tzinfo=UTC).timestamp()) - offset
        return seconds, seconds
    local = wall.replace(tzinfo=zone)
    return int(local.timestamp()), int(local.replace(fold=1).timestamp())
