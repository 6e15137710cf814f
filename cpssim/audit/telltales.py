"""Signals that give the answer away. They draw a warning, and change no fit."""

from collections.abc import Iterator

import numpy as np

from cpssim.audit.table import Table
from cpssim.numerics.arrays import Flags, Floats

_LEAST_ROWS = 10
_LEAST_SHARE = 0.1  # of the exceedances, that a column of flags must mark


def separating(table: Table, flags: Flags) -> list[str]:
    """The signals on which one threshold tells `flags` in every row."""
    return [name for name, *sides in _by_flag(table, flags) if _apart(*sides)]


def revealing(table: Table, truth: Flags) -> list[str]:
    """Those signals, and any two-valued one that marks exceedances alone, as a log's own flag
    does even when it hides some."""
    return [
        name for name, *sides in _by_flag(table, truth) if _apart(*sides) or _marks_only(*sides)
    ]


def flag_like(table: Table, over: Flags) -> list[str]:
    """The two-valued signals that mark readings over the limit, and no others."""
    return [name for name, *sides in _by_flag(table, over) if _marks_only(*sides)]


def _by_flag(table: Table, flags: Flags) -> Iterator[tuple[str, Floats, Floats]]:
    """Each signal's readings in the rows that are over the limit, and in those that are not."""
    usable = table.usable()
    for name, column in zip(table.names, table.values.T, strict=True):
        known = usable & ~np.isnan(column)
        over, under = column[known & flags], column[known & ~flags]
        if min(len(over), len(under)) >= _LEAST_ROWS:
            yield name, over, under


def _apart(over: Floats, under: Floats) -> bool:
    return bool(over.min() > under.max() or over.max() < under.min())


def _marks_only(over: Floats, under: Floats) -> bool:
    marks = over[over != under[0]]
    if np.ptp(under) > 0 or len(marks) < max(_LEAST_SHARE * len(over), _LEAST_ROWS):
        return False
    return bool(np.ptp(marks) == 0)
