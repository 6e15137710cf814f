"""The `[search]` table: which keys may vary, to what end, and within which limits."""

import inspect
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from cpssim import limits
from cpssim.errors import KeysRefused, NotWhole, SettingError, UnknownKey, WrongValue
from cpssim.keys.settings import (
    REQUIRED,
    Number,
    Text,
    checked,
    dotted,
    inside,
    key,
    parsed_by,
    read,
    whole,
    written_keys,
    wrong,
)
from cpssim.numerics.arrays import Floats
from cpssim.scenario.assembly import assemble
from cpssim.scenario.dotted_keys import duplicates_among, value_at, with_values
from cpssim.scenario.roles import Runs
from cpssim.scenario.system import System

Values = tuple[float, ...]
"""One for each varied key, in their order."""

_TRIALS_A_KEY, _MOST_TRIALS_BY_DEFAULT, _RUNS_BY_DEFAULT = 150, 750, 32
_NEVER_VARIED = ("format", "runs", "seed", "sweep", "search")
_TEST_FRACTION = 0.318309886  # unlike any value in a scenario, so it can be traced to its key
_RATIO_FOR_A_LOG_SCALE = 100


def spans_decades(low: float, high: float) -> bool:
    """Whether a range is searched on a log scale: it keeps to one side of 0 over two decades."""
    near, far = sorted((abs(low), abs(high)))
    return (low > 0 or high < 0) and far >= _RATIO_FOR_A_LOG_SCALE * near * (1 - 1e-12)


@dataclass(frozen=True)
class Limit:
    at_least: Number | None = key(None, "The column's least value.")
    at_most: Number | None = key(None, "Its greatest value.")

    def __post_init__(self) -> None:
        if self.at_least is None and self.at_most is None:
            raise SettingError("", "is empty. Give at_least, at_most or both.")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise SettingError("at_least", "is above at_most, so nothing can meet both. Swap them.")

    def excess(self, value: float, margin: float = 0.0) -> float:
        """How far value ± margin is beyond the limit, as a share of it; 0 within, ∞ if NaN."""
        if math.isnan(value):
            return math.inf
        ends = (self.at_least, -1), (self.at_most, 1)
        margin = 0.0 if math.isinf(value) else margin
        shares = [(s * (value - e) + margin) / (abs(e) or 1) for e, s in ends if e is not None]
        return max(shares) if max(shares) > 1e-12 else 0.0

    def __str__(self) -> str:
        ends = self.to_table().items()
        return " and ".join(f"{name.replace('_', ' ')} {end:g}" for name, end in ends)

    def to_table(self) -> dict[str, float]:
        return {name: end for name, end in written_keys(self).items() if end is not None}


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2


def _read_ranges(table: Any) -> dict[str, list[float]]:
    ranges = dotted(table)
    if not 0 < len(ranges) <= limits.VARIED_KEYS:
        raise SettingError(
            "", f'must have 1 to {limits.VARIED_KEYS} keys, as in {{ "attacker.p" = [0.0, 0.5] }}.'
        )
    for name, ends in ranges.items():
        with inside(name):
            if name.partition(".")[0] in _NEVER_VARIED:
                raise SettingError("", "cannot be searched. Remove it.")
            if not _is_pair(ends):
                raise wrong("two numbers, the least value and the greatest", ends, _is_pair)
            if checked(Number, ends[0]) >= checked(Number, ends[1]):
                raise SettingError("", f"is {ends}, which does not rise. Give the least first.")
    return ranges


def _read_limits(table: Any) -> dict[str, Limit]:
    columns: dict[str, dict[str, Any]] = {}
    for name, value in dotted(table).items():
        column, _, end = name.rpartition(".")
        if not column:
            raise wrong("a table such as { at_most = 5000 }", value).under(name)
        columns.setdefault(column, {})[end] = value
    found = {}
    for column, ends in columns.items():
        with inside(column):
            found[column] = read(Limit, ends)
    return found


_Ranges = Annotated[Any, parsed_by(_read_ranges), 'a table such as { "attacker.p" = [0.0, 0.5] }']
_Limits = Annotated[Any, parsed_by(_read_limits), "a table such as { mse = { at_most = 0.1 } }"]
_Trials = Annotated[int, whole(1, limits.TRIALS), f"a whole number from 1 to {limits.TRIALS:,}"]


