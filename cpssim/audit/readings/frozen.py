"""Readings that stand still while the engine works, and the innocent reasons for standing still."""

from collections import Counter

import numpy as np
import pandas as pd

from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.scanning import mask_of, running_totals, runs_of, window_sums
from cpssim.audit.table import Table
from cpssim.logs.codes import codes_in
from cpssim.numerics.arrays import Flags, Floats, Integers

_LEAST_ROWS, _TIMES_THE_USUAL = 30, 8
_RECURRING, _MOST_ROWS = 3, 100_000
_LIKE_LENGTH = 6
_SHORT_OPENING = 0.03  # of a series
_MOVING = 0.25  # the prediction's deviation, over its usual one in as many rows
_STILL = 0.1  # a signal's deviation, over its usual one


def standstills(table: Table, readings: Floats) -> list[Integers]:
    """Runs of one value that last far longer than the sensor usually holds one."""
    rows = np.flatnonzero(~np.isnan(readings))
    firsts, stops = runs_of(readings[rows], np.diff(table.series()[rows]) != 0)
    lengths = stops - firsts
    usual = np.quantile(lengths, 0.9, method="lower") if len(lengths) >= 10 else 1
    long = lengths >= max(_LEAST_ROWS, _TIMES_THE_USUAL * usual)
    return [rows[first:stop] for first, stop in zip(firsts[long], stops[long], strict=True)]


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
        if opens and (short or openings[value] > 1 or not low < value < high):
            warm_ups[value] = max(warm_ups.get(value, 0), len(rows))
    for rows in still:  # a later start may not show as a pause in time
        codes[rows] |= len(rows) <= _LIKE_LENGTH * warm_ups.get(readings[rows[0]], 0)
    return codes


class Judge:
    """Tells a frozen sensor from an engine at rest, and from a sensor's range or resolution."""

    def __init__(self, table: Table, prediction: Prediction, resolution: float) -> None:
        self._table, self._prediction, self._resolution = table, prediction, resolution
        sound, foreseen = prediction.sound, prediction.values[prediction.sound]
        self._floor, self._top = np.quantile(prediction.readings[sound], [0.02, 1.0])
        self._faint = np.quantile(foreseen, 0.15)
        centred = foreseen - foreseen.mean()
        self._totals = running_totals(centred), running_totals(centred**2)
        working = pd.DataFrame(table.values[sound[:: len(sound) // _MOST_ROWS + 1]])
        self._ranges = working.quantile([0.01, 0.05, 0.5, 0.99]).to_numpy()
        self._spreads = working.std().to_numpy()

    def is_frozen(self, rows: Integers, repeats: int) -> bool:
        """`repeats` is how many standstills have this one's value."""
        value, foreseen = self._prediction.readings[rows[0]], self._prediction.values[rows]
        if value >= self._top:
            return False
        if value <= self._floor and (
            np.median(foreseen) <= self._faint or repeats >= _RECURRING or self._is_at_rest(rows)
        ):
            return False
        length = min(len(rows), len(self._prediction.sound) // 4 + 1)
        means, squares = (window_sums(totals, length) / length for totals in self._totals)
        usual = np.sqrt(max(np.quantile(squares - means**2, 0.25), 0.0))
        return bool(foreseen.std() > max(_MOVING * usual, 2 * self._resolution))

    def _is_at_rest(self, rows: Integers) -> bool:
        """Whether some signal stays beyond its working range, or still at the foot of it."""
        here = pd.DataFrame(self._table.values[rows])
        middle, still = here.median().to_numpy(), here.std().to_numpy() < _STILL * self._spreads
        least, low, usual, greatest = self._ranges
        idle = still & (middle <= low) & (low < usual)
        return bool(((middle < least) | (middle > greatest) | idle).any())
