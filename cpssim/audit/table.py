"""One or more logs as a single table: signals, a target column, vehicles and an order in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from cpssim.audit.scanning import sequence_of, usual_interval
from cpssim.errors import InputError, counted
from cpssim.logs import Log, read_log
from cpssim.logs.codes import codes_in
from cpssim.logs.names import usual_spellings
from cpssim.logs.notes import listed, quoted
from cpssim.logs.times import are_dates
from cpssim.numerics.arrays import Flags, Floats, Integers

Source: TypeAlias = str | Path | pd.DataFrame
NO_GROUP = "(not named)"
_MOST_LEVELS, _LEAST_ROWS_A_LEVEL = 20, 10


@dataclass(frozen=True)
class Roles:
    """What the columns are for. Every other column of numbers, or of few values, is a signal."""

    target: str | None
    group: str | Sequence[str] | None = None
    time: str | None = None
    ignore: Sequence[str] = ()
    reading: str | None = None

    @property
    def groups(self) -> list[str]:
        """The columns that name a vehicle together."""
        return [self.group] if isinstance(self.group, str) else list(self.group or ())


@dataclass(frozen=True, eq=False)
class Table:
    """Rows one stretch after another (see `sequence_of`), with NaN where a value is missing."""

    title: str
    names: list[str]
    values: Floats
    target: Floats
    """The reported flags, or the measured values from which flags are to be made."""
    groups: Integers
    """Each row's vehicle or, where none is named, its file."""
    group_names: list[str]
    starts: Integers
    times: Floats | None
    places: Integers
    """Each row's place in the input."""
    origin: pd.DataFrame
    """File, line and, if named, group and time as written, in the order of the input."""
    trusted: Flags
    """The rows of logs that are known to be honest. They come last, here and in the input."""
    notes: list[str] = field(default_factory=list)
    readings: Floats | None = None

    def usable(self) -> Flags:
        return ~np.isnan(self.target) & self.has_signals()

    def has_signals(self) -> Flags:
        """The rows with at least half as many as a typical row."""
        present = self.fresh().sum(axis=1)
        return np.asarray(2 * present >= max(np.median(present), 1))

    def fresh(self, intervals: int = 1) -> Flags:
        """Rows × signals: whether the last sample is less than so many of its intervals old."""
        fresh, places = ~np.isnan(self.values), np.arange(len(self.values))
        for known in (column for column in fresh.T if not column.all()):
            last = np.maximum.accumulate(np.where(known, places, -1))
            known[:] = (last >= self.starts) & (places - last < intervals * usual_interval(known))
        return fresh

    @cached_property
    def counters(self) -> Flags:
        """The signals that hardly ever fall, as a clock or an odometer does."""
        steps = (np.diff(column[~np.isnan(column)]) for column in self.values.T)
        return np.array([(one > 0).sum() > 20 * ((one < 0).sum() + 1) for one in steps])

    def series(self) -> Integers:
        """A rising number for each vehicle's record. Without those, files run on."""
        changes = np.diff(self.trusted, prepend=False)
        if "group" in self.origin:
            changes |= np.diff(self.groups, prepend=self.groups[0]) != 0
        return np.cumsum(changes)

    def audited(self) -> "Table":
        """Without the trusted rows."""
        count = int((~self.trusted).sum())
        parts = {one.name: getattr(self, one.name) for one in fields(self)}
        own: dict[str, Any] = {
            n: part[:count] for n, part in parts.items() if hasattr(part, "shape")
        }
        return replace(self, group_names=self.group_names[: own["groups"].max() + 1], **own)

    def complete(self) -> Flags:
        """The rows that have every signal that most rows have."""
        present = ~np.isnan(self.values)
        return np.asarray(present[:, present.mean(axis=0) > 0.5].all(axis=1))


def read_table(
    sources: Sequence[Source],
    roles: Roles,
    read: Callable[[Log, str], Floats],
    trusted: Sequence[Source] = (),
    **options: Any,
) -> Table:
    """`table_of` for files or DataFrames. The `options` are those of `read_log`."""
    options |= {"text": roles.groups, "rows_of": [*filter(None, (roles.reading, roles.target))]}
    logs, honest = (
        [
            read_log(source, title=title + f" {number}" * (len(some) > 1), **options)
            for number, source in enumerate(some, start=1)
        ]
        for some, title in ((sources, "DataFrame"), (trusted, "trusted DataFrame"))
    )
    return table_of(logs, roles, read, honest)


