"""Readings that stay at one value, frozen or at a ceiling, and the innocent reasons for that."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.repeats import standstills
from cpssim.audit.scanning import mask_of, running_totals, runs_of, window_sums
from cpssim.audit.table import Table
from cpssim.logs.codes import codes_in
from cpssim.numerics.arrays import Flags, Floats, Integers

_RECURRING, _MOST_ROWS = 3, 100_000
_LIKE_LENGTH = 6  # times the longest warm-up
_SHORT_OPENING = 0.03  # of a series
_MOVING = 0.25  # the prediction's deviation, over its usual one in as many rows
_STILL = 0.1  # a signal's deviation, over its usual one
_LEAST_ROWS, _LEAST_TOUCHES = 8, 3
_SPIKE = 4.0  # times as many as at each of the next values below
_NEIGHBOURS, _VALUES_TRIED = 5, 40


def coded(table: Table, readings: Floats, limit: float) -> Flags:
    """The rows that hold a sensor's code and no reading: "not ready", as while it warms up."""
    still, codes = standstills(table, readings), np.zeros(len(readings), bool)
    in_standstill = mask_of(still, len(readings))
    for code in codes_in(readings):  # a long stay at a low value may be the cheat itself
        codes |= (readings == code) & (~in_standstill | (code > limit))
    live = readings[~(in_standstill | codes | np.isnan(readings))]
    if not len(live):
        return codes
    (low, high), series = np.quantile(live, [0.001, 0.999]), table.series()
    sizes, before = np.bincount(series), running_totals(~np.isnan(readings))
    openings: Counter[float] = Counter()
    warm_ups: dict[float, int] = {}  # the longest, by its code
    for rows in still:
        opens = before[rows[0]] == before[table.starts[rows[0]]]  # no reading came before it
        value = readings[rows[0]]
        short = len(rows) <= _SHORT_OPENING * sizes[series[rows[0]]]
        openings[value] += bool(opens)
        stopped = (table.values[rows] == table.values[rows[0]]).all(axis=0).mean() > 0.5
        # A likely value beside signals that stand still is a frozen logger, and no code.
        if opens and (not low < value < high or (not stopped and (short or openings[value] > 1))):
            warm_ups[value] = max(warm_ups.get(value, 0), len(rows))
    for rows in still:  # a later start may not show as a pause in time
        codes[rows] |= len(rows) <= _LIKE_LENGTH * warm_ups.get(readings[rows[0]], 0)
    return codes


class StandstillTest:
    """Tells a frozen sensor from an engine at rest, and from a sensor's range or resolution."""

    def __init__(self, table: Table, prediction: Prediction, resolution: float) -> None:
        self._table, self._prediction, self._resolution = table, prediction, resolution
        clean, expected = prediction.clean, prediction.values[prediction.clean]
        self._floor, self._top = np.quantile(prediction.readings[clean], [0.02, 1.0])
        self._low_prediction = np.quantile(expected, 0.15)
        centred = expected - expected.mean()
        self._totals = running_totals(centred), running_totals(centred**2)
        working = pd.DataFrame(table.values[clean[:: len(clean) // _MOST_ROWS + 1]])
        self._ranges = working.quantile([0.01, 0.05, 0.5, 0.99]).to_numpy()
        self._spreads = working.std().to_numpy()

    def is_at_an_end(self, rows: Integers, repeats: int) -> bool:
        """Whether the sensor rests at an end of its range. `repeats` is how many standstills have
        this one's value.
        """
        value, expected = self._prediction.readings[rows[0]], self._prediction.values[rows]
        is_low = np.median(expected) <= self._low_prediction or repeats >= _RECURRING
        at_floor = value <= self._floor and (is_low or self._is_at_rest(rows))
        return bool(value >= self._top or at_floor)

    def should_move(self, rows: Integers) -> bool:
        expected = self._prediction.values[rows]
        length = min(len(rows), len(self._prediction.clean) // 4 + 1)
        means, squares = (window_sums(totals, length) / length for totals in self._totals)
        usual = np.sqrt(max(np.quantile(squares - means**2, 0.25), 0.0))
        return bool(expected.std() > max(_MOVING * usual, 2 * self._resolution))

    def _is_at_rest(self, rows: Integers) -> bool:
        """Whether some signal stays beyond its working range, or still at the foot of it."""
        here = pd.DataFrame(self._table.values[rows])
        middle, still = here.median().to_numpy(), here.std().to_numpy() < _STILL * self._spreads
        least, low, usual, greatest = self._ranges
        idle = still & (middle <= low) & (low < usual)
        return bool(((middle < least) | (middle > greatest) | idle).any())


class Ceiling(NamedTuple):
    rows: Integers
    value: float
    is_range: bool
    """Whether the series never goes above it, as with a sensor's own range."""


def ceilings(table: Table, readings: Floats) -> Iterator[Ceiling]:
    """The stretches in which readings pile up at one value, and never pass it."""
    rows = np.flatnonzero(~np.isnan(readings))
    values, series = readings[rows], table.series()[rows]
    if not len(rows):
        return
    breaks, sizes = np.diff(series) != 0, np.bincount(series)
    visits = values[runs_of(values, breaks)[0]]
    for value in _spikes(values, visits):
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
                alone = stop - first == sizes[series[first]]
                some = rows[first:stop] if alone else rows[first + start : first + end]
                yield Ceiling(some, float(value), bool(alone))


def _spikes(values: Floats, visits: Floats) -> Floats:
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
    return bool(many and counts[-1] >= _SPIKE * counts[-1 - _NEIGHBOURS : -1].max())
