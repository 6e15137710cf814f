"""A log that has been read, and its columns as numbers, flags or times."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cpssim.errors import InputError, suggest
from cpssim.logs import calendar, numerals, times
from cpssim.logs.columns import blanked
from cpssim.logs.grid import mask
from cpssim.logs.names import is_typo_of, matching
from cpssim.logs.notes import RECALCULATE, Unreadable, listed, quoted
from cpssim.logs.words import FLAGS, MISSING

_IF_MISSING = "If it stands for a missing value, name it with --missing."
_NO_TIME = f"is not a time. Write times like 2024-03-31 18:00:00. {_IF_MISSING}"


@dataclass(eq=False)
class Log:
    """The rows of a file, in order.

    `frame` has float64 columns for numbers and object columns for text. `lines` gives each row's
    line in the file, or its row in the sheet. `notes` says what was dropped, filled, repaired or
    assumed; `times` may add to it.
    """

    path: Path
    frame: pd.DataFrame = field(repr=False)
    lines: np.ndarray = field(repr=False)
    notes: list[str] = field(default_factory=list)
    # The words that became NaN in columns of numbers, by column and row.
    _unparsed: dict[str, dict[int, str]] = field(default_factory=dict, repr=False)
    _decimal: str = field(default=".", repr=False)
    # The lines of a workbook's formulas that have no stored value, by column.
    _uncomputed: dict[str, list[int]] = field(default_factory=dict, repr=False)
    # In a long-form log, the lines of the signals whose samples lie on other lines than their rows.
    _own_lines: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    def column(self, name: str, hint: str = "") -> str:
        """The header that `name` means. Case, spacing and a unit in brackets may differ.

        For a name that the user did not choose, `hint` takes the place of the list of columns.
        """
        headers = list(self.frame.columns)
        found = matching(name, headers)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{self.path}: {quoted(name)} could be any of the columns {listed(found)}. "
                "Give the whole name."
            )
        advice = suggest(name, headers, is_typo_of)
        if hint:
            advice = advice.partition("Choose from")[0] + hint
        raise InputError(f"{self.path}: has no column {quoted(name)}. {advice}")

    def unread(self, name: str, rows: np.ndarray) -> InputError | None:
        """The error for the first of `rows` whose cell is NaN though something stands in it."""
        name = self.column(name)
        words = self._unparsed.get(name, {})
        formulas = np.isin(self.lines[rows], self._uncomputed.get(name, ()))
        for row in rows[formulas | np.isin(rows, list(words))][:1].tolist():
            if row in words:
                return self._error(
                    name, row, words[row], "is not a number. Write the number alone."
                )
            place = f"line {self.lines[row]}, column {quoted(name)}"
            return InputError(
                f"{self.path}: {place}: its formula has no stored value. {RECALCULATE}"
            )
        return None

    def signals(self) -> list[str]:
        """The columns that hold numbers. One with no values at all is not among them."""
        return [n for n in self.frame if self._is_numeric(n) and self.frame[n].notna().any()]

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN where missing."""
        name = self.column(name)
        if self._is_numeric(name):
            return self.frame[name].to_numpy(dtype=float, copy=True)
        cells = self._cells(name)
        values = numerals.parse(cells, self._decimal)
        self._require(
            name, cells, values, f"is not a number. Name a column of numbers. {_IF_MISSING}"
        )
        return values

    def flags(self, name: str) -> np.ndarray:
        """A column of 0/1, true/false or yes/no as 0.0 and 1.0, with NaN where missing."""
        name = self.column(name)
        problem = f"is not a flag. Write flags as 0/1, true/false or yes/no. {_IF_MISSING}"
        if self._is_numeric(name):
            values = self.numbers(name)
            for row, word in self._unparsed.get(name, {}).items():
                if str(word).lower() not in FLAGS:
                    raise self._error(name, row, word, problem)
                values[row] = FLAGS[word.lower()]
        else:
            cells = self._cells(name)
            coded = pc.dictionary_encode(cells)
            numbers = numerals.parse(coded.dictionary, self._decimal)
            words = coded.dictionary.to_pylist()
            meanings = [FLAGS.get(w.lower(), n) for w, n in zip(words, numbers, strict=True)]
            values = np.array([*meanings, np.nan])[np.asarray(pc.fill_null(coded.indices, -1))]
            self._require(name, cells, values, problem)
        for row in np.flatnonzero((values != 0) & (values != 1) & ~np.isnan(values))[:1]:
            raise self._error(name, row, f"{values[row]:.12g}", problem)
        return values

    def times(self, name: str) -> np.ndarray:
        """A column of numbers, dates or clock times in seconds, with NaN where missing.

        Dates count from 1970, and clock times from the first midnight. Plain numbers are seconds,
        unless the header ends in another unit. A date and a time of day in columns of their own
        are joined, whichever of them is named, or both, as in "Date,Hour".
        """
        parts, assumed = self._time_parts(name), list[str]()
        header = self.column(name) if self._names_one(name) else name
        if len(parts) > 1 or "hour" in parts:
            values = self._joined_times(parts, assumed, parts.get("clock") == header)
        else:
            values = self._own_times(header, assumed)
        notes = (f"Column {quoted(header)}: {note}" for note in assumed)
        self.notes += [note for note in notes if note not in self.notes]
        return values

    def time_columns(self, name: str) -> list[str]:
        """The headers that `times(name)` draws on, from the date down to the second."""
        return list(self._time_parts(name).values()) or [self.column(name)]

    def _names_one(self, name: str) -> bool:
        return "," not in name or bool(matching(name, list(self.frame.columns)))

    def _time_parts(self, name: str) -> calendar.Columns:
        if self._names_one(name):
            return calendar.companions(self.frame, self.column(name))
        headers = [self.column(one.strip()) for one in name.split(",")]
        if parts := calendar.named_parts(self.frame, headers):
            return parts
        raise InputError(
            f"{self.path}: the columns {listed(headers)} do not make one time. Name a date, or a "
            "year, month and day, and then a clock time or an hour from 0 to 24."
        )

    def _own_times(self, name: str, assumed: list[str]) -> np.ndarray:
        if self._is_numeric(name) or self._starts_with_numbers(name):
            return times.scaled(self.numbers(name), name, assumed)
        cells = self._cells(name)
        try:
            values = times.seconds(cells, name, assumed)
        except Unreadable as problem:
            raise InputError(f"{self.path}: column {quoted(name)}: {problem}") from None
        self._require(name, cells, values, _NO_TIME)
        return values

    def _joined_times(
        self, parts: calendar.Columns, assumed: list[str], from_first_day: bool
    ) -> np.ndarray:
        clock = np.zeros(len(self.frame))
        for part in parts.keys() & calendar.SECONDS_IN:
            clock += calendar.SECONDS_IN[part] * self.numbers(parts[part])
        if "clock" in parts:
            cells = self._cells(parts["clock"])
            clock = times.of_day(cells)
            self._require(parts["clock"], cells, clock, _NO_TIME)
        if len(parts) > 1:
            assumed.append(f"times are put together from {listed(list(parts.values()))}.")
        if not parts.keys() & {"date", "day"}:
            return times.unwrapped(clock, times.DAY, assumed)
        # A date is often written only where it changes.
        days = pd.Series(self._midnights(parts, assumed)).ffill().to_numpy()
        first = np.nanmin(days)
        if first == np.nanmax(days):
            clock = times.unwrapped(clock, times.DAY, assumed)
        return clock + (days - first if from_first_day else days)

    def _midnights(self, parts: calendar.Columns, assumed: list[str]) -> np.ndarray:
        if "date" in parts:
            return self._own_times(parts["date"], assumed)
        year, month, day = (self.numbers(parts[part]) for part in calendar.CIVIL)
        days = times.days_since_1970(year, month, day)
        for row in np.flatnonzero(np.isnan(days) & ~np.isnan(year + month + day))[:1]:
            date = f"{year[row]:g}-{month[row]:g}-{day[row]:g}"
            raise self._error(parts["day"], row, date, "is not a date. Correct the row.")
        return days * times.DAY

    def _starts_with_numbers(self, name: str) -> bool:
        first = pa.array(self.frame[name].dropna().head(100).tolist(), pa.string())
        return not np.isnan(numerals.parse(pc.drop_null(blanked(first, MISSING)), ".")).any()

    def _is_numeric(self, name: str) -> bool:
        return self.frame[name].dtype.kind in "fiub"

    def _cells(self, name: str) -> pa.Array:
        cells = pa.array(self.frame[name].to_numpy(dtype=object), pa.string(), from_pandas=True)
        return blanked(cells, MISSING)

    def _require(self, name: str, cells: pa.Array, values: np.ndarray, problem: str) -> None:
        """Raise an error for the first cell that has text, but was given no value."""
        for row in np.flatnonzero(np.isnan(values) & mask(pc.is_valid(cells)))[:1]:
            raise self._error(name, row, cells[int(row)].as_py(), problem)

    def _error(self, name: str, row: int, value: str, problem: str) -> InputError:
        place = f"line {self._own_lines.get(name, self.lines)[row]}, column {quoted(name)}"
        return InputError(f"{self.path}: {place}: {quoted(value)} {problem}")