def table_of(
    logs: Sequence[Log],
    roles: Roles,
    read: Callable[[Log, str], Floats],
    trusted: Sequence[Log] = (),
) -> Table:
    """Join `logs`. `read` turns the target column into numbers: `Log.flags` or `Log.numbers`."""
    title = str(logs[0].path) + (f" and {len(logs) - 1} more" if len(logs) > 1 else "")
    audited, logs = len(logs), [*logs, *trusted]
    labels = _file_labels([log.path for log in logs])
    target, readings = (
        np.concatenate([how(log, name) for log in logs]) if name else None
        for how, name in ((read, roles.target), (Log.numbers, roles.reading))
    )
    times = np.concatenate([log.times(roles.time) for log in logs]) if roles.time else None
    files = np.repeat(np.arange(len(logs)), [len(log.frame) for log in logs])
    notes = [
        f"{label}: {note}" if len(logs) > 1 else note
        for log, label in zip(logs, labels, strict=True)
        for note in log.notes
    ]
    origin = _origin(logs, roles, pd.Categorical.from_codes(files, labels), notes)
    groups, group_names = pd.factorize(origin["group" if roles.group else "file"])
    columns = _signal_columns(logs, roles, notes)
    # Among many vehicles, or with trusted logs, none is predicted from its own rows.
    if roles.group and not trusted and 1 < len(group_names) <= _MOST_LEVELS:
        if naming := [name for name, one in columns.items() if _names_a_vehicle(one, groups)]:
            notes.append(
                f"Not used as signals, because they single out a vehicle: {listed(naming)}."
            )
        columns = {name: one for name, one in columns.items() if name not in naming}
    if not columns:
        raise InputError(
            f"{title}: has no signals to learn from. It needs at least one other column of "
            "numbers that vary, and that --ignore does not name."
        )
    places, starts = sequence_of(files * len(group_names) + groups, times, notes)
    values = np.empty((len(places), len(columns)), order="F")
    for index, column in enumerate(columns.values()):
        values[:, index] = column[places]
    return Table(
        title=title,
        names=list(columns),
        values=values,
        target=np.full(len(places), np.nan) if target is None else target[places],
        groups=groups[places],
        group_names=[str(name) for name in group_names],
        starts=starts,
        times=None if times is None else times[places],
        places=places,
        origin=origin,
        trusted=files[places] >= audited,
        notes=notes,
        readings=None if readings is None else readings[places],
    )


def _names_a_vehicle(values: Floats, groups: Integers) -> bool:
    """Whether it never falls within a vehicle, and has a range of its own in one, as a serial
    number or an odometer does. The model would learn that vehicle's cheat as its nature.
    """
    by_vehicle = pd.Series(values).groupby(groups)
    low, high = by_vehicle.agg(["min", "max"]).dropna().to_numpy().T
    alone = ((low[:, None] <= high) & (low <= high[:, None])).sum(axis=1) == 1
    return bool(alone.any() and not (by_vehicle.cummax() > values).any())


def _file_labels(paths: list[Path]) -> list[str]:
    seen: set[Path] = set()
    for path in paths:
        if path.resolve() in seen:
            raise InputError(
                f"{path}: is given twice, so its rows would count twice. Give it once."
            )
        seen.add(path.resolve())
    names = [path.name for path in paths]
    return names if len(set(names)) == len(names) else [str(path) for path in paths]


def _origin(
    logs: Sequence[Log], roles: Roles, files: pd.Categorical, notes: list[str]
) -> pd.DataFrame:
    origin = pd.DataFrame({"file": files, "line": np.concatenate([log.lines for log in logs])})
    if roles.group:
        names = [_vehicles(_stacked(logs, name), name, notes) for name in roles.groups]
        origin["group"] = _side_by_side(names, " / ", NO_GROUP).astype("category")
    if roles.time:
        times = [_stacked(logs, name) for name in logs[0].time_columns(roles.time)]
        origin["time"] = times[0] if len(times) == 1 else _side_by_side(times, " ", "")
    return origin


def _vehicles(names: pd.Series, header: str, notes: list[str]) -> pd.Series:
    written = names.dropna().to_numpy()
    if 2 * len(written) < len(names) and pd.notna(names[0]) and (written[1:] != written[:-1]).all():
        notes.append(f"Column {quoted(header)}: filled each name downwards, as for merged cells.")
        names = names.ffill()
    return usual_spellings(names, header, notes)


def _stacked(logs: Sequence[Log], name: str) -> pd.Series:
    return pd.concat([log.frame[log.column(name)] for log in logs], ignore_index=True)


