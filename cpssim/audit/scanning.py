"""Rows in sequence: their order, runs, windows and sums, in time that grows linearly."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cpssim.errors import counted
from cpssim.numerics.arrays import Flags, Floats, Integers

_PAUSE = 20.0  # usual intervals between rows
_RESTART_SHARE = 0.02  # more backward steps than this mean disorder, not a clock that restarts
_MOST_WINDOWS = 12  # in one series
_MOST_SUMS = 4000


def sequence_of(
    sources: Integers, times: Floats | None, notes: list[str]
) -> tuple[Integers, Integers]:
    """The rows' order, and for each place in it the place at which its stretch starts.

    A stretch has one source (a vehicle in a file), and ends where time pauses or starts again.
    """
    order = np.argsort(sources, kind="stable")
    breaks = np.diff(sources[order]) != 0
    if times is not None and not np.isnan(times).all():
        # A row with no time stays behind the row that it follows.
        times = pd.Series(times).groupby(sources).ffill().bfill().ffill().to_numpy()
        backward = (np.diff(times[order]) < 0) & ~breaks
        if backward.mean() > _RESTART_SHARE:
            order = np.lexsort((times, sources))
            notes.append("The rows are not in order of time, and were put in order for the fit.")
        steps = np.diff(times[order])
        forward = steps[(steps > 0) & ~breaks]
        usual = np.quantile(forward, 0.75) if len(forward) else np.inf
        pauses = ((steps < 0) | (steps > _PAUSE * usual)) & ~breaks
        if pauses.any():
            notes.append(
                f"Time pauses or goes back in {counted(pauses.sum(), 'place')}. Lags do not reach "
                "across those."
            )
        breaks |= pauses
    firsts = np.where(np.append(True, breaks), np.arange(len(order)), 0)
    return order, np.maximum.accumulate(firsts)


def neighbour_sums(values: np.ndarray, starts: Integers, reach: int) -> Floats:
    """For each row, the sum over the `reach` rows on either side of it, within its stretch."""
    places = np.arange(len(values))
    ends = np.searchsorted(starts, starts, side="right")
    totals = running_totals(values)
    before = totals[places] - totals[np.maximum(places - reach, starts)]
    return before + totals[np.minimum(places + 1 + reach, ends)] - totals[places + 1]


def block_variance(terms: Floats) -> float:
    """The variance of Σ terms from the sums over long blocks, so that neighbours may be alike."""
    count = int(np.clip(np.sqrt(len(terms)) / 2, 2, 100))
    sums = np.bincount(np.arange(len(terms)) * count // len(terms), terms)
    return float(len(sums) * sums.var(ddof=1))


def runs_of(values: np.ndarray, breaks: Flags | bool = False) -> tuple[Integers, Integers]:
    """The first and the past-the-last place of each run of equal values. `breaks` has an entry
    between each two values.
    """
    firsts = np.flatnonzero(np.append(True, (values[1:] != values[:-1]) | breaks)[: len(values)])
    return firsts, np.append(firsts[1:], len(values))[: len(firsts)]


def mask_of(stretches: list[Integers], count: int) -> Flags:
    mask = np.zeros(count, bool)
    for rows in stretches:
        mask[rows] = True
    return mask


def by_unit(rows: Integers, units: Integers) -> list[Integers]:
    """`rows`, cut wherever their unit changes."""
    return np.split(rows, np.flatnonzero(np.diff(units[rows])) + 1) if len(rows) else []


def best_windows(scores: Floats, least: float = 0.0) -> Iterator[slice]:
    """The window of the greatest sum, then the best of what is left, while sums exceed `least`."""
    totals = running_totals(scores)

    def best(first: int, last: int) -> tuple[float, int, int, int, int]:
        part = totals[first : last + 1]
        rises = part - np.minimum.accumulate(part)
        stop = int(rises.argmax())
        start = stop - int(part[stop::-1].argmin())
        return rises[stop], first + start, first + stop, first, last

    waiting = [best(0, len(scores))]
    for _ in range(_MOST_WINDOWS):
        waiting.sort()
        total, start, stop, first, last = waiting.pop()
        if not total > least:
            return
        yield slice(start, stop)
        waiting += [best(first, start), best(stop, last)]


def window_sums(totals: Floats, length: int) -> Floats:
    """The sums over windows of `length` that overlap by three quarters, from running totals."""
    length = max(min(length, len(totals) - 1), 1)
    firsts = np.arange(0, len(totals) - length, max(length // 4, len(totals) // _MOST_SUMS, 1))
    return totals[firsts + length] - totals[firsts]


def running_totals(values: np.ndarray) -> Floats:
    return np.append(0.0, np.cumsum(values, dtype=float))


def thinned(rows: Integers, most: int) -> Integers:
    """At most `most` of `rows`, evenly spread."""
    return rows[:: max(math.ceil(len(rows) / most), 1)]


def usual_interval(present: Flags) -> float:
    """The median number of rows from one sample of a channel to the next."""
    steps = np.diff(np.flatnonzero(present))
    return float(np.median(steps)) if len(steps) else 1.0
