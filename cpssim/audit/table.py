"""One or more logs as a single table: signals, a target column, vehicles and an order in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from cpssim.audit.sequence import sequence_of
from cpssim.errors import InputError
from cpssim.logs import Log
from cpssim.logs.notes import counted, listed, quoted
from cpssim.numerics.arrays import Flags, Floats, Integers

NO_GROUP = "(not named)"


@dataclass(frozen=True)
class Roles:
    """What the columns are for. Every other column of numbers is a signal."""

    target: str
    group: str | None = None
    time: str | None = None
    ignore: Sequence[str] = ()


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
    notes: list[str] = field(default_factory=list)

    def usable(self) -> Flags:
        """The rows with a target, and at least half as many signals as a typical row."""
        present = (~np.isnan(self.values)).sum(axis=1)
        return ~np.isnan(self.target) & (2 * present >= max(np.median(present), 1))

    def complete(self) -> Flags:
        """The rows that have every signal that most rows have."""
        present = ~np.isnan(self.values)
        return np.asarray(present[:, present.mean(axis=0) > 0.5].all(axis=1))


def table_of(logs: Sequence[Log], roles: Roles, read: Callable[[Log, str], Floats]) -> Table:
    """Join `logs`. `read` turns the target column into numbers: `Log.flags` or `Log.numbers`."""
    title = str(logs[0].path) + (f" and {len(logs) - 1} more" if len(logs) > 1 else "")
    labels = _file_labels([log.path for log in logs])
    target = np.concatenate([read(log, roles.target) for log in logs])
    times = np.concatenate([log.times(roles.time) for log in logs]) if roles.time else None
    files = np.repeat(np.arange(len(logs)), [len(log.frame) for log in logs])
    origin = _origin(logs, roles, pd.Categorical.from_codes(files, labels))
    groups, group_names = pd.factorize(origin["group" if roles.group else "file"])
    notes = [
        f"{label}: {note}" if len(logs) > 1 else note
        for log, label in zip(logs, labels, strict=True)
        for note in log.notes
    ]
    columns = _signal_columns(logs, roles, notes)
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
        target=target[places],
        groups=groups[places],
        group_names=[str(name) for name in group_names],
        starts=starts,
        times=None if times is None else times[places],
        places=places,
        origin=origin,
        notes=notes,
    )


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


def _origin(logs: Sequence[Log], roles: Roles, files: pd.Categorical) -> pd.DataFrame:
    origin = pd.DataFrame({"file": files, "line": np.concatenate([log.lines for log in logs])})
    for role, name in (("group", roles.group), ("time", roles.time)):
        if name:
            parts = [log.frame[log.column(name)] for log in logs]
            origin[role] = pd.concat(parts, ignore_index=True)
    if roles.group:
        origin["group"] = origin["group"].fillna(NO_GROUP).astype("category")
    return origin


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
            values = _joined(logs, headers)
            if isinstance(values, str):
                left_out.setdefault(values, []).append(name)
            else:
                columns[name] = values
    notes += [f"Not used as signals, {why}: {listed(names)}." for why, names in left_out.items()]
    for name, values in columns.items():
        if gaps := int(np.isnan(values).sum()):
            notes.append(
                f"Column {quoted(name)}: filled {counted(gaps, 'gap')} with the last reading "
                "before it, or else the median."
            )
    return columns


def _joined(logs: Sequence[Log], headers: list[str | None]) -> Floats | str:
    """A column over all files, or the reason why it is no signal."""
    parts = []
    for log, header in zip(logs, headers, strict=True):
        if header is None:
            return "because not every file has them"
        try:
            numeric = log.frame[header].dtype.kind in "fiub"
            parts.append(log.numbers(header) if numeric else log.flags(header))
        except InputError:
            return "because they hold text"
    values = np.concatenate(parts)
    present = values[~np.isnan(values)]
    return values if len(present) and np.ptp(present) > 0 else "because they never change"


def _header(log: Log, name: str) -> str | None:
    try:
        return log.column(name)
    except InputError:
        return None


def _taken_columns(logs: Sequence[Log], roles: Roles) -> list[set[str | None]]:
    """For each file, the columns that have a role or are ignored."""
    named = [name for name in (roles.target, roles.group, roles.time) if name]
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
