"""Deciding what each column holds, turning its cells into numbers or text, and screening them."""

import copy
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cpssim.errors import counted
from cpssim.logs import numerals
from cpssim.logs.codes import codes_in, usual_codes
from cpssim.logs.grid import mask
from cpssim.logs.notes import Unreadable, at_lines, listed, quoted
from cpssim.logs.numerals import Cells
from cpssim.logs.words import FLAGS, MISSING, tidy

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass
class Columns:
    """Columns as float64 or as objects (text and None), with the words found among numbers."""

    lines: np.ndarray
    values: dict[str, np.ndarray] = field(default_factory=dict)
    unparsed: dict[str, dict[int, str]] = field(default_factory=dict)
    uncomputed: dict[str, list[int]] = field(default_factory=dict)
    """The lines of a workbook's formulas that have no stored value."""

    def frame(self) -> pd.DataFrame:
        """The columns, not copied. Text stays as objects in every version of pandas."""
        series = {n: pd.Series(one, dtype=one.dtype, copy=False) for n, one in self.values.items()}
        return pd.DataFrame(series, copy=False)

    def screen(self, codes: Sequence[str], decimal: str, notes: list[str]) -> None:
        """Blank infinities and the declared `codes`, and point out codes that were not declared."""
        numbers = numerals.parse(pa.array(codes, pa.string()), decimal)
        with np.errstate(over="ignore"):
            # Parquet may hold a code such as -999.9 in single precision.
            numbers = np.concatenate([numbers, numbers.astype(np.float32)])
        suspects: dict[str, list[str]] = defaultdict(list)
        empty = []
        for name, values in self.values.items():
            if values.dtype == object:
                continue
            for unusable, what in (
                (np.isin(values, numbers), "the missing-value code"),
                (np.isinf(values), "infinity"),
            ):
                if unusable.any():
                    values[unusable] = np.nan
                    notes.append(
                        f"Column {quoted(name)}: read {what} as missing in "
                        f"{counted(unusable.sum(), 'cell')} ({at_lines(self.lines[unusable])})."
                    )
            present = values[~np.isnan(values)]
            if not len(present) and name not in self.uncomputed:
                empty.append(name)
            for code in sorted({*usual_codes(present), *codes_in(present)}):
                plain = np.format_float_positional(code, trim="-")
                suspects[plain if abs(code) < 1e16 else str(code)].append(name)
        if empty:
            notes.append(f"No values at all in {counted(len(empty), 'column')}: {listed(empty)}.")
        for written, names in suspects.items():
            notes.append(
                f"{written} lies far from the other values of {listed(names)}, and was read as a "
                f"number. If it stands for a missing value, give --missing {written}."
            )

    def drop_unlabelled_total(self, notes: list[str]) -> None:
        """Drop a last row that has no text, and whose every number is the sum of those above it."""
        if len(self.lines) < 5:
            return
        sums, has_gap = 0, False
        for values in self.values.values():
            last, above = values[-1], values[:-1]
            if values.dtype == object:
                if last is not None:
                    return
                has_gap = True
            elif np.isfinite(last):
                if not np.isclose(last, np.nansum(above), rtol=1e-6, atol=0):
                    return
                sums += abs(last) > np.nan_to_num(np.abs(above)).max() > 0
        # One sum alone may be chance.
        if sums + has_gap > 1:
            notes.append(f"Dropped 1 row (line {self.lines[-1]}): the sums of the rows above it.")
            self.lines = self.lines[:-1]
            self.values = {name: values[:-1] for name, values in self.values.items()}
            for unparsed in self.unparsed.values():
                unparsed.pop(len(self.lines), None)

    def drop_nameless(self, nameless: Sequence[str], notes: list[str]) -> None:
        """Drop the columns with no header that are empty, or come first and number the rows."""
        empty = []
        for name in nameless:
            values = self.values[name]
            if values.dtype == object:
                continue
            if np.isnan(values).all():
                empty.append(name)
            elif name == "column_1" and len(nameless) < len(self.values) and _counts(values):
                notes.append("Dropped the first column: it has no name, and only numbers the rows.")
                del self.values[name]
        for name in empty:
            del self.values[name]
        if empty:
            notes.append(f"Dropped {counted(len(empty), 'column')} with no name and no values.")


def blanked(cells: Cells, words: Collection[str]) -> Cells:
    """`cells` with null for each of `words`, which are in lower case."""
    absent = pc.is_in(_lowered(cells), pa.array(list(words), pa.string()))
    return pc.if_else(absent, None, cells) if pc.any(absent).as_py() else cells


def _lowered(cells: Cells) -> Cells:
    is_ascii = pc.all(pc.string_is_ascii(cells)).as_py()
    return pc.ascii_lower(cells) if is_ascii else pc.utf8_lower(cells)


def texts(cells: Cells) -> np.ndarray:
    """Cells as tidy text or None. Equal cells of a chunk share one object."""
    if isinstance(cells, pa.ChunkedArray):
        return np.concatenate([np.empty(0, dtype=object), *map(texts, cells.chunks)])
    coded = pc.dictionary_encode(cells)
    distinct = np.array([*coded.dictionary.to_pylist(), None], dtype=object)
    for place in np.flatnonzero(~mask(pc.ascii_is_printable(coded.dictionary))):
        distinct[place] = tidy(distinct[place]) or None
    return distinct[np.asarray(pc.fill_null(coded.indices, -1))]