@dataclass
class SearchKeys:
    """Finds the values of some keys that are best, or worst, for a column of the summary."""

    vary: _Ranges = key(REQUIRED, "The keys to search, each with its least and greatest value.")
    maximise: Text | None = key(None, "The column of the summary, or the metric, to make large.")
    minimise: Text | None = key(None, "The one to make small, in its place.")
    keep: _Limits = key({}, "Limits on other columns, each `at_most`, `at_least` or both.")
    trials: _Trials | None = key(
        None,
        f"How many settings to try in each cell. Default: {_TRIALS_A_KEY} for each key, and at "
        f"most {_MOST_TRIALS_BY_DEFAULT}.",
    )
    runs: Runs | None = key(
        None, f"The runs of each trial. Default: the scenario's, and at most {_RUNS_BY_DEFAULT}."
    )
    label: Text | None = key(None, "A name for tables and figures.")

    def __post_init__(self) -> None:
        if (self.maximise is None) == (self.minimise is None):
            raise SettingError("", 'needs maximise or minimise, not both, as in maximise = "mse".')


class Search:
    """One cell's search, checked. `system` has the values at which it starts."""

    def __init__(self, tables: Mapping[str, Any], swept: Collection[str], folder: Path) -> None:
        with inside("search"):
            keys = read(SearchKeys, tables["search"])
        self._keys, self._tables, self._folder = keys, dict(tables), folder
        self.ranges: dict[str, list[float]] = keys.vary
        self.limits: dict[str, Limit] = keys.keep
        self.objective = str(keys.maximise or keys.minimise)
        self.sign = -1 if keys.maximise else 1
        """The objective times this is minimised."""
        if same := duplicates_among(tables, self.ranges):
            raise _about(same[1], f"is the same key as {same[0]}. Keep one.")
        if same := duplicates_among(tables, [*swept, *self.ranges]):
            raise _about(same[1], "is swept too. Remove it from one of the two.")
        self.start, self.system = self._first_valid()
        self.whole = tuple(self._is_whole(index) for index in range(len(self.ranges)))
        self.start = tuple(
            # Rounding must not lose a value of the scenario's that is small beside its range.
            short if math.isclose(short, own, rel_tol=0.01, abs_tol=1e-12 * (high - low)) else own
            for short, own, (low, high) in zip(
                self.rounded(self.start), self.start, self.ranges.values(), strict=True
            )
        )
        self.system = self.system_at(self.start)
        self.at_the_ends = list(self._systems_at_the_ends())
        """Each key is at an end of its range in these, which shows the defaults that follow it."""
        self.trials = keys.trials or min(_TRIALS_A_KEY * len(self.ranges), _MOST_TRIALS_BY_DEFAULT)
        self.runs = keys.runs or min(self.system.runs, _RUNS_BY_DEFAULT)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.objective, *self.limits]))

    def named(self, values: Values) -> dict[str, float]:
        return dict(zip(self.ranges, values, strict=True))

    def system_at(self, values: Values, **sizes: int) -> System:
        return assemble(with_values(self._tables, self.named(values)) | sizes, self._folder)

    def values_at(self, point: Iterable[float]) -> Values:
        """The setting at a point of the unit cube, each of whose sides is a range on its scale."""
        ranges = zip(point, self.ranges.values(), strict=True)
        return self.rounded(_value_at_share(share, *ends) for share, ends in ranges)

    def point_of(self, values: Values) -> Floats:
        ranges = zip(values, self.ranges.values(), strict=True)
        return np.array([_share_of_value(value, *ends) for value, ends in ranges])

    def rounded(self, values: Iterable[float]) -> Values:
        """Within the ranges, whole where the key is, and else short enough to be copied out."""
        kept = []
        for value, (low, high), integer in zip(values, self._ends(), self.whole, strict=True):
            size = abs(value) if spans_decades(low, high) else high - low
            digits = 5 - math.floor(math.log10(size)) if size > 0 else 0
            value = round(float(value)) if integer else round(float(value), digits) + 0.0
            kept.append(min(max(value, low), high))
        return tuple(kept)

    def _ends(self) -> list[tuple[float, float]]:
        return [
            (math.ceil(low), math.floor(high)) if integer else (float(low), float(high))
            for (low, high), integer in zip(self.ranges.values(), self.whole, strict=True)
        ]

    def to_table(self) -> dict[str, Any]:
        table = written_keys(self._keys) | {"trials": self.trials, "runs": self.runs}
        table["keep"] = {name: limit.to_table() for name, limit in self.limits.items()}
        return {name: value for name, value in table.items() if value is not None}

    def _first_valid(self) -> tuple[Values, System]:
        """The scenario's own values if they will do, and else a point on the ranges' diagonal."""
        errors = []
        for share in (None, 0.5, 0.25, 0.75, 0.0, 1.0):
            for integers in (False, True):
                values = tuple(self._candidate(name, share, integers) for name in self.ranges)
                try:
                    return values, self.system_at(values)
                except SettingError as error:
                    errors.append(error)
        name = self._varied_key_in(errors[1])
        if name and name[-1].isdecimal() and value_at(self._tables, name) is None:
            whole_list = name.rpartition(".")[0]
            problem = f"is an entry of a list that is not given. Write {whole_list} out in full."
            raise _about(name, problem, UnknownKey)
        raise _about(name, errors[1].problem, type(errors[1])) if name else errors[1]

    def _candidate(self, name: str, share: float | None, integers: bool) -> float:
        low, high = self.ranges[name]
        own = value_at(self._tables, name)
        if share is None and type(own) in (int, float) and low <= own <= high:
            return own
        value = low + (0.5 if share is None else share) * (high - low)
        both_whole = low % 1 == high % 1 == 0
        return round(value) if isinstance(low + high, int) or (integers and both_whole) else value

    def _is_whole(self, index: int) -> bool:
        """Whether the key refuses a fraction, or a user's class asks for an int."""
        (name, (low, high)), value = [*self.ranges.items()][index], self.start[index]
        if value % 1 or high - low < 1:
            return False
        value += _TEST_FRACTION if value + 1 <= high else -_TEST_FRACTION
        try:
            system = self.system_at(self._start_with(index, value))
        except SettingError as error:
            return isinstance(error, NotWhole | KeysRefused)
        for part in system.parts():
            for option, given in (part.options or {}).items():
                if option in name.split(".") and repr(value) in repr(given):
                    return _asks_for_int(type(part.example), option, low + high)
        return False

    def _systems_at_the_ends(self) -> Iterator[System]:
        for index, (name, ends) in enumerate(zip(self.ranges, self._ends(), strict=True)):
            for end in ends:
                try:
                    yield self.system_at(self._start_with(index, end))
                except SettingError as error:
                    # Other faults depend on the other keys, and only cost a trial.
                    if isinstance(error, WrongValue) and self._varied_key_in(error) == name:
                        raise _about(name, f"{error.problem} Narrow its range.") from None

    def _start_with(self, index: int, value: float) -> Values:
        return (*self.start[:index], value, *self.start[index + 1 :])

    def _varied_key_in(self, error: SettingError) -> str | None:
        """The key that an error is about. Either may lack a position in a list."""
        if not isinstance(error, UnknownKey | WrongValue):
            return None
        about = re.sub(r"\.\d+", "", error.key)
        return next((name for name in self.ranges if re.sub(r"\.\d+", "", name) == about), None)


