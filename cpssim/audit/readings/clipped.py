"""Readings that pile up at a ceiling, in a log that elsewhere goes above it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpssim.audit.scanning import running_totals, runs_of
from cpssim.audit.table import Table
from cpssim.numerics.arrays import Floats, Integers

_LEAST_ROWS, _LEAST_TOUCHES = 8, 3
_PILE = 4.0  # times as many as at each of the next values below
_NEIGHBOURS, _VALUES_TRIED = 5, 40


class Ceiling(NamedTuple):
    rows: Integers
    value: float
    is_range: bool
    """Whether the series never goes above it, as with a sensor's own range."""


def ceilings(table: Table, readings: Floats) -> Iterator[Ceiling]:
    rows = np.flatnonzero(~np.isnan(readings))
    values, series = readings[rows], table.series()[rows]
    if not len(rows):
        return
    breaks = np.diff(series) != 0
    visits = values[runs_of(values, breaks)[0]]
    for value in _piles(values, visits):
        firsts, stops = runs_of(values > value, breaks)
        totals = running_totals(values == value)
        enough = totals[stops] - totals[firsts] >= _LEAST_ROWS
        for first, stop in zip(firsts[enough], stops[enough], strict=True):
            if _is_ceiling(part := values[first:stop]):
                at = np.flatnonzero(part == value)
                # It began somewhere between the last reading above it and the first one on it.
                reach = at[-1] - at[0]
                start = at[0] - min(at[0] // 2, reach // 2)
                end = at[-1] + 1 + min((len(part) - at[-1]) // 2, reach // 2)
                alone = (
                    stop - first == np.diff(series.searchsorted(series[first] + np.arange(2)))[0]
                )
                some = rows[first:stop] if alone else rows[first + start : first + end]
                yield Ceiling(some, float(value), bool(alone))


def _piles(values: Floats, visits: Floats) -> Floats:
    """The values that stand out most from those just above them."""
    levels, counts = np.unique(values, return_counts=True)
    touches = np.unique(visits, return_counts=True)[1]
    above = np.convolve(counts, np.ones(_NEIGHBOURS) / _NEIGHBOURS)[_NEIGHBOURS:]
    above = np.append(above, 0.0)
    excess = (counts - above) / np.sqrt(above + 1)
    excess[(counts < _LEAST_ROWS) | (touches < _LEAST_TOUCHES)] = 0.0
    best = np.argsort(-excess, kind="stable")[:_VALUES_TRIED]
    return levels[best[excess[best] > 2]]


def _is_ceiling(values: Floats) -> bool:
    """A coarse sensor's highest value is also shared by many rows, but by fewer than the next."""
    levels, counts = np.unique(values, return_counts=True)
    touches = np.sum(np.diff((values == levels[-1]).astype(int), prepend=0) == 1)
    many = len(levels) > 2 * _NEIGHBOURS and touches >= _LEAST_TOUCHES
    return bool(many and counts[-1] >= _PILE * counts[-1 - _NEIGHBOURS : -1].max())