class ColumnParser:
    """Parses the columns of one file, which share their missing-value codes and decimal mark."""

    def __init__(
        self, lines: np.ndarray, codes: Sequence[str], decimal: str | None, notes: list[str]
    ) -> None:
        self.columns = Columns(lines)
        self.codes = {"", *(code.lower() for code in codes)}
        self.decimal = decimal
        self.notes = notes
        self.usual_decimal: str | None = None
        self.separator = ""

    def survey(self, samples: list[pa.Array], separator: str) -> None:
        """Learn the file's decimal mark, for columns whose own cells leave it open."""
        marks = Counter(map(numerals.decimal_shown, samples))
        if marks["."] != marks[","]:
            self.usual_decimal = "." if marks["."] > marks[","] else ","
        self.separator = separator
        if self.usual_decimal == "," and not self.decimal:
            self.notes.append("Numbers have decimal commas.")

    def for_lines(self, lines: np.ndarray) -> "ColumnParser":
        """A parser for cells on other lines of the same file."""
        other = copy.copy(self)
        other.columns = Columns(lines)
        return other

    def take(self, name: str, cells: Cells, as_written: bool) -> None:
        if as_written:
            self.columns.values[name] = texts(blanked(cells.cast(pa.string()), self.codes))
        elif cells.type == pa.string():
            self._add(name, cells)
        else:
            self.columns.values[name] = numerals.floats(cells)

    def _add(self, name: str, cells: Cells) -> None:
        cells = self._without_missing(name, cells)
        some = numerals.sample(cells)
        unit = numerals.shared_unit(some)
        bare = numerals.without_unit(cells, unit) if unit else cells
        some = numerals.without_unit(some, unit) if unit else some
        if len(some) and np.isnan(numerals.parse(some, ".")).all():
            self.columns.values[name] = texts(cells)
            return
        values = numerals.parse(bare, self._decimal_of(name, bare, some))
        unparsed = np.isnan(values) & mask(pc.is_valid(cells))
        if unparsed.any() and not self._accept_words(
            name, values, unparsed, cells.filter(unparsed)
        ):
            self.columns.values[name] = texts(cells)
            return
        if unit:
            self.notes.append(f"Column {quoted(name)}: read the numbers without {quoted(unit)}.")
        self.columns.values[name] = values

    def _without_missing(self, name: str, cells: Cells) -> Cells:
        present = blanked(cells, self.codes | MISSING)
        if present.null_count:
            found = pc.drop_null(blanked(cells.filter(pc.is_null(present)), [""]))
            if len(found):
                self.notes.append(
                    f"Column {quoted(name)}: read {listed(pc.unique(found).to_pylist())} as "
                    f"missing ({counted(len(found), 'cell')})."
                )
        return present

    def _decimal_of(self, name: str, cells: Cells, some: pa.Array) -> str:
        if known := self.decimal or numerals.decimal_shown(some):
            return known
        example = numerals.first_ambiguous(some)
        if example is None:
            return self.usual_decimal or "."
        if known := numerals.decimal_shown(cells):
            return known
        written = "," if "," in example else "."
        by_separator = {",": ".", ";": written}.get(self.separator, "." if written == "." else None)
        mark = self.usual_decimal or by_separator
        if numerals.parts_thousands(some):
            mark = "," if written == "." else "."
        if mark is None:
            line = self.columns.lines[np.argmax(mask(pc.equal(cells, example)))]
            raise Unreadable(
                f"line {line}, column {quoted(name)}: the comma in {quoted(example)} may be a "
                "decimal mark or part thousands. Give --decimal comma or --decimal point."
            )
        if mark != written or (self.separator == ";" and not self.usual_decimal):
            value = numerals.parse(pa.array([example]), mark)[0]
            other = _MARK_NAMES["," if mark == "." else "."]
            self.notes.append(
                f"Column {quoted(name)}: read {quoted(example)} as {value:g}. If that is wrong, "
                f"give --decimal {other}."
            )
        return mark

    def _accept_words(
        self, name: str, values: np.ndarray, unparsed: np.ndarray, words: Cells
    ) -> bool:
        """Whether a column of both numbers and words is a signal. Either way, say so."""
        numbers = values[~np.isnan(values)]
        distinct = pc.unique(words).to_pylist()
        if np.isin(numbers, (0, 1)).all() and all(word.lower() in FLAGS for word in distinct):
            return False
        where = at_lines(self.columns.lines[unparsed])
        # A sensor that is mostly "OFF" is still a signal.
        if len(numbers) < len(words) and not (len(distinct) <= 3 < len(np.unique(numbers))):
            self.notes.append(
                f"Column {quoted(name)} is read as text: it has {counted(len(numbers), 'number')}, "
                f"but more cells such as {quoted(distinct[0])} ({where}). If those stand for "
                "missing values, name them with --missing."
            )
            return False
        self.notes.append(
            f"Column {quoted(name)}: {counted(len(words), 'cell')} with no number became missing "
            f"({where}): {listed(distinct)}."
        )
        self.columns.unparsed[name] = dict(
            zip(np.flatnonzero(unparsed).tolist(), texts(words), strict=True)
        )
        return True


def _counts(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all() and (np.diff(values) > 0).all())
