"""Dates and clock times as seconds, with their form settled from the whole column."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cpssim.logs import numerals
from cpssim.logs.grid import mask, matches
from cpssim.logs.names import unit_of
from cpssim.logs.notes import Unreadable, quoted

DAY = 86_400.0
_DAY_NUMBER_OF_1970 = 25_569
_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "min": 60.0, "h": 3600.0}

_DATE = r"(?P<a>\d{1,4})[-/.年년] ?(?P<b>\d{1,2})[-/.月월] ?(?P<c>\d{1,4})[.日일]?"
_CLOCK = (
    r"(?P<before>上午|下午|오전|오후)? ?(?P<hour>\d{1,4})[:.h时](?P<minute>\d\d?)分?"
    r"(?:[:.]?(?P<second>\d\d?)秒?)?(?:[.,:](?P<fraction>\d+))?"
    r" ?(?P<after>[ap]\.? ?m\.?)? ?(?:z|utc|gmt)? ?(?:(?P<zone>[-+]\d\d):?(?P<zone_minute>\d\d)?)?"
)
_STAMP = rf"{_DATE}(?:[t ,_-]+{_CLOCK})?"
_BARE_HOUR = r"^(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[t ,_]+\d\d?) ?h?( ?[ap]\.?m\.?)?$"
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What Excel leaves of a time that has fractions of a second.
_MINUTES = r"(?P<minute>\d+):(?P<second>\d\d[.,]\d+)"
_DOTTED = r"\d\d?\.\d\d\.\d\d"
_DATE_WORD = "dat|day|tag|jour|fecha|日|дат"
_ORDERS = {"day first": "cba", "month first": "cab", "year first": "abc"}

Parts = dict[str, pa.Array]


def scaled(numbers: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Times that were written as plain numbers, in seconds."""
    unit = unit_of(name)
    if unit != "s" and unit not in _SECONDS_IN and _are_day_numbers(numbers, name):
        notes.append("the numbers were read as a spreadsheet's dates, which count days.")
        return np.round((numbers - _DAY_NUMBER_OF_1970) * DAY, 3)
    known = numbers[~np.isnan(numbers)]
    if unit == "s" or unit in _SECONDS_IN or not len(known):
        return numbers * _SECONDS_IN.get(unit, 1.0)
    if known.min() > 1970e10 and known.max() < 2100e10:
        notes.append("the numbers were read as year, month, day, hour, minute and second.")
        year, month, day, hour, minute, second = (
            numbers // 100**place % (10_000 if place == 5 else 100) for place in range(5, -1, -1)
        )
        return days_since_1970(year, month, day) * DAY + 3600 * hour + 60 * minute + second
    if known.min() > 1970e4 and known.max() < 2100e4 and re.search(_DATE_WORD, name, re.IGNORECASE):
        days = days_since_1970(numbers // 10_000, numbers // 100 % 100, numbers % 100)
        if np.isnan(days).sum() == len(numbers) - len(known):
            notes.append("the numbers were read as year, month and day.")
            return days * DAY
    for unit in ("ms", "us", "ns"):
        if known.min() * _SECONDS_IN[unit] > 1e9 and known.max() * _SECONDS_IN[unit] < 4e9:
            notes.append(f"the numbers were read as {unit} since 1970.")
            return numbers * _SECONDS_IN[unit]
    return numbers


def _are_day_numbers(numbers: np.ndarray, name: str) -> bool:
    """Seconds since midnight have the same size, but never such long fractions."""
    known = numbers[~np.isnan(numbers)]
    if not len(known) or known.min() < _DAY_NUMBER_OF_1970 or known.max() > 3 * _DAY_NUMBER_OF_1970:
        return False
    if np.abs(known - known.round(3)).max() < 1e-7:
        return bool(re.search(r"^(date|datum|day|fecha|日期)$", name, re.IGNORECASE))
    whole_seconds = np.abs(known * DAY - np.round(known * DAY)) < 0.05
    return bool(whole_seconds.all() or np.median(np.abs(np.diff(known))) < 1 / DAY)


def seconds(cells: pa.Array, name: str, notes: list[str]) -> np.ndarray:
    """Each cell in seconds, or NaN."""
    for zone in (None, "UTC"):
        try:
            cells[:100].cast(pa.timestamp("us", zone))
            return _since_1970(cells.cast(pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            continue
    cells = pc.utf8_lower(pc.utf8_normalize(cells, "NFKC"))
    negative = matches(cells, r"[-−]\d+:[\d:.,]+")
    if negative.any():
        cells = pc.if_else(negative, pc.utf8_slice_codeunits(cells, 1), cells)
    # Times with a sign are time elapsed: they have no dates, and never start again.
    signs = 1 - 2 * negative
    some = numerals.sample(cells)
    if matches(some, _MINUTES).mean() > 0.5:
        parts = _parts(pc.replace_substring(cells, ",", "."), _MINUTES)
        clock = 60 * _number(parts["minute"]) + _number(parts["second"])
        return signs * clock if negative.any() else unwrapped(clock, 3600, notes)
    if _are_clock_times(some, name):
        clock = _clock(_parts(cells, _CLOCK), alone=True)
        return signs * clock if negative.any() else unwrapped(clock, DAY, notes)
    if matches(some, _BARE_HOUR).any():
        example = some[0].as_py()
        cells = pc.replace_substring_regex(cells, _BARE_HOUR, r"\1:00\2")
        return _stamps(cells, notes, example)
    if matches(some, _STAMP).mean() > 0.5:
        return _stamps(cells, notes)
    return _in_words(cells)


def are_dates(cells: pa.Array) -> bool:
    """Whether the cells are dates with no time of day. One in ten may be a typo."""
    in_words = rf"(\d\d?[-. ]+({_MONTH})[a-z]*|({_MONTH})[a-z]*\.? \d\d?)[-., ]+\d{{2,4}}"
    dates = rf"(?i)({_DATE}|{in_words})([t ]00:00(:00[.0]*)?z?)?"
    return bool(matches(cells, dates).mean() >= 0.9)


def are_clocks(cells: pa.Array, name: str) -> bool:
    """Whether the cells are times of day, with no date."""
    cells = pc.utf8_lower(cells)
    return _are_clock_times(cells, name) and matches(cells, _MINUTES).mean() <= 0.5


def of_day(cells: pa.Array) -> np.ndarray:
    """Clock times in seconds since their own midnight."""
    return _clock(_parts(pc.utf8_lower(pc.utf8_normalize(cells, "NFKC")), _CLOCK), alone=True)


def _since_1970(stamps: pa.Array) -> np.ndarray:
    ticks = stamps.cast(pa.int64()).cast(pa.float64(), safe=False)
    return np.asarray(pc.fill_null(ticks, np.nan)) / 1e6


def _parts(cells: pa.Array, pattern: str) -> Parts:
    found = pc.extract_regex(cells, f"^{pattern}$")
    return dict(zip((part.name for part in found.type), found.flatten(), strict=True))


def _number(part: pa.Array) -> np.ndarray:
    """A matched part as floats: 0 where it was left out, and NaN where nothing matched."""
    left_out = pc.equal(part, "")
    values = numerals.parse(pc.if_else(left_out, None, part), ".")
    values[mask(left_out)] = 0.0
    return values


def _are_clock_times(some: pa.Array, name: str) -> bool:
    if matches(some, _DOTTED).mean() > 0.5:
        # 10.03.04 is a date or a time, unless some cell, such as 18.00.00, can only be one.
        if matches(some, r".*\.(00|1[3-9]|[2-5]\d)\.\d\d|0?0\..*").any():
            return True
        late = matches(some, r"(2[4-9]|3\d)\..*|.*\.[6-9]\d").any()
        return not late and not re.search(_DATE_WORD, name, re.IGNORECASE)
    return bool(matches(some, _CLOCK).mean() > 0.5 >= matches(some, _STAMP).mean())


def _clock(parts: Parts, alone: bool = False) -> np.ndarray:
    """Seconds since midnight. With no date, hours may pass 24: they are then time elapsed."""
    hour, minute, second = (_number(parts[key]) for key in ("hour", "minute", "second"))
    half = pc.binary_join_element_wise(parts["before"], parts["after"], "")
    twelve_hour = mask(pc.not_equal(half, ""))
    hour[twelve_hour] = hour[twelve_hour] % 12 + 12 * matches(half, "p.*|下午|오후")[twelve_hour]
    digits = np.asarray(pc.fill_null(pc.utf8_length(parts["fraction"]), 0))
    fraction = _number(parts["fraction"]) / 10.0**digits
    zone_sign = 1 - 2 * mask(pc.starts_with(parts["zone"], "-"))
    zone = 3600 * _number(parts["zone"]) + 60 * zone_sign * _number(parts["zone_minute"])
    valid = (minute < 60) & (second <= 60) & (alone | (hour <= 24))
    return np.where(valid, 3600 * hour + 60 * minute + second + fraction - zone, np.nan)


def unwrapped(clock: np.ndarray, period: float, notes: list[str]) -> np.ndarray:
    """Add a period each time that the clock of a log in order falls back by over half of one."""
    known = np.flatnonzero(~np.isnan(clock))
    steps = np.diff(clock[known])
    forward, backward = (steps > 0).sum(), (steps < 0).sum()
    if not backward or clock[known].max() > period:
        return clock
    if len(steps) > 10 and min(forward, backward) > 0.4 * len(steps):
        notes.append("the clock times are in no order, so they were taken to be of one day.")
        return clock
    if backward > max(forward, 1):
        known = known[::-1]
    passed, turns = 0, np.zeros(len(known))
    steps = np.diff(clock[known])
    for place in np.flatnonzero(np.abs(steps) > period / 2):
        # Rows a little out of order around midnight step back over it.
        turn = 1 if steps[place] < 0 else -1 if passed and steps[place] > 0.99 * period else 0
        turns[place + 1] = turn
        passed += turn
    if turns.any():
        notes.append("the clock starts again on the way, so later rows were counted on from there.")
    clock[known] += period * np.cumsum(turns)
    return clock


def _stamps(cells: pa.Array, notes: list[str], example: str = "") -> np.ndarray:
    parts = _parts(cells, _STAMP)
    clock = _clock(parts)
    numbers = {key: _number(parts[key]) for key in "abc"}
    readings = {
        order: days_since_1970(*(numbers[key] for key in keys)) * DAY + clock
        for order, keys in _ORDERS.items()
    }
    example = example or pc.drop_null(cells)[0].as_py()
    failures = {order: np.isnan(values).sum() for order, values in readings.items()}
    orders = [order for order in readings if failures[order] == min(failures.values())]
    if "day first" in orders and re.match(r"\d+\.\d+\.", example):
        orders = ["day first"]
    if len(orders) == 1 or min(failures.values()) > cells.null_count:
        return readings[orders[0]]
    order = _likeliest({order: readings[order][~np.isnan(clock)] for order in orders}, example)
    notes.append(f"dates such as {quoted(example)} were read {order}, which fits the rows best.")
    return readings[order]


def days_since_1970(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Days since 1970, and NaN for a date that does not exist."""
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (year > 1000)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, following = (
        (months + ahead).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for ahead in (0, 1)
    )
    return np.where(valid & (day <= following - first), first + day - 1, np.nan)


def _likeliest(readings: dict[str, np.ndarray], example: str) -> str:
    """The reading that keeps the rows in order, or else that leaves the smallest gaps."""
    gaps = {o: np.diff(np.sort(values)).max(initial=0) for o, values in readings.items()}
    ordered = [
        order
        for order, values in readings.items()
        if (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
    ]
    best = min(ordered or readings, key=gaps.__getitem__)
    ranks = np.argsort(readings[best], kind="stable")
    for rival in ordered or readings:
        same_order = np.array_equal(ranks, np.argsort(readings[rival], kind="stable"))
        if not same_order and gaps[rival] < 10 * gaps[best]:
            raise Unreadable(
                f"dates such as {quoted(example)} may be {best} or {rival}, and the order of the "
                "rows depends on it. Save them year first, like 2024-03-31."
            )
    return best


def _in_words(cells: pa.Array) -> np.ndarray:
    """Stamps such as '31 Jan 2024 18:00', and spans such as '1 days 02:00:00'."""
    texts = pd.Series(pc.utf8_upper(cells).to_pylist(), dtype=object)
    if matches(cells, r"-?\d+ days?,? .*").any():
        return pd.to_timedelta(texts.str.lower(), errors="coerce").dt.total_seconds().to_numpy()
    values = np.full(len(cells), np.nan)
    # Pandas would make a date of nearly anything, such as "May" or "T1".
    left = matches(cells, rf".*({_MONTH}).*\d\d.*")
    left |= matches(cells, r"\d{8}[t _]\d{4}.*|\d{4}-\d\d")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for form in (None, "mixed"):
            stamps = pd.to_datetime(texts[left], format=form, errors="coerce", utc=True)
            values[left] = _since_1970(pa.array(stamps).cast(pa.timestamp("us"), safe=False))
            left &= np.isnan(values)
    return values
