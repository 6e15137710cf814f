"""Checks on typed columns: values that only stand for 'missing', and columns that say nothing."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cpssim.errors import counted
from cpssim.logs import numerals
from cpssim.logs.codes import codes_in, usual_codes
from cpssim.logs.columns import Columns
from cpssim.logs.notes import at_lines, listed, quoted


def screen(columns: Columns, codes: Sequence[str], decimal: str, notes: list[str]) -> None:
    """Blank infinities and the declared `codes`, and point out codes that were not declared."""
    numbers = numerals.parse(pa.array(codes, pa.string()), decimal)
    with np.errstate(over="ignore"):
        # Parquet may hold a code such as -999.9 in single precision.
        numbers = np.concatenate([numbers, numbers.astype(np.float32)])
    suspects: dict[str, list[str]] = defaultdict(list)
    empty = []
    for name, values in columns.values.items():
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
                    f"{counted(unusable.sum(), 'cell')} ({at_lines(columns.lines[unusable])})."
                )
        present = values[~np.isnan(values)]
        if not len(present) and name not in columns.uncomputed:
            empty.append(name)
        for code in sorted({*usual_codes(present), *codes_in(present)}):
            suspects[
                np.format_float_positional(code, trim="-") if abs(code) < 1e16 else str(code)
            ].append(name)
    if empty:
        notes.append(f"No values at all in {counted(len(empty), 'column')}: {listed(empty)}.")
    for written, names in suspects.items():
        notes.append(
            f"{written} lies far from the other values of {listed(names)}, and was read as a "
            f"number. If it stands for a missing value, give --missing {written}."
        )


def drop_unlabelled_total(columns: Columns, notes: list[str]) -> None:
    """Drop a last row that has no text, and whose every number is the sum of those above it."""
    if len(columns.lines) < 5:
        return
    sums, has_gap = 0, False
    for values in columns.values.values():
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
        notes.append(f"Dropped 1 row (line {columns.lines[-1]}): the sums of the rows above it.")
        columns.lines = columns.lines[:-1]
        columns.values = {name: values[:-1] for name, values in columns.values.items()}
        for strays in columns.strays.values():
            strays.pop(len(columns.lines), None)


def drop_nameless(columns: Columns, nameless: Sequence[str], notes: list[str]) -> None:
    """Drop the columns with no header that are empty, or that come first and number the rows."""
    empty = []
    for name in nameless:
        values = columns.values[name]
        if values.dtype == object:
            continue
        if np.isnan(values).all():
            empty.append(name)
        elif name == "column_1" and len(nameless) < len(columns.values) and _counts(values):
            notes.append("Dropped the first column: it has no name, and only numbers the rows.")
            del columns.values[name]
    for name in empty:
        del columns.values[name]
    if empty:
        notes.append(f"Dropped {counted(len(empty), 'column')} with no name and no values.")


def _counts(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all() and (np.diff(values) > 0).all())
