"""Reading a Parquet file or a DataFrame, whose columns already have names and types."""

from contextlib import suppress
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cpssim.logs.grid import Grid
from cpssim.logs.layout import Layout
from cpssim.logs.notes import Unreadable, listed


def read_parquet(stream: IO[bytes], notes: list[str]) -> Grid:
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(stream).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise Unreadable(f"is a damaged Parquet file ({error}). Export it again.") from error
    return _grid_of(table.column_names, table.columns, notes)


def read_frame(frame: pd.DataFrame, notes: list[str]) -> Grid:
    """A level of the index is a column too, if it has a name or holds times."""
    named = [*frame.items()]
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        timed = level.dtype.kind in "Mm" or isinstance(level.dtype, pd.PeriodDtype)
        name = "time" if level.name is None and timed else level.name
        if name is not None and name not in frame.columns:
            named.append((name, level.to_series()))
    headers = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n, _ in named]
    return _grid_of(headers, [pa.chunked_array([_cells(one)]) for _, one in named], notes)


def _cells(column: pd.Series) -> pa.Array:
    if not isinstance(column.dtype, pd.PeriodDtype):
        with suppress(pa.ArrowException, TypeError, OverflowError):  # as for numbers among words
            return pa.array(column, from_pandas=True)
    return pa.array(column.astype(object).map(str, na_action="ignore"), pa.string())


def _grid_of(headers: list[str], stored: list[pa.ChunkedArray], notes: list[str]) -> Grid:
    """Numbers stay as they are stored, and all else becomes text."""
    names, columns, skipped = [], [], []
    for name, column in zip(headers, stored, strict=True):
        try:
            columns.append(_simplified(column))
        except pa.ArrowException:
            skipped.append(name)
        else:
            # This is what pandas calls an index that has no name.
            names.append("" if name.startswith("__index_level_") else name)
    if skipped:
        notes.append(f"Dropped {listed(skipped)}: neither numbers, times nor text.")
    if "" in names:
        columns.insert(0, columns.pop(names.index("")))
        names.insert(0, names.pop(names.index("")))
    lines = np.arange(1, len(columns[0]) + 1 if columns else 1)
    return Grid(Layout(names), columns, lines)


def _simplified(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    if pa.types.is_duration(column.type):
        per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit]
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), per_second)
    if pa.types.is_timestamp(column.type) and column.type.tz:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:  # Local times need a database of zones. What is stored is UTC.
            utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
            return pc.binary_join_element_wise(utc, "Z", "")
    return pc.utf8_trim_whitespace(column.cast(pa.string()))
