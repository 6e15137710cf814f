"""From a file to a `Log`: the steps in order."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa

from cpssim.errors import InputError, counted
from cpssim.files.decoding import STRAY_BYTES, choose_encoding
from cpssim.logs import long_form, numerals
from cpssim.logs.columns import ColumnParser
from cpssim.logs.delimited import read_delimited
from cpssim.logs.grid import Grid, matches
from cpssim.logs.log import Log
from cpssim.logs.names import matching, unique_names
from cpssim.logs.notes import RECALCULATE, Unreadable, at_lines, listed
from cpssim.logs.parquet import read_frame, read_parquet
from cpssim.logs.pivot import pivoted
from cpssim.logs.rows import data_rows
from cpssim.logs.source import open_log
from cpssim.logs.workbook import read_workbook
from cpssim.numerics.arrays import Flags

_DECIMAL_MARKS = {None: None, ".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def read_log(
    path: Path | str | pd.DataFrame,
    *,
    missing: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    text: Sequence[str] = (),
    rows_of: Sequence[str] = (),
    title: str = "DataFrame",
) -> Log:
    """Read a CSV, TSV, Parquet or xlsx file, or a DataFrame, which messages call `title`.
    `Log.notes` says what was dropped or assumed.

    `missing` lists further codes for a missing value, and `text` the columns to keep as written,
    such as vehicle numbers. `encoding`, `decimal` ("." or ",") and `sheet` are detected unless
    given.

    A long-form log, with a line for each sample, gets a column for each signal. It has a row for
    each sample of the first signal in `rows_of`, and no sample of the others there is used twice.
    """
    frame = path if isinstance(path, pd.DataFrame) else None
    path = Path(path).expanduser() if frame is None else Path(title)
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal: '{decimal}' is not a decimal mark. Give point or comma.")
    notes: list[str] = []
    with _reading(path):
        grid, keep = _cells(path, frame, encoding, sheet, notes)
        parser = ColumnParser(grid.lines[keep], _listed(missing), _DECIMAL_MARKS[decimal], notes)
        return _log_of(path, grid, keep, parser, _listed(text), _listed(rows_of))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Put the file's name in errors, and use the system's allocator: Arrow's own is slow to give
    freed cells back, which doubles the peak of memory.
    """
    usual = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    except Unreadable as problem:
        raise InputError(f"{path}: {problem}") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}). Check the file and its "
            "permissions, and close any program that has it open."
        ) from error
    finally:
        pa.set_memory_pool(usual)


def _listed(given: Sequence[str] | None) -> list[str]:
    items = [given] if isinstance(given, str | int | float) else given or ()
    return [str(item).strip() for item in items]


def _log_of(
    path: Path, grid: Grid, keep: Flags, parser: ColumnParser, text: list[str], rows_of: list[str]
) -> Log:
    notes, cells, uncomputed = parser.notes, grid.columns, grid.uncomputed
    if not keep.any():
        if uncomputed:
            raise Unreadable(f"its rows hold only formulas with no stored value. {RECALCULATE}")
        raise Unreadable("has a header, but no rows of data. Export the log again.")
    names = unique_names(grid.layout.headers, notes)
    as_written = {name for typed in text for name in matching(typed, names)}
    if uncomputed:
        named = {names[place]: at for place, at in sorted(uncomputed.items()) if place < len(names)}
        parser.columns.uncomputed = named
        notes.append(_uncomputed_note(uncomputed, list(named)))
    parsed = (one for name, one in zip(names, cells, strict=True) if name not in as_written)
    parser.survey([numerals.sample(c) for c in parsed if c.type == pa.string()], grid.separator)
    table = {name: cells.pop(0) if keep.all() else cells.pop(0).filter(keep) for name in names}
    form = long_form.recognised(table, rows_of, text)
    samples = long_form.take_samples(table, form) if form else None
    for name in list(table):
        # Each column's text is let go as soon as its numbers are made.
        parser.take(name, table.pop(name), name in as_written or bool(form and name in form.keys))
        pa.default_memory_pool().release_unused()

    columns = parser.columns
    nameless = [names[place] for place, header in enumerate(grid.layout.headers) if not header]
    if form:
        nameless = [name for name in nameless if name in columns.values and name not in form.times]
    else:
        columns.drop_unlabelled_total(notes)
    columns.drop_nameless(nameless, notes)
    if not columns.values:
        raise Unreadable("holds no values. Export the log again.")
    mark = parser.decimal or parser.usual_decimal or "."
    columns.screen(sorted(parser.codes - {""}), mark, notes)
    log = Log(
        path, columns.frame(), columns.lines, notes, columns.unparsed, mark, columns.uncomputed
    )
    if form and samples:
        return pivoted(log, form, samples, parser, rows_of, text)
    return log


def _uncomputed_note(uncomputed: dict[int, list[int]], names: list[str]) -> str:
    lines = np.concatenate(list(uncomputed.values()))
    where = at_lines(np.unique(lines)) + (f" of {listed(names)}" if names else "")
    return (
        f"Read {counted(len(lines), 'formula')} with no stored value as missing ({where}). "
        f"{RECALCULATE}"
    )


def _cells(
    path: Path,
    given: pd.DataFrame | None,
    encoding: str | None,
    sheet: str | None,
    notes: list[str],
) -> tuple[Grid, Flags]:
    """The cells, and which of their rows are data."""
    kind, stream = open_log(path) if given is None else ("frame", io.BytesIO())
    with stream:
        if kind in ("parquet", "frame"):
            grid = read_parquet(stream, notes) if given is None else read_frame(given, notes)
            return grid, np.ones(len(grid.lines), dtype=bool)
        if kind == "workbook":
            grid = read_workbook(stream, sheet)
        else:
            grid = _read_text(stream, path, encoding, notes)
    notes += grid.layout.notes
    if unpacked := _unpacked(grid):
        grid = unpacked
        notes += ["Each row was saved as one cell, and was split again.", *grid.layout.notes]
    return grid, data_rows(grid, notes)


def _read_text(stream: IO[bytes], path: Path, encoding: str | None, notes: list[str]) -> Grid:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    # Without a size, `read` would hold the file twice.
    codec, assumed = choose_encoding(stream.read(size), path, encoding)
    notes += [f"{note} If names look garbled, give --encoding." for note in assumed]
    stream.seek(0)
    with io.TextIOWrapper(stream, codec, STRAY_BYTES) as text:
        return read_delimited(text)


def _unpacked(grid: Grid) -> Grid | None:
    """The table inside a CSV file that a spreadsheet opened as a single column and saved again."""
    if len(grid.columns) > 1 or not len(grid.lines):
        return None
    header, cells = grid.layout.headers[0], grid.columns[0]
    marks = [mark for mark in ",;\t" if mark in header]
    if not any(matches(cells, f".*{mark}.*").mean() > 0.5 for mark in marks):
        return None
    if matches(cells, r"[-+]?\d+(,\d+)?").all() and ", " in header:
        return None
    return read_delimited(io.StringIO("\n".join([header, *cells.to_pylist()])), grid.lines[0] - 1)
