"""A time that is spread over several columns, such as a date and an hour."""

import re
from collections.abc import Callable

import pandas as pd
import pyarrow as pa

from cpssim.logs import times
from cpssim.logs.columns import blanked
from cpssim.logs.names import bare_name, unit_of
from cpssim.logs.words import MISSING

SECONDS_IN = {"hour": 3600.0, "minute": 60.0, "second": 1.0}
CIVIL = ("year", "month", "day")

# Each part's headers, and the range of its numbers.
_NUMBERED = {
    "year": ("year|yr|yyyy|jahr|année|año|ano|anno|年", 0, 2200),
    "month": ("month|mon|mnth|monat|mois|mes|mese|月", 1, 12),
    "day": ("day|dayofmonth|dd|tag|jour|día|dia|giorno|日", 1, 31),
    "hour": ("hours?|hr|hh|hourofday|hourending|stunde|heure|hora|ora|小时|时|時", 0, 24),
    "minute": ("minute|minuto|分", 0, 59),
    "second": ("second|sekunde|seconde|segundo|秒", 0, 60),
}
_DATE_HEADER = re.compile(r".*(date|datum|fecha|日期|дата).*|data|d?t?e?day|tag|jour")
_CLOCK_HEADER = re.compile(
    rf"(local|utc|gps|start)?time(ofday|local|utc)?|clock|(uhr)?zeit|时间|время|column\d+|"
    rf"{_NUMBERED['hour'][0]}"
)

Columns = dict[str, str]
"""Headers by the part that they hold: a date or a year, month and day; a clock or an hour, …"""


def is_time_header(name: str) -> bool:
    bare = bare_name(name)
    return any(re.fullmatch(words, bare) for words, _, _ in _NUMBERED.values()) or bool(
        _DATE_HEADER.fullmatch(bare)
    )


def part_in(frame: pd.DataFrame, name: str) -> str | None:
    """The part of a time that a column holds. None if it holds whole times, or something else."""
    column, bare = frame[name].dropna(), bare_name(name)
    if not len(column):
        return None
    if column.dtype.kind not in "fiub":
        # The first rows rule out most columns, and cheaply.
        first = _distinct(column.head(1000))
        if len(first) and times.are_clocks(first, name):
            return "clock"
        dated = len(first) and times.are_dates(first) and times.are_dates(_distinct(column))
        return "date" if dated else None
    values = column.to_numpy(dtype=float)
    for part, (words, _, _) in _NUMBERED.items():
        if re.fullmatch(words, bare) and _in_range(column, part):
            return part
    if _DATE_HEADER.fullmatch(bare) and values.max() > 366:
        return None if (times.scaled(values, name, []) % times.DAY).any() else "date"
    # Under "Time", numbers are seconds unless they go round the clock in whole hours.
    hourly = _CLOCK_HEADER.fullmatch(bare) and _in_range(column, "hour") and not (values % 1).any()
    beside_date = hourly and any(_DATE_HEADER.fullmatch(bare_name(other)) for other in frame)
    return "hour" if beside_date and values.max() >= 23 and not unit_of(name) else None


def companions(frame: pd.DataFrame, name: str) -> Columns:
    """The columns that make a whole time together with `name`, itself among them."""
    own = part_in(frame, name)
    if own is None:
        return {}
    headers = list(frame.columns)
    distance = {other: abs(place - headers.index(name)) for place, other in enumerate(headers)}
    nearest = sorted(headers, key=distance.__getitem__)

    def find(part: str, fits: Callable[[str], object]) -> Columns:
        found = (n for n in nearest if n != name and fits(n) and part_in(frame, n) == part)
        header = name if part == own else next(found, None)
        return {part: header} if header else {}

    def numbered(part: str) -> Columns:
        words = _CLOCK_HEADER if part == "hour" else _NUMBERED[part][0]
        return find(part, lambda n: re.fullmatch(words, bare_name(n)))

    day = find("date", lambda n: distance[n] == 1 or _DATE_HEADER.fullmatch(bare_name(n)))
    if own in CIVIL or not day:
        civil = numbered("year") | numbered("month") | numbered("day")
        day = civil if len(civil) == len(CIVIL) else {}
    clock = {}
    if own not in SECONDS_IN:
        clock = find("clock", lambda n: _CLOCK_HEADER.fullmatch(bare_name(n)))
    for part in () if clock else SECONDS_IN:
        if not (found := numbered(part)):
            break
        clock |= found
    columns = day | clock
    return columns if own in columns else {}


def named_parts(frame: pd.DataFrame, headers: list[str]) -> Columns:
    """The parts in columns that a user listed, or nothing if they make no time.

    Numbers under a header that says nothing are the next finer part: an hour after a date.
    """
    columns: Columns = {}
    order = [*CIVIL, "date", "clock", *SECONDS_IN]
    known = {header: part_in(frame, header) for header in headers}
    dated = "date" in known.values()
    free = [p for p in _NUMBERED if p not in known.values() and not (dated and p in CIVIL)]
    for header, part in known.items():
        if part is None and free and _in_range(frame[header], free[0]):
            part = free.pop(0)
        if part is None or part in columns:
            return {}
        columns[part] = header
    parts = [part for part in order if part in columns]
    fine = list(SECONDS_IN)
    days: list[list[str]] = [[], ["date"], list(CIVIL)]
    clocks = [[], ["clock"], fine[:1], fine[:2], fine]
    whole = len(parts) > 1 and any(parts == day + clock for day in days for clock in clocks)
    return {part: columns[part] for part in parts} if whole else {}


def _in_range(column: pd.Series, part: str) -> bool:
    _, least, most = _NUMBERED[part]
    return column.dtype.kind in "fiub" and least <= column.min() and column.max() <= most


def _distinct(column: pd.Series) -> pa.Array:
    return blanked(pa.array(column.unique().tolist(), pa.string()), MISSING).drop_null()
