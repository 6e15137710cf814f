"""Telling the rows of data from the empty rows, comments, headers and totals among them."""

import re
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpssim.errors import counted
from cpssim.logs.grid import SURPLUS_JOINT, Grid, mask, matches
from cpssim.logs.notes import Unreadable, at_lines, quoted
from cpssim.logs.words import STATISTIC, TOTAL, VALUE, is_comment, is_value, is_word

_MOST_FOOTER_ROWS = 30
_SPREADSHEET_ERROR = re.compile(r"#{3,}|#\S+[!?]")
_SUMMARY = re.compile(rf"({TOTAL}|{STATISTIC})(\s*[:：.]|\s+\(.*\))?", re.IGNORECASE)


def data_rows(grid: Grid, notes: list[str]) -> np.ndarray:
    """Which rows to keep. A row of missing values is kept: it holds a sample's place in time."""
    rows = _RowFilter(grid)
    rows.drop_empty(notes)
    rows.drop_comments()
    rows.drop_labels()
    rows.drop_subtotals()
    rows.drop_footer()
    rows.drop_overlong(notes)
    rows.drop_truncated(notes)
    for reason, places in rows.dropped.items():
        lines = grid.lines[np.sort(places)]
        notes.append(f"Dropped {counted(len(lines), 'row')} ({at_lines(lines)}): {reason}.")
    return rows.keep