def _value_at_share(share: float, low: float, high: float) -> float:
    """low + share·(high − low), or on a log scale low·(high/low)^share."""
    if not spans_decades(low, high):
        return low + share * (high - low)
    first, last = math.log(abs(low)), math.log(abs(high))
    return math.copysign(math.exp(first + share * (last - first)), low)


def _share_of_value(value: float, low: float, high: float) -> float:
    if spans_decades(low, high):
        value, low, high = (math.log(abs(one)) for one in (value, low, high))
    return (value - low) / (high - low)


def _about(name: str, problem: str, kind: type[SettingError] = SettingError) -> SettingError:
    return kind(f"search.vary.{name}", problem)


def _asks_for_int(cls: type, option: str, ends: float) -> bool:
    """Whether a class's argument is an integer, by its annotation or else its range and default."""
    with suppress(KeyError):
        parameter = inspect.signature(cls).parameters[option]
        if kinds := set(re.findall(r"\b(int|float)", str(parameter.annotation))):
            return kinds == {"int"}
        if isinstance(parameter.default, float):
            return False
    return isinstance(ends, int)


def without_varied(table: Any, is_set: Callable[[str], bool]) -> Any:
    """A search that no longer varies the keys for which `is_set`; None if it has no other."""
    if not isinstance(table, Mapping) or not isinstance(table.get("vary"), Mapping):
        return table
    ranges = dotted(table["vary"])
    kept = {name: ends for name, ends in ranges.items() if not is_set(name)}
    return {**table, "vary": kept} if kept or not ranges else None
