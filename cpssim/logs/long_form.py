"""Recognising a long-form log: a line for each sample, with its time, signal and value.

`time, truck, nox` has the same shape, so the shape is never enough. It takes headers that say so,
a column of units, or a signal that was asked for by name and is no column.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cpssim.logs import calendar, numerals
from cpssim.logs.columns import texts
from cpssim.logs.layout import is_unit
from cpssim.logs.names import bare_name, folded, matching
from cpssim.logs.words import FLAGS, is_value, is_word

_MOST_COLUMNS, _MOST_SIGNALS, _HEAD = 12, 5000, 5000
_SIGNAL = re.compile(
    r"(signal|pid|spn|param(eter)?|var(iable)?|channel|tag|sensor|metric|measure(ment)?|quantity|"
    r"key|field|item|attribute|series|pollutant|point)(name|id|code|type)?|name|kanal|"
    r"(mess)?grösse|信号|参数"
)
_VALUE = re.compile(
    r"(signal|sensor|raw|phys(ical)?|measured|numeric)?(values?|val|reading)|result|measurement|"
    r"(mess)?wert|valeur|valore?|数?值|значение"
)
_TIME = re.compile(
    r".*(time|stamp|zeit|时间|время).*|t|ts|sec(ond)?s?|ms|millis|elapsed|epoch|utc|step|cycle"
)
_UNIT = re.compile(r"units?|uom|unitofmeasure(ment)?|einheit|unité|unidad|单位")
_VEHICLE = re.compile(
    r"(vehicle|veh|truck|car|bus|engine|machine|device|asset|plant|site|station|trip|session|run|"
    r"fahrzeug)(id|no|nr|number|name)?|vin|plate|unit(id|no)|车辆"
)
_ASIDE = re.compile(r"lat(itude)?|lon(gt?itude)?|lng|alt(itude)?|quality|status|id|index|column\d+")

Table = dict[str, pa.ChunkedArray]


@dataclass
class Form:
    """What the columns of a long-form log are for."""

    signal: str
    value: str
    unit: str | None
    times: list[str]
    keys: list[str]
    """Those that name a vehicle, a trip or the like. No value crosses from one to another."""


@dataclass
class Samples:
    names: list[str]
    signals: np.ndarray
    """Each line's place in `names`, or −1 if it names no signal."""
    values: pa.ChunkedArray


def recognised(table: Table, rows_of: Sequence[str], text: Sequence[str]) -> Form | None:
    """The log's form if it is long. `text` names the columns that the caller groups by."""
    headers = list(table)
    absent = [name for name in rows_of if not matching(name, headers)]
    if not 3 <= len(headers) <= _MOST_COLUMNS or (rows_of and not absent):
        return None
    grouped = [header for name in text for header in matching(name, headers)]
    head = {name: cells[:_HEAD].cast(pa.string()) for name, cells in table.items()}
    shares = {name: _share_of_values(cells) for name, cells in head.items()}
    for signal in sorted(headers, key=lambda name: not _is(_SIGNAL, name)):
        if signal in grouped or (shares[signal] > 0.5 and not _is(_SIGNAL, signal)):
            continue
        distinct = pc.unique(table[signal]).drop_null().cast(pa.string())
        if not 2 <= len(distinct) <= min(_MOST_SIGNALS, 0.75 * len(table[signal])):
            continue
        names = [name for name in texts(distinct) if name]
        asked = any(matching(name, names) for name in absent)
        taken = [signal, *grouped, *(h for name in rows_of for h in matching(name, headers))]
        form = _form_around(table, head, shares, signal, taken, asked)
        if form and len(names) > 1 and not all(name.lower() in FLAGS for name in names):
            form.keys += grouped
            return form
    return None


