"""Each detector's rates and delays at many thresholds, from the peaks of its statistic."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cpssim.model import peaks
from cpssim.numerics.arrays import Floats, Integers

_WHOLE = ("cell", "detector", "detections", "misses", "runs_before", "runs_after")
COLUMNS = (
    *("cell", "detector", "threshold", "own_limit"),
    *("false_alarm_rate", "false_alarm_rate_se", "true_positive_rate", "true_positive_rate_se"),
    *("detection_rate", "detection_rate_se", "detection_delay", "detection_delay_se"),
    *("detection_delay_median", "detections", "misses"),
    *("runs_before", "runs_after", "steps_before", "steps_after"),
)
_PILOT_RUNS = 1000
_EVEN_RANKS, _TAIL_RANKS = 50, 20

Table = dict[str, np.ndarray]


def typed_roc(table: pd.DataFrame) -> pd.DataFrame:
    types = dict.fromkeys(COLUMNS, "float64") | dict.fromkeys(_WHOLE, "int64")
    return table.astype(types | {"own_limit": "bool"})


class CellRoc:
    """Takes a cell's runs in order. The first choose the thresholds, and then only counts grow."""

    def __init__(self) -> None:
        self._waiting: list[Floats] = []
        self._counts: list[_Counts] = []

    def add(self, runs: Floats) -> None:
        """`runs` holds the rows of `peaks`, by run and detector."""
        if runs.size:
            self._waiting.append(runs)
        if self._counts or sum(map(len, self._waiting)) >= _PILOT_RUNS:
            self._count()

    def _count(self) -> None:
        if self._waiting:
            by_detector, self._waiting = np.concatenate(self._waiting).swapaxes(0, 1), []
            self._counts = self._counts or [_Counts(rows[:_PILOT_RUNS]) for rows in by_detector]
            for counts, rows in zip(self._counts, by_detector, strict=True):
                counts.add(rows)

    def tables(self) -> Iterator[Table]:
        """For each detector, its rows of roc.csv without the cell."""
        self._count()
        return (counts.table() for counts in self._counts)


def _thresholds(rows: Floats) -> Floats:
    """Values that the statistic took: the least that give each of many false-alarm rates, more
    closely spaced near 0, and some that give each share of true positives.
    """
    values = np.unique(rows[:, peaks.BEFORE :])
    before, after = np.sort(rows[:, peaks.BEFORE]), np.sort(rows[:, peaks.AFTER :].max(axis=1))
    even = np.linspace(0, len(rows) - 1, _EVEN_RANKS).round().astype(int)
    above = values.searchsorted([*before[even], *before[::-1][_tail(len(rows))]], "right")
    beyond = values[above.max() :]  # later runs may raise false alarms even here
    chosen = before[:1], values[above[above < len(values)]], beyond[_tail(len(beyond))], after[even]
    thresholds = np.unique(np.concatenate(chosen))
    return np.asarray(thresholds[thresholds > -np.inf])


def _tail(count: int) -> Integers:
    """Ranks below `count`, ever further apart."""
    return np.geomspace(1, count or 1, _TAIL_RANKS if count else 0).round().astype(int) - 1


