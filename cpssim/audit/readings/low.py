"""Stretches whose readings lie well below what the other signals predict."""

import math
from typing import NamedTuple

import numpy as np

from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.scanning import best_windows, by_unit, running_totals, window_sums
from cpssim.numerics.arrays import Floats, Integers

WELL_BELOW = 0.17
_SOUGHT = (0.17, 0.1)  # the shortfalls, as shares, beyond which a row counts towards a window
_LEAST_ROWS, _LEAST_SHARE, _ROWS_ENOUGH = 50, 0.03, 1000
_ROWS_BEYOND = 50
_EDGE_SHARE, _EDGE_ROWS = 0.05, (15, 200)  # of a dip, on each side of an end
_BEYOND_THE_REST = 1.8  # times the furthest that the other rows stray, either way


class Dip(NamedTuple):
    rows: Integers
    depth: float
    """Σ(prediction − reading) / Σ|prediction|."""


def dips(prediction: Prediction, rows: Integers, series: Integers) -> list[Dip]:
    """The windows among `rows` with the greatest Σ(prediction − reading − τ·|prediction|)."""
    found = []
    for some in by_unit(rows, series):
        least = max(_LEAST_ROWS, min(_LEAST_SHARE * len(some), _ROWS_ENOUGH))
        size = np.abs(prediction.values[some])
        # One spike must not end a stretch.
        gaps = (prediction.values[some] - prediction.readings[some]).clip(-size, size)
        for sought in _SOUGHT if len(some) >= least else ():
            windows = [
                _with_even_ends(gaps, size, window)
                for window in best_windows(gaps - sought * size)
                if window.stop - window.start >= least
            ]
            deep = [dip_over(prediction, some[window]) for window in _joined(windows)]
            if deep := [dip for dip in deep if dip.depth >= WELL_BELOW and len(dip.rows) >= least]:
                found += deep
                break
    return found


def _with_even_ends(gaps: Floats, size: Floats, window: slice) -> slice:
    """Each end moves to where the shortfall passes halfway between its levels on the two sides."""
    length, ends = window.stop - window.start, []
    depth = gaps[window].sum() / max(size[window].sum(), 1e-300)
    for outside, turn in (
        (np.arange(window.start - 1, max(window.start - 1 - length, -1), -1), -1),
        (np.arange(window.stop, min(window.stop + length, len(gaps))), 1),
    ):
        level = gaps[outside].sum() / max(size[outside].sum(), 1e-300)
        inside = np.arange(window.start, window.stop)[::turn][length // 2 :]
        path = np.concatenate([inside, outside])
        rises = np.cumsum(gaps[path] - (depth + min(level, depth / 2)) / 2 * size[path])
        ends.append(int(path[rises.argmax()]))
    return slice(min(ends), max(ends) + 1)


def between_steps(prediction: Prediction, dip: Dip, series: Integers) -> Dip:
    """The stretch near `dip` at whose two ends the depth steps most. A drift beside a cheat moves
    the ends of a dip, but makes no step. `series` has the rows of its vehicle.
    """
    length, (start, stop) = len(dip.rows), series.searchsorted(dip.rows[[0, -1]])
    near = series[max(start - length, 0) : stop + length]
    start, stop = near.searchsorted(dip.rows[[0, -1]])
    reach, apart, foreseen = _edge_rows(length), length // 3, prediction.values[near]
    places = np.arange(reach, len(near) - reach)
    if len(places) <= apart:
        return dip
    totals = running_totals(foreseen - prediction.readings[near]), running_totals(np.abs(foreseen))
    steps = _steps(*totals, places, reach)
    falls = np.where(places < stop - apart, steps, -np.inf)[:-apart]
    rises = np.where(places > start + apart, -steps, -np.inf)[apart:]
    end = int((np.maximum.accumulate(falls) + rises).argmax())
    return dip_over(prediction, near[places[falls[: end + 1].argmax()] : places[end + apart]])


def _edge_rows(length: int) -> int:
    return int(np.clip(_EDGE_SHARE * length, *_EDGE_ROWS))


def _steps(gaps: Floats, sizes: Floats, places: Integers, reach: int) -> Floats:
    """The depth of the `reach` rows from each place on, less that of those before. From totals."""
    ends = places + reach * np.arange(-1, 2)[:, None]
    depths = np.diff(gaps[ends], axis=0) / np.diff(sizes[ends], axis=0).clip(1e-300)
    return np.asarray(depths[1] - depths[0])


def _joined(windows: list[slice]) -> list[slice]:
    joined: list[slice] = []
    for window in sorted(windows, key=lambda one: one.start):
        if joined and window.start <= joined[-1].stop:
            joined[-1] = slice(joined[-1].start, max(window.stop, joined[-1].stop))
        else:
            joined.append(window)
    return joined


def dip_over(prediction: Prediction, rows: Integers) -> Dip:
    foreseen = prediction.values[rows]
    depth = (foreseen - prediction.readings[rows]).sum() / max(np.abs(foreseen).sum(), 1e-300)
    return Dip(rows, float(depth))


def around(dip: Dip, series: Integers) -> tuple[Integers, Integers]:
    first, last = series.searchsorted(dip.rows[[0, -1]])
    return series[:first], series[last + 1 :]


def has_ended(dip: Dip, series: Integers) -> bool:
    """Whether the record shows what came before it and after it."""
    return min(map(len, around(dip, series))) > min(_ROWS_BEYOND, len(dip.rows) / 20)


class Scatter:
    """How far the sound rows stray from their prediction, over windows of a given length."""

    def __init__(self, prediction: Prediction) -> None:
        self._prediction, foreseen = prediction, prediction.values[prediction.sound]
        self._gaps = running_totals(foreseen - prediction.readings[prediction.sound])
        self._sizes = running_totals(np.abs(foreseen))

    def least_depth(self, length: int) -> float:
        """The depth from which a dip of this length is evidence."""
        length = min(length, math.ceil(len(self._gaps) / 6))
        depths = window_sums(self._gaps, length) / window_sums(self._sizes, length).clip(1e-300)
        return max(_BEYOND_THE_REST * float(np.quantile(np.abs(depths), 0.995)), WELL_BELOW)

    def is_abrupt(self, dip: Dip, series: Integers) -> bool:
        """Whether the depth steps at both ends, as it hardly ever does between sound rows. A plant
        drifts, and a cheat is switched.
        """
        rows, (before, after) = dip.rows, around(dip, series)
        length, count = _edge_rows(len(rows)), len(self._gaps)
        places = np.arange(length, count - length, count // 4000 + 1)
        if not (len(places) and has_ended(dip, series)):
            return False
        rare = np.quantile(np.abs(_steps(self._gaps, self._sizes, places, length)), 0.98)
        sides = (rows[:length], before[-length:]), (rows[-length:], after[:length])
        steps = [
            dip_over(self._prediction, inside).depth - dip_over(self._prediction, outside).depth
            for inside, outside in sides
        ]
        beside = before[-len(rows) // 4 :], after[: len(rows) // 4]
        if max(dip_over(self._prediction, some).depth for some in beside) > 0.6 * dip.depth:
            return False
        return bool(min(steps) > max(rare, dip.depth / 2))
