"""Finding stretches of rows, in time that grows only as the log does."""

from collections.abc import Iterator

import numpy as np

from cpssim.numerics.arrays import Flags, Floats, Integers

_MOST_WINDOWS = 12  # in one series
_MOST_SUMS = 4000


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
