"""Stretches whose readings lie well below what the other signals predict."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.scanning import best_windows, by_unit, running_totals, usual_interval, window_sums
from cpssim.numerics.arrays import Floats, Integers

WELL_BELOW, FAR_BELOW = 0.17, 0.23
"""The least depths of a lead and of evidence."""
_VERY_DEEP = 3 * FAR_BELOW
_SOUGHT = (0.17, 0.1)  # the depths beyond which a row counts towards a window
_LEAST_ROWS, _LEAST_SHARE, _ROWS_ENOUGH = 50, 0.03, 1000
_ROWS_BEYOND, _LEAST_READINGS = 50, 20
_EDGE_SHARE, _EDGE_ROWS = 0.05, (15, 200)  # of a dip, on each side of an end
_BEYOND_THE_REST = 1.8  # times the furthest that the other rows stray, either way
_BEYOND_A_DRIFT = 3.0  # the same for a stretch that makes no step
_BEYOND_IN_UNITS = 1.5  # the same in the reading's own unit, and not as a depth


class Dip(NamedTuple):
    rows: Integers
    depth: float
    """Σ(prediction − reading) / Σ size, for the sizes of `Prediction`."""


def dips(prediction: Prediction, rows: Integers, series: Integers) -> list[Dip]:
    """The windows among `rows` with the greatest Σ(prediction − reading − τ·size)."""
    found, interval = [], usual_interval(~np.isnan(prediction.readings))
    shortest = max(_LEAST_ROWS / interval, _LEAST_READINGS)
    for some in by_unit(rows, series):
        least = max(shortest, min(_LEAST_SHARE * len(some), _ROWS_ENOUGH))
        size = prediction.sizes[some]
        # One spike must not end a stretch.
        errors = prediction.errors[some].clip(-size, 2 * size)
        for sought in _SOUGHT if len(some) >= least else ():
            windows = [_core(errors, one, least) for one in _windows(errors, size, sought, least)]
            deep = [dip_over(prediction, some[window]) for window in windows]
            if deep := [dip for dip in deep if dip.depth >= WELL_BELOW and len(dip.rows) >= least]:
                found += deep
                break
    return found


def _windows(errors: Floats, size: Floats, sought: float, least: float) -> list[slice]:
    long = (one for one in best_windows(errors - sought * size) if one.stop - one.start >= least)
    return _joined([_with_even_ends(errors, size, one) for one in long])


def _core(errors: Floats, window: slice, least: float) -> slice:
    """The part of `window` that drops twice as far as the rest, and steps down and up again, if it
    has one. A drift beside a deep cheat is deep enough to join its window.
    """
    own, reach = errors[window], _edge_rows(int(least) * 4)
    found = [one for one in best_windows(own - own.mean()) if one.stop - one.start >= least]
    if not found or len(own) - (found[0].stop - found[0].start) < least:
        return window
    inner = slice(window.start + found[0].start, window.start + found[0].stop)
    start, stop = (core := _with_even_ends(errors, np.ones(len(errors)), inner)).start, core.stop
    drop, rest = errors[core].mean(), np.delete(own, found[0]).mean()
    if start < reach or stop + reach > len(errors) or drop < 2 * rest:
        return window
    down = errors[start : start + reach].mean() - errors[start - reach : start].mean()
    up = errors[stop - reach : stop].mean() - errors[stop : stop + reach].mean()
    return core if min(down, up) > (drop - rest) / 2 else window


def _with_even_ends(errors: Floats, size: Floats, window: slice) -> slice:
    """Each end moves to where the shortfall passes halfway between its levels on the two sides."""
    length, ends = window.stop - window.start, []
    depth = errors[window].sum() / max(size[window].sum(), 1e-300)
    for outside, turn in (
        (np.arange(window.start - 1, max(window.start - 1 - length, -1), -1), -1),
        (np.arange(window.stop, min(window.stop + length, len(errors))), 1),
    ):
        level = errors[outside].sum() / max(size[outside].sum(), 1e-300)
        inside = np.arange(window.start, window.stop)[::turn][length // 2 :]
        path = np.concatenate([inside, outside])
        rises = np.cumsum(errors[path] - (depth + min(level, depth / 2)) / 2 * size[path])
        ends.append(int(path[rises.argmax()]))
    return slice(min(ends), max(ends) + 1)


def between_steps(prediction: Prediction, dip: Dip, series: Integers) -> Dip:
    """The stretch near `dip` at whose two ends the depth steps most. A drift beside a cheat moves
    the ends of a dip, but makes no step. `series` has the rows of its vehicle.
    """
    length, (start, stop) = len(dip.rows), series.searchsorted(dip.rows[[0, -1]])
    near = series[max(start - length, 0) : stop + length]
    start, stop = near.searchsorted(dip.rows[[0, -1]])
    reach, apart = _edge_rows(length), length // 3
    places = np.arange(reach, len(near) - reach)
    if len(places) <= apart:
        return dip
    totals = running_totals(prediction.errors[near]), running_totals(prediction.sizes[near])
    steps = _steps(*totals, places, reach)
    falls = np.where(places < stop - apart, steps, -np.inf)[:-apart]
    rises = np.where(places > start + apart, -steps, -np.inf)[apart:]
    end = int((np.maximum.accumulate(falls) + rises).argmax())
    return dip_over(prediction, near[places[falls[: end + 1].argmax()] : places[end + apart]])


def _edge_rows(length: int) -> int:
    return int(np.clip(_EDGE_SHARE * length, *_EDGE_ROWS))


def _steps(errors: Floats, sizes: Floats, places: Integers, reach: int) -> Floats:
    """The depth of the `reach` rows from each place on, less that of those before. From totals."""
    ends = places + reach * np.arange(-1, 2)[:, None]
    depths = np.diff(errors[ends], axis=0) / np.diff(sizes[ends], axis=0).clip(1e-300)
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
    return Dip(
        rows, float(prediction.errors[rows].sum() / max(prediction.sizes[rows].sum(), 1e-300))
    )


def restored(prediction: Prediction, rows: Integers) -> Floats | None:
    """The readings, shifted and stretched back to the mean and deviation that are predicted. None
    if too little of their movement is left.
    """
    readings, expected = prediction.readings[rows], prediction.values[rows]
    gain = readings.std() / np.sqrt(
        expected.var() + prediction.errors[prediction.clean].var() + 1e-300
    )
    return expected.mean() + (readings - readings.mean()) / min(gain, 1) if gain > 0.3 else None


def around(dip: Dip, series: Integers) -> tuple[Integers, Integers]:
    first, last = series.searchsorted(dip.rows[[0, -1]])
    return series[:first], series[last + 1 :]


def has_ended(dip: Dip, series: Integers) -> bool:
    """Whether the record shows what came before it and after it."""
    return min(map(len, around(dip, series))) > min(_ROWS_BEYOND, len(dip.rows) / 20)


class Scatter:
    """How far the clean rows stray from their prediction, over windows of a given length."""

    def __init__(self, prediction: Prediction) -> None:
        self._prediction = prediction
        self._errors = running_totals(prediction.errors[prediction.clean])
        self._sizes = running_totals(prediction.sizes[prediction.clean])

    def least_depth(self, length: int, abrupt: bool = True) -> float:
        """The depth from which a dip of this length is a finding."""
        if abrupt:
            return max(_BEYOND_THE_REST * self.furthest(length), WELL_BELOW)
        return max(_BEYOND_A_DRIFT * self.furthest(length), FAR_BELOW)

    def furthest(self, length: int) -> float:
        length = min(length, math.ceil(len(self._errors) / 6))
        depths = window_sums(self._errors, length) / window_sums(self._sizes, length).clip(1e-300)
        return float(np.quantile(np.abs(depths), 0.995))

    def is_exceeded_by(self, rows: Integers) -> bool:
        """In the reading's own unit too: near the base, a small drop is a great depth."""
        length = min(len(rows), math.ceil(len(self._errors) / 6))
        furthest = np.quantile(np.abs(window_sums(self._errors, length)), 0.995) / length
        return bool(self._prediction.errors[rows].mean() >= _BEYOND_IN_UNITS * furthest)

    def as_abrupt(self, dip: Dip, series: Integers) -> Dip | None:
        """`dip`, or a stretch near it that is as deep, if that is abrupt. A very deep one may be so
        in the reading's unit: far from the true zero, a lowering is more nearly an even drop.
        """
        sharp = self._as_abrupt(dip, series)
        if not sharp and dip.depth >= _VERY_DEEP:
            even = self._in_units
            sharp = even._as_abrupt(dip_over(even._prediction, dip.rows), series)
        return sharp and dip_over(self._prediction, sharp.rows)

    @cached_property
    def _in_units(self) -> "Scatter":
        return Scatter(replace(self._prediction, even=True))

    def _as_abrupt(self, dip: Dip, series: Integers) -> Dip | None:
        if self.is_abrupt(dip, series):
            return dip
        sharp = between_steps(self._prediction, dip, series)
        return sharp if sharp.depth > 0.8 * dip.depth and self.is_abrupt(sharp, series) else None

    def is_abrupt(self, dip: Dip, series: Integers) -> bool:
        """Whether the depth steps at both ends, as it hardly ever does between clean rows. A plant
        drifts, and a cheat is switched.
        """
        rows, (before, after) = dip.rows, around(dip, series)
        length, count = _edge_rows(len(rows)), len(self._errors)
        places = np.arange(length, count - length, count // 4000 + 1)
        if not (len(places) and has_ended(dip, series)):
            return False
        rare = np.quantile(np.abs(_steps(self._errors, self._sizes, places, length)), 0.98)
        sides = (rows[:length], before[-length:]), (rows[-length:], after[:length])
        steps = [
            dip_over(self._prediction, inside).depth - dip_over(self._prediction, outside).depth
            for inside, outside in sides
        ]
        beside = before[-len(rows) // 4 :], after[: len(rows) // 4]
        if max(dip_over(self._prediction, some).depth for some in beside) > 0.6 * dip.depth:
            return False
        return bool(min(steps) > max(rare, dip.depth / 2))


def is_within_scatter(prediction: Prediction, rows: Integers, over: Floats, abrupt: bool) -> bool:
    """Whether other stretches stray nearly as far as `rows` do, either way, where it counts: each
    row is weighted by its probability `over` of exceeding the limit.
    """
    others = np.setdiff1d(prediction.clean, rows, assume_unique=True)
    errors, sizes = over * prediction.errors, over * prediction.sizes
    totals, weights = running_totals(errors[others]), running_totals(sizes[others])
    # Windows hold as much weight as `rows`, unless too few of those would fit.
    weight = min(sizes[rows].sum(), weights[-1] / 6)
    if not weight > 0:
        return False
    firsts = np.linspace(0, weights[-1] - weight, 400)
    sums = np.interp(firsts + weight, weights, totals) - np.interp(firsts, weights, totals)
    depth = errors[rows].sum() / sizes[rows].sum()
    times = _BEYOND_THE_REST if abrupt else _BEYOND_A_DRIFT
    return bool(depth < times * np.quantile(np.abs(sums), 0.95) / weight)