def _form_around(
    table: Table, head: Table, shares: dict[str, float], signal: str, taken: list[str], asked: bool
) -> Form | None:
    rest = [name for name in table if name not in taken]
    named = [name for name in rest if _is(_VALUE, name)]
    valued = [name for name in rest if shares[name] > 0.5 and name not in named]
    times = [name for name in valued if _is(_TIME, name) or calendar.is_time_header(name)]
    times = times or [name for name in rest if _is(_TIME, name)]
    times = times or [name for name in valued if _is_like_time(head[name])][:1]
    keys = [name for name in rest if _is(_VEHICLE, name)]
    numbers = [name for name in valued if name not in times + keys]
    unexplained = [name for name in numbers if not _is(_ASIDE, name)]
    values = named or unexplained or numbers
    if not times or len(values) != 1:
        return None
    others = [name for name in rest if name not in (*times, *keys, *values)]
    unit = next((name for name in others if _holds_units(table, name, signal)), None)
    # A wide log has further signals beside its value.
    alone = all(_follows(table, name, signal) for name in unexplained if name not in values)
    declared = bool(named) and _is(_SIGNAL, signal)
    measured = unit is not None and len(pc.unique(table[unit])) > 1 and not _is(_VEHICLE, signal)
    if not (asked or (alone and (declared or measured))):
        return None
    # Trucks are often called units.
    keys += [name for name in others if bare_name(name) == "unit" and name != unit]
    return Form(signal, values[0], unit, times, keys)


def _is(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(bare_name(name)))


def _share_of_values(cells: pa.ChunkedArray) -> float:
    some = numerals.sample(cells).to_pylist()
    values, words = sum(map(is_value, some)), sum(map(is_word, some))
    return values / max(values + words, 1)


def _is_like_time(cells: pa.ChunkedArray) -> bool:
    """Whether a column is like times: stamps, or numbers that seldom fall."""
    numbers = numerals.parse(cells, ".")
    steps = np.diff(numbers)
    return bool(np.isnan(numbers).all() or (steps < 0).sum() < 0.1 * (steps > 0).sum())


def _coded(cells: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among the column's distinct texts, or −1 if it is empty.

    'SPEED' among 'Speed' takes the commoner spelling. Short names, such as T and t, stay apart.
    """
    counted = pc.value_counts(cells)
    distinct = counted.field("values")
    written = [" ".join((name or "").split()) for name in texts(distinct.cast(pa.string()))]
    keys = [folded(name).rstrip(".") if len(name) > 3 else name for name in written]
    usual = {keys[at]: written[at] for at in np.argsort(np.asarray(counted.field("counts")))}
    places, names = pd.factorize(np.array([usual[key] or None for key in keys], dtype=object))
    return places[np.asarray(pc.index_in(cells, distinct))], list(names)


def _follows(table: Table, name: str, signal: str, slack: float = 1.0) -> bool:
    """Whether each signal has one value of its own in the column, as it has a unit or a code."""
    pairs = pa.table({"signal": table[signal], "other": table[name]})
    count = pairs.group_by(["signal", "other"], use_threads=False).aggregate([]).num_rows
    return bool(count <= slack * len(pc.unique(table[signal])))


def _holds_units(table: Table, name: str, signal: str) -> bool:
    if table[name].type != pa.string():
        return False
    cells = [cell for cell in pc.unique(table[name])[:_MOST_SIGNALS].to_pylist() if cell]
    # Single letters, such as A and C, name vehicles more often than units.
    known = sum(is_unit(cell) and not (len(cell) == 1 and cell.isalpha()) for cell in cells)
    if _is(_UNIT, name):
        return bare_name(name) != "unit" or known > 0 or _follows(table, name, signal)
    return known > len(cells) / 2 and _follows(table, name, signal, slack=1.2)


def take_samples(table: Table, form: Form) -> Samples:
    """Take the signals and their values out of `table`, and all that only describes a signal."""
    kept = (form.signal, form.value, form.unit, *form.times, *form.keys)
    for name in [name for name in table if name not in kept]:
        if _follows(table, name, form.signal) and len(pc.unique(table[name])) > 1:
            del table[name]
    signals, names = _coded(table.pop(form.signal))
    if form.unit:
        signals, names = _parted_by_unit(signals, names, *_coded(table.pop(form.unit)))
    return Samples(names, signals, table.pop(form.value))


def _parted_by_unit(
    signals: np.ndarray, names: list[str], units: np.ndarray, unit_names: list[str]
) -> tuple[np.ndarray, list[str]]:
    """A signal in two units becomes two, as 'Speed (km/h)' and 'Speed (mph)'."""
    both = (signals >= 0) & (units >= 0)
    pairs = np.unique(signals[both] * len(unit_names) + units[both])
    owners, kinds = np.divmod(pairs, max(len(unit_names), 1))
    parted, names = signals.copy(), list(names)
    for owner, kind in zip(owners, kinds, strict=True):
        if np.count_nonzero(owners == owner) > 1:
            parted[(signals == owner) & (units == kind)] = len(names)
            names.append(f"{names[owner]} ({unit_names[kind]})")
    return parted, names
