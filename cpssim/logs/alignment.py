"""Which sample of each signal belongs in which row, when each signal has its own times."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

NONE = -1
HELD_INTERVALS = 10.0
_NEAR = 0.25  # of the shorter of two signals' intervals
_RESTART_SHARE = 0.02  # more backward steps than this mean disorder, not a clock that restarts


@dataclass
class Track:
    """One signal's samples, in order of stretch and then of time."""

    places: np.ndarray
    """Each sample's place among the log's lines."""
    stretches: np.ndarray
    times: np.ndarray
    interval: float
    """The usual time between samples. Infinite if no stretch has two."""


def track_of(places: np.ndarray, stretches: np.ndarray, times: np.ndarray, tick: float) -> Track:
    """Samples that share a stamp are spread over the clock's `tick`, so that they pair in turn."""
    places = places[np.lexsort((times[places], stretches[places]))]
    stretches, times = stretches[places], times[places]
    within = np.diff(stretches) == 0
    stamp = np.cumsum(np.append(False, ~within | (np.diff(times) != 0)))
    sizes = np.bincount(stamp)
    rank = np.arange(len(stamp)) - (np.cumsum(sizes) - sizes)[stamp]
    times = times + tick * rank / sizes[stamp]
    steps = np.diff(times)[within]
    return Track(places, stretches, times, float(np.median(steps)) if len(steps) else np.inf)


def tick_of(times: np.ndarray) -> float:
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    return float(np.quantile(steps, 0.1)) if len(steps) else 1.0


def stretches_of(
    vehicles: np.ndarray, signals: np.ndarray, times: np.ndarray, tick: float
) -> np.ndarray:
    """A number for each vehicle and each run of its clock, which may start again with a trip."""
    series = vehicles * (signals.max() + 2) + signals + 1
    order = np.argsort(series, kind="stable")
    steps = np.where(np.diff(series[order]) == 0, np.diff(times[order]), np.nan)
    forward = steps[steps > 0]
    usual = np.median(forward) if len(forward) else tick
    falls = np.flatnonzero(steps < -HELD_INTERVALS * usual)
    if not len(falls) or (steps < 0).mean() > _RESTART_SHARE:
        return vehicles
    starts = np.zeros(len(times), np.int64)
    by_vehicle = np.argsort(vehicles, kind="stable")
    if np.count_nonzero(np.diff(series[by_vehicle])) < len(np.unique(series)):
        # One signal after another: each goes through all the trips.
        starts[order[falls + 1]] = 1
        trips = pd.Series(starts).groupby(series).cumsum().to_numpy()
    else:
        # The first signal to fall back starts the trip, and the rest follow it.
        latest: dict[int, int] = {}
        for place, before in sorted(zip(order[falls + 1], order[falls], strict=True)):
            if before >= latest.get(vehicles[place], 0):
                latest[vehicles[place]], starts[place] = place, 1
        trips = pd.Series(starts).groupby(vehicles).cumsum().to_numpy()
    return vehicles * (trips.max() + 1) + trips


def simultaneous(rows: Track, signal: Track) -> np.ndarray:
    """For each row, the sample of `signal` at nearly its time, or NONE. None is used twice."""
    shorter = min(rows.interval, signal.interval)
    reach = _NEAR * shorter if np.isfinite(shorter) else 0.0
    found = _search(rows, signal, "nearest", reach)
    mutual = _search(signal, rows, "nearest", reach)[found] == np.arange(len(found))
    return np.where(mutual, found, NONE)


def carried(rows: Track, signal: Track, bounded: bool) -> np.ndarray:
    """For each row, the sample at nearly its time, or else the last one before it, or NONE."""
    found = simultaneous(rows, signal)
    reach = HELD_INTERVALS * signal.interval if bounded else np.inf
    return np.where(found == NONE, _search(rows, signal, "backward", reach), found)


def _search(rows: Track, signal: Track, direction: str, reach: float) -> np.ndarray:
    # Complex numbers sort by their real part first, so one search serves all stretches.
    keys, wanted = signal.stretches + 1j * signal.times, rows.stretches + 1j * rows.times
    before = np.searchsorted(keys, wanted, side="right") - 1
    found, least = np.full(len(wanted), NONE), np.full(len(wanted), np.inf)
    for place in (before, before + 1) if direction == "nearest" else (before,):
        at = np.clip(place, 0, len(keys) - 1)
        gap = np.abs(signal.times[at] - rows.times)
        fits = (at == place) & (signal.stretches[at] == rows.stretches)
        fits &= (gap <= reach) & (gap < least)
        found[fits], least[fits] = at[fits], gap[fits]
    return found