class _RowFilter:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.keep = np.ones(len(grid.lines), dtype=bool)
        self.dropped: dict[str, list[int]] = defaultdict(list)
        self.value_columns = grid.layout.value_columns
        # Tables need not start in the first column.
        self.lead = next((n for n, name in enumerate(grid.layout.headers) if name), 0)
        self.lead = min([self.lead, *self.value_columns])

    def _drop(self, places: list[int] | np.ndarray, reason: str) -> None:
        if len(places):
            self.keep[places] = False
            self.dropped[reason].extend(places)

    def _where_all(self, columns: list[pa.ChunkedArray], pattern: str, hit: bool) -> np.ndarray:
        """The kept rows whose cell in every column matches (or not). Few survive the first."""
        found = self.keep.copy()
        for column in columns:
            if found.any():
                cells = column if found.all() else column.filter(found)
                found[found] = (matches(cells, pattern) if pattern else _is_empty(cells)) == hit
        return np.flatnonzero(found)

    def _rows(self, places: np.ndarray) -> list[tuple[int, list[str]]]:
        chosen = np.zeros_like(self.keep)
        chosen[places] = True
        cells = (column.filter(chosen).to_pylist() for column in self.grid.columns)
        return list(zip(places.tolist(), map(list, zip(*cells, strict=True)), strict=True))

    def _values(self, row: list[str]) -> int:
        return sum(is_value(row[column]) for column in self.value_columns)

    def _words(self, row: list[str]) -> int:
        return sum(is_word(row[column]) for column in self.value_columns)

    def drop_empty(self, notes: list[str]) -> None:
        empty = self._where_all([*self.grid.columns, self.grid.surplus], "", True)
        filled = np.delete(np.arange(len(self.keep)), empty)
        if len(self.grid.columns) == 1 and len(filled) > 1:
            inner = (empty > filled[0]) & (empty < filled[-1])
            double_spaced = np.diff(filled).min() > 1 and np.diff(filled).max() == 2
            if inner.any() and not double_spaced:
                notes.append(
                    f"Kept {counted(inner.sum(), 'empty row')} "
                    f"({at_lines(self.grid.lines[empty[inner]])}) as missing values: a log of one "
                    "column has no other way to leave a value out."
                )
                empty = empty[~inner]
        self._drop(empty, "empty")

    def drop_comments(self) -> None:
        marked = self._where_all([self.grid.columns[0]], r"(?s)(#|//|%|```).*", True)
        # In a column of names, "#12" is a name.
        named = 0 not in self.value_columns or len(marked) > self.keep.sum() / 2
        comments = [
            place
            for place, row in self._rows(marked)
            if is_comment(row[0])
            and not (named and self._values(row) > self._words(row))
            and not (_SPREADSHEET_ERROR.fullmatch(row[0]) and any(row[1:]))
        ]
        self._drop(comments, "comments")

    def drop_labels(self) -> None:
        """Drop what joining files leaves behind, and remarks that have a line to themselves."""
        layout, columns = self.grid.layout, self.grid.columns
        head = {_squeezed(row) for row in layout.head if any(map(is_word, row))}
        if self.value_columns:
            wordy = self._where_all([columns[n] for n in self.value_columns], VALUE, False)
        else:
            wordy = np.empty(0, dtype=int)
        like_header = mask(pc.equal(columns[self.lead], layout.headers[self.lead] or "\0"))
        names = {name.casefold() for name in layout.headers if name}
        for place, row in self._rows(np.union1d(wordy, np.flatnonzero(like_header & self.keep))):
            cells = _squeezed(row)
            if cells in head:
                self._drop([place], "the header or a title, repeated")
            elif len(names.intersection(cells)) > max(1, len(names) / 2):
                raise self._second_table(place)
            elif self._starts_table(place, row):
                rest = place + np.flatnonzero(self.keep[place:])
                if len(rest) > min(_MOST_FOOTER_ROWS, place):
                    raise self._second_table(place)
                self._drop(rest, "a second, smaller table")
                return
            elif len(cells) == 1 < len(row) and is_word(row[self.lead]) and self._is_remark(place):
                self._drop([place], "remarks, with no values")

    def _starts_table(self, place: int, row: list[str]) -> bool:
        labels = {row[column] for column in self.value_columns if is_word(row[column])}
        return len(labels) > 1 and self._follows_empty_row(place)

    def _follows_empty_row(self, place: int) -> bool:
        return place > 0 and not any(self.grid.row(place - 1))

    def _second_table(self, place: int) -> Unreadable:
        return Unreadable(
            f"line {self.grid.lines[place]} starts a second table, whose columns differ from "
            "those of the first. Save each table as a file of its own."
        )

    def _is_remark(self, place: int) -> bool:
        return self.lead in self.value_columns or self.grid.fields[place] == 1

    def drop_subtotals(self) -> None:
        pattern = rf"(?i)(.* )?({TOTAL}):?"
        totals = self._where_all([self.grid.columns[self.lead]], pattern, True)
        if self.lead in self.value_columns or len(totals) <= max(1, self.keep.sum() / 4):
            self._drop(totals, "totals")

    def drop_footer(self) -> None:
        tail = np.flatnonzero(self.keep)[-_MOST_FOOTER_ROWS:]
        for place, row in reversed(self._rows(tail)):
            column, label = next(((n, cell) for n, cell in enumerate(row) if cell), (0, ""))
            if not is_word(label):
                return
            sparse = sum(map(bool, row)) <= max(2, len(row) / 2) and not all(row)
            if self._is_summary(place, column, label):
                self._drop([place], "totals")
            elif sparse and self._is_rare(column, label) and self._is_out_of_place(place, row):
                self._drop([place], "text below the table")
            else:
                return

    def _is_summary(self, place: int, column: int, label: str) -> bool:
        if not _SUMMARY.fullmatch(label):
            return False
        # Among drivers, a lone "Max" is one of them.
        if label == "Max" and column not in self.value_columns and self.keep[place - 1]:
            return bool(_SUMMARY.fullmatch(self.grid.row(place - 1)[column]))
        return self._is_rare(column, label)

    def _is_rare(self, column: int, label: str) -> bool:
        return mask(pc.equal(self.grid.columns[column], label)).sum() == 1

    def _is_out_of_place(self, place: int, row: list[str]) -> bool:
        set_apart = self._follows_empty_row(place)
        return bool(self.value_columns) and (
            set_apart or self._words(row) > 0 or not self._values(row)
        )

    def drop_overlong(self, notes: list[str]) -> None:
        """Fields beyond the header are a remark if all else fits, or else show a shift."""
        grid = self.grid
        places = self._where_all([grid.surplus], "", False)
        surplus = grid.surplus.take(places).to_pylist()
        remarks: list[int] = []
        shifted: list[int] = []
        for (place, row), extra in zip(self._rows(places), surplus, strict=True):
            fits = not self._words(row) and not any(map(is_value, extra.split(SURPLUS_JOINT)))
            # Beside a workbook's table, cells cannot have pushed others along.
            (remarks if fits or not grid.separator else shifted).append(place)
            if len(shifted) > max(2, len(self.keep) / 20) or len(shifted) == self.keep.sum():
                raise Unreadable(
                    f"line {grid.lines[shifted[0]]} has {grid.fields[shifted[0]]} fields, but the "
                    f"header has {len(grid.columns)}, so values could land in the wrong column. "
                    f"Name every column, and put quotes around values that hold "
                    f"{quoted(grid.separator) if grid.separator.strip() else 'the separator'}."
                )
        if remarks:
            notes.append(f"Ignored text beyond the last column ({at_lines(grid.lines[remarks])}).")
        self._drop(shifted, "more fields than the header, so the values cannot be placed")

    def drop_truncated(self, notes: list[str]) -> None:
        headers = self.grid.layout.headers
        width = max((n + 1 for n, name in enumerate(headers) if name), default=len(headers))
        kept = np.flatnonzero(self.keep)
        short = kept[self.grid.fields[kept] < width]
        if len(kept) > 1 and len(short) <= 1 + len(kept) / 100 and kept[-1] in short:
            self._drop(short[-1:], "the last line is cut short")
            short = short[:-1]
        if len(short):
            notes.append(
                f"Filled the end of {counted(len(short), 'row')} with missing values "
                f"({at_lines(self.grid.lines[short])}): fewer fields than the header."
            )


def _is_empty(cells: pa.ChunkedArray) -> np.ndarray:
    return mask(pc.equal(cells, ""))


def _squeezed(row: list[str]) -> tuple[str, ...]:
    return tuple(cell.casefold() for cell in row if cell)