def as_text(value: object) -> str:
    """A time or a name, with all of a number's digits."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _side_by_side(columns: list[pd.Series], between: str, gap: str) -> pd.Series:
    first, *others = (
        one.astype("category").map(as_text, na_action="ignore").astype(object).fillna(gap)
        for one in columns
    )
    return first.str.cat(others, sep=between) if others else first


def _signal_columns(logs: Sequence[Log], roles: Roles, notes: list[str]) -> dict[str, Floats]:
    """The signals by the first file's names, without those that say nothing."""
    taken = _taken_columns(logs, roles)
    columns: dict[str, Floats] = {}
    left_out: dict[str, list[str]] = {}
    matched: set[tuple[int, str | None]] = set()
    for index, log in enumerate(logs):
        for name in log.frame.columns:
            if name in taken[index] or (index, name) in matched:
                continue
            headers = [name if other is log else _header(other, name) for other in logs]
            matched.update(enumerate(headers))
            found = _joined(logs, name, headers, notes)
            if isinstance(found, str):
                left_out.setdefault(found, []).append(name)
            else:
                columns |= found
    notes += [f"Not used as signals, {why}: {listed(names)}." for why, names in left_out.items()]
    return columns


def _joined(
    logs: Sequence[Log], name: str, headers: list[str | None], notes: list[str]
) -> dict[str, Floats] | str:
    """The signals that a column gives over all files, or the reason why it gives none."""
    pairs = [(log, header) for log, header in zip(logs, headers, strict=True) if header is not None]
    if len(pairs) < len(logs):
        return "because not every file has them"
    try:
        values = np.concatenate(
            [
                log.numbers(header) if log.frame[header].dtype.kind in "fiub" else log.flags(header)
                for log, header in pairs
            ]
        )
    except InputError:
        texts = pd.concat([log.frame[header] for log, header in pairs], ignore_index=True)
        return _levels(texts, name, notes)
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        return "because they never change"
    if gaps := int(np.isnan(values).sum()):
        notes.append(
            f"Column {quoted(name)}: filled {counted(gaps, 'gap')} with the last reading before "
            "it, or else the median."
        )
    signals = {name: values}
    for code in codes_in(values):
        signals[f"{name} = {code:g}"] = (marked := values == code).astype(float)
        values[marked] = np.nan
        notes.append(
            f"Column {quoted(name)}: {code:g} lies far from the rest in "
            f"{counted(int(marked.sum()), 'row')}, so it is taken as a state of its own, such as "
            "'not ready', and not as a number."
        )
    return signals


def _levels(texts: pd.Series, name: str, notes: list[str]) -> dict[str, Floats] | str:
    """For text with few values, a signal of 0 and 1 for each but the commonest."""
    labels = texts if texts.nunique() > 3 * _MOST_LEVELS else usual_spellings(texts, name, notes)
    counts = labels.value_counts()
    if len(counts) > _MOST_LEVELS:
        return "because they hold text with many values"
    if are_dates(pa.array(map(str, counts.index), pa.string())):
        return "because they hold dates"  # as states, they would vouch for a whole false day
    levels = counts.index[1:][counts.iloc[1:] >= _LEAST_ROWS_A_LEVEL]
    if levels.empty:
        return "because they hardly change" if len(counts) > 1 else "because they never change"
    notes.append(f"Column {quoted(name)}: each of its {len(counts)} values is taken as a state.")
    return {f"{name} = {level}": (labels == level).to_numpy(float) for level in levels}


def _header(log: Log, name: str) -> str | None:
    try:
        return log.column(name)
    except InputError:
        return None


def _taken_columns(logs: Sequence[Log], roles: Roles) -> list[set[str | None]]:
    """For each file, the columns that have a role or are ignored."""
    named = [name for name in (roles.target, roles.reading, *roles.groups) if name]
    named += logs[0].time_columns(roles.time) if roles.time else []
    if len({logs[0].column(name) for name in named}) < len(named):
        raise InputError(
            f"{logs[0].path}: one column is named for two roles ({listed(named)}). Give each "
            "option a column of its own."
        )
    for given in roles.ignore:
        whole = any(_header(log, given) for log in logs)
        for name in [given] if whole else filter(str.strip, given.split(",")):
            if not any(_header(log, name) for log in logs):
                logs[0].column(name)  # raises the error that suggests the nearest name
            named.append(name)
    return [{_header(log, name) for name in named} for log in logs]