class _Counts:
    """One detector's counts of runs: at each threshold, and last by its own alarms."""

    def __init__(self, pilot: Floats) -> None:
        self._detector, self._thresholds = int(pilot[0, peaks.DETECTOR]), _thresholds(pilot)
        self._delays = peaks.bucket_delays(pilot.shape[1] - peaks.AFTER)
        self._false, self._positive, self._missed = np.zeros((3, len(self._thresholds) + 1), int)
        self._detected = np.zeros((len(self._false), len(self._delays)), np.int64)
        """The runs with no false alarm, and with a detection by the end of each bucket."""
        self._runs, self._steps = np.zeros(2, np.int64), np.zeros(2)
        """Before the onset, and from it on."""
        self._own_limit = np.nan

    def add(self, rows: Floats) -> None:
        onset, last = rows[:, peaks.ONSET], rows[:, peaks.LAST_STEP]
        attacked = onset <= last  # a run that ended sooner had nothing to find
        self._runs += (onset > 1).sum(), attacked.sum()
        steps_before = np.minimum(onset - 1, last)
        self._steps += steps_before.sum(), (last - steps_before).sum()
        # From here on, a peak is the number of thresholds that it reaches.
        reached = self._thresholds.searchsorted(rows[:, peaks.BEFORE :], "right")
        false = self._reaching(reached[:, :1])
        self._false[:-1] += false[:, 0]
        self._positive[:-1] += self._reaching(reached[:, 1:].max(axis=1, keepdims=True))[:, 0]
        self._detected[:-1] += self._reaching(np.maximum.accumulate(reached, axis=1)[:, 1:]) - false
        ever = self._reaching(reached[attacked].max(axis=1, keepdims=True))[:, 0]
        alarmed = rows[:, peaks.FIRST_ALARM] > 0
        self._missed += attacked.sum() - np.append(ever, alarmed[attacked].sum())
        self._add_own_alarms(rows[alarmed])

    def _reaching(self, reached: np.ndarray) -> np.ndarray:
        """By threshold and column, the number of runs that reach it."""
        levels, columns = len(self._thresholds) + 1, reached.shape[1]
        places = (reached * columns + np.arange(columns)).ravel()
        counts = np.bincount(places, minlength=levels * columns).reshape(levels, columns)
        return np.asarray(len(reached) - counts.cumsum(axis=0)[:-1])

    def _add_own_alarms(self, rows: Floats) -> None:
        delays = rows[:, peaks.FIRST_ALARM] - rows[:, peaks.ONSET]
        self._false[-1] += (delays < 0).sum()
        self._positive[-1] += (rows[:, peaks.LAST_ALARM] >= rows[:, peaks.ONSET]).sum()
        for delay in delays[delays >= 0].tolist():
            self._detected[-1, peaks.bucket_of(int(delay)) :] += 1
        self._own_limit = np.fmin.reduce(rows[:, peaks.LEAST_ALARMING], initial=self._own_limit)

    def table(self) -> Table:
        size, detections = len(self._false), self._detected[:, -1]
        table = {
            "detector": np.full(size, self._detector + 1),
            "threshold": np.append(self._thresholds, self._own_limit),
            "own_limit": np.arange(size) == size - 1,
        }
        with np.errstate(invalid="ignore", divide="ignore"):  # what no run defines is NaN
            for name, hits, runs in (
                ("false_alarm_rate", self._false, self._runs[0]),
                ("true_positive_rate", self._positive, self._runs[1]),
                ("detection_rate", detections, self._runs[1]),
            ):
                rate = table[name] = hits / runs
                table[f"{name}_se"] = np.sqrt(rate * (1 - rate) / (runs - 1))
            table |= self._delay_columns()
            sizes = *self._runs, *(self._steps / self._runs)
        table["detections"], table["misses"] = detections, self._missed
        return table | {n: np.full(size, one) for n, one in zip(COLUMNS[-4:], sizes, strict=True)}

    def _delay_columns(self) -> Table:
        """The mean, its standard error s/√n, and the median, over the n runs with a detection."""
        so_far, n = self._detected, self._detected[:, -1]
        counts = np.diff(so_far, axis=1, prepend=0)
        mean = (counts * self._delays).sum(axis=1) / n
        squares = (counts * (self._delays - mean[:, None]) ** 2).sum(axis=1)
        low, high = ((so_far > rank[:, None]).argmax(axis=1) for rank in ((n - 1) // 2, n // 2))
        median = np.where(n > 0, (self._delays[low] + self._delays[high]) / 2, np.nan)
        return {
            "detection_delay": mean,
            "detection_delay_se": np.where(n > 1, np.sqrt(squares / (n * (n - 1))), np.nan),
            "detection_delay_median": median,
        }
