"""Reading one sheet of an xlsx workbook."""

import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import IO, Any

from cpssim.errors import suggest
from cpssim.logs.grid import Grid, block_of_rows, join_blocks, trimmed
from cpssim.logs.layout import SAMPLE_ROWS, find_layout
from cpssim.logs.names import is_typo_of
from cpssim.logs.notes import CHOOSE_SHEET, RECALCULATE, Unreadable, listed, quoted
from cpssim.logs.numerals import AMBIGUOUS
from cpssim.logs.words import is_value

_BLOCK_ROWS = 10_000
_LONGEST_ELAPSED = datetime.timedelta(days=366)
_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f])_")  # of a control character, such as a line break
_STRICT = b"http://purl.oclc.org/ooxml/"
_TRANSITIONAL = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}


def read_workbook(stream: IO[bytes], sheet: str | None) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings():
            # It warns of styles and extensions that it ignores, and so do we.
            warnings.filterwarnings("ignore", module="openpyxl")
            load = functools.partial(openpyxl.load_workbook, _transitional(stream), read_only=True)
            return _read_sheet(load(data_only=True).worksheets, sheet, load)
    except (Unreadable, MemoryError):
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell code alike.
        raise Unreadable(
            f"is a damaged workbook ({error}). Open it in a spreadsheet and save it again."
        ) from error


def _transitional(stream: IO[bytes]) -> IO[bytes]:
    """A Strict Open XML workbook under the usual namespaces, which are all that openpyxl knows."""
    with zipfile.ZipFile(stream) as strict:
        if _STRICT not in strict.read("_rels/.rels"):
            return stream
        with zipfile.ZipFile(converted := io.BytesIO(), "w") as usual:
            for name in strict.namelist():
                part = strict.read(name)
                for old, new in _TRANSITIONAL.items():
                    part = part.replace(_STRICT + old, b"http://schemas.openxmlformats.org/" + new)
                usual.writestr(name, part)
    return converted


class _Formulas:
    """Tells a formula with no stored value from a blank, which takes a second pass over the sheet.

    That pass starts only at the first cell that is in the file but has no value.
    """

    def __init__(self, load: Callable[[], Any], title: str) -> None:
        self.uncomputed: dict[int, list[int]] = defaultdict(list)
        self._rows = self._as_written(load, title)

    def check(self, line: int, cells: tuple[Any, ...]) -> None:
        # A cell that is not in the file has no column, and "str" marks a formula that gave "".
        blanks = [
            column
            for column, cell in enumerate(cells)
            if cell.value is None and hasattr(cell, "column") and cell.data_type != "str"
        ]
        written = next((row for at, row in self._rows if at == line), ()) if blanks else ()
        for column in blanks:
            if column < len(written) and written[column] is not None:
                self.uncomputed[column].append(line)

    @staticmethod
    def _as_written(load: Callable[[], Any], title: str) -> Iterator[tuple[int, tuple[Any, ...]]]:
        sheet = load()[title]
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows(values_only=True), start=1)


def _read_sheet(sheets: list[Any], wanted: str | None, load: Callable[[], Any]) -> Grid:
    sheet = _fullest(sheets) if wanted is None else _named(sheets, str(wanted))
    formulas = _Formulas(load, sheet.title)
    rows = _rows(sheet, formulas)
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if not any(map(any, sample)):
        if formulas.uncomputed:
            raise Unreadable(f"holds only formulas with no stored value. {RECALCULATE}")
        raise Unreadable(f"sheet {quoted(sheet.title)} is empty. {CHOOSE_SHEET}")
    width = max(map(len, sample))
    sample = [row + [""] * (width - len(row)) for row in sample]
    layout = find_layout(sample, list(range(1, len(sample) + 1)))
    if wanted is None and len(sheets) > 1:
        others = listed([other.title for other in sheets if other is not sheet])
        layout.notes.insert(
            0, f"Read sheet {quoted(sheet.title)}, and not {others}. {CHOOSE_SHEET}"
        )
    rows = itertools.chain(sample[layout.first_row :], rows)
    blocks, line = [], layout.first_row + 1
    while part := list(itertools.islice(rows, _BLOCK_ROWS)):
        blocks.append(block_of_rows(part, width, range(line, line + len(part))))
        blocks[-1].fields[:] = width
        line += len(part)
    grid = join_blocks(layout, blocks)
    grid.uncomputed = dict(formulas.uncomputed)
    return grid


def _named(sheets: list[Any], wanted: str) -> Any:
    for sheet in sheets:
        if sheet.title.strip().casefold() == wanted.strip().casefold():
            return sheet
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    hint = suggest(wanted, [sheet.title for sheet in sheets], is_typo_of)
    raise Unreadable(f"has no sheet {quoted(wanted)}. {hint}")


def _fullest(sheets: list[Any]) -> Any:
    """The first visible sheet with nearly as many values as any: not a cover, nor a summary."""
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(sheets) == 1:
        return sheets[0]
    counts = [
        sum(is_value(cell) + 0.01 for row in rows for cell in row if cell)
        for rows in (itertools.islice(_rows(sheet), SAMPLE_ROWS) for sheet in sheets)
    ]
    return next(s for s, count in zip(sheets, counts, strict=True) if count >= 0.8 * max(counts))


def _rows(sheet: Any, formulas: _Formulas | None = None) -> Iterator[list[str]]:
    # Some programs record a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    epoch = sheet.parent.epoch
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        row = trimmed([_text(cell.value, epoch) for cell in cells])
        if formulas and not all(row):
            formulas.check(line, cells)
        while row and not row[-1]:
            row.pop()
        yield row or [""]


def _text(cell: Any, epoch: datetime.datetime) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A fourth decimal keeps a stored 1.234 from ever being taken for 1234.
        return text + "0" if re.fullmatch(AMBIGUOUS, text) else text
    if isinstance(cell, str):
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), cell) if "_x" in cell else cell
    if isinstance(cell, datetime.datetime) and abs(cell - epoch) < _LONGEST_ELAPSED:
        # Time elapsed, in a clock's format. Spreadsheets count a 29 February 1900 that never was.
        early = epoch < cell < datetime.datetime(1900, 3, 1)
        cell = cell - epoch - datetime.timedelta(days=early)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        sign = "-" if cell.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else str(cell)
