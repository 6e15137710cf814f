"""Flags that disagree with their own row's reading."""

from collections.abc import Iterator

import numpy as np

from cpssim.audit.findings import Finding
from cpssim.audit.scanning import by_unit, running_totals
from cpssim.audit.table import Table
from cpssim.errors import counted
from cpssim.numerics.arrays import Flags, Floats

_GAP, _GAP_SHARE = 50, 0.02  # rows, and of a series: nearer contradictions are one finding
_LEAST_LEVELS = 4  # with fewer, the step between them is no rounding


def sides(table: Table, readings: Floats, limit: float, resolution: float) -> tuple[Flags, Flags]:
    """The flagged rows whose reading is over the limit, and under it, be it rounded or cut."""
    few_levels = resolution * _LEAST_LEVELS > np.ptp(np.nan_to_num(readings, nan=limit))
    known, step = ~np.isnan(table.target), 0.0 if few_levels else 0.999 * resolution
    return known & (readings > limit + step / 2), known & (readings < limit - step)


def contradictions(table: Table, over: Flags, under: Flags) -> Iterator[Finding]:
    series = table.series()
    sizes = np.bincount(series)
    for side, flag, words in ((over, 0, "over"), (under, 1, "under")):
        agreeing = running_totals(side & (table.target != flag))
        for rows in by_unit(np.flatnonzero(side & (table.target == flag)), series):
            far = np.diff(rows) > max(_GAP, _GAP_SHARE * sizes[series[rows[0]]])
            for near in np.split(rows, np.flatnonzero(far & (np.diff(agreeing[rows]) > 0)) + 1):
                reported = "as over" if flag else "as compliant"
                detail = f"{counted(len(near), 'reading')} {words} the limit, reported {reported}"
                yield Finding("contradiction", near, (1 - flag) * len(near), True, detail)
