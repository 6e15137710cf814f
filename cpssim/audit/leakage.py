"""Target leakage: signals from which the flag can be read off."""

from collections.abc import Callable

import numpy as np

from cpssim.audit.table import Table
from cpssim.numerics.arrays import Flags, Floats

_LEAST_ROWS = 10
_LEAST_SHARE = 0.1  # of the exceedances, that a column of flags must mark


def leaking(table: Table, flags: Flags, *tests: Callable[[Floats, Floats], bool]) -> list[str]:
    """The signals that pass any of `tests`, which are given a signal's values in the rows that are
    over the limit, and in those that are not.
    """
    usable, names = table.usable(), []
    for name, column in zip(table.names, table.values.T, strict=True):
        known = usable & ~np.isnan(column)
        over, under = column[known & flags], column[known & ~flags]
        if min(len(over), len(under)) >= _LEAST_ROWS and any(test(over, under) for test in tests):
            names.append(name)
    return names


def separates(over: Floats, under: Floats) -> bool:
    """Whether one threshold tells the flag in every row."""
    return bool(over.min() > under.max() or over.max() < under.min())


def is_flag(over: Floats, under: Floats) -> bool:
    """Whether it has two values and marks only exceedances, as a flag does even if it hides any."""
    marks = over[over != under[0]]
    if np.ptp(under) > 0 or len(marks) < max(_LEAST_SHARE * len(over), _LEAST_ROWS):
        return False
    return bool(np.ptp(marks) == 0)
