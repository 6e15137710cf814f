"""Which rows follow which: the order in time, and the stretches that nothing looks across."""

import numpy as np
import pandas as pd

from cpssim.errors import counted
from cpssim.numerics.arrays import Floats, Integers

_PAUSE = 20.0  # usual intervals between rows
_RESTART_SHARE = 0.02  # more backward steps than this mean disorder, not a clock that restarts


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
    totals = np.append(0.0, np.cumsum(values, dtype=float))
    before = totals[places] - totals[np.maximum(places - reach, starts)]
    return before + totals[np.minimum(places + 1 + reach, ends)] - totals[places + 1]


def block_variance(terms: Floats) -> float:
    """The variance of Σ terms from the sums over long blocks, so that neighbours may be alike."""
    count = int(np.clip(np.sqrt(len(terms)) / 2, 2, 100))
    sums = np.bincount(np.arange(len(terms)) * count // len(terms), terms)
    return float(len(sums) * sums.var(ddof=1))
