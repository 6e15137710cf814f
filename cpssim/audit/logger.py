"""A logger that freezes whole, or repeats whole rows.

The signals then agree with the report, however false both are, so such rows cannot be tested.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from cpssim.audit import repeats
from cpssim.audit.features import Signals
from cpssim.audit.findings import Finding
from cpssim.audit.scanning import runs_of, thinned
from cpssim.audit.tested_rows import Coverage, Untested
from cpssim.numerics.arrays import Flags, Floats, Integers

_FOOT = 0.02  # the share of a signal's range, by rank, that it lies within at rest
_AGREEING, _IN_STEP = 0.995, 0.9999  # of the reports in two stretches; their changes' correlation
_LONG_SHARE = 0.05  # of the log: such a standstill is a lead even if it hides nothing
_FILLED = 0.75  # of the signals; the others may come from another source
_LEAST_FLAGS = 96  # fewer agree by chance
_BY_CHANCE, _LEAST_LEAP = 0.1, 3  # the share of rows that recur elsewhere; levels of the reading
_FLAT, _FLAT_ROWS, _IDLE = 0.03, 15, 0.1  # of the usual roughness; its window; a share of readings


def logger_faults(
    coverage: Coverage, signals: Signals, reports: Floats, over: Floats, held: Sequence[Integers]
) -> list[Finding]:
    """The leads, whose rows are marked as untested. `over` says which `reports` are over the
    limit, and `held` are the stretches in which the reading stands still.
    """
    table = coverage.table
    values = signals.values[:, ~table.counters]
    open_rows = coverage.tested & ~table.trusted
    if not values.shape[1] or not open_rows.any():
        return []
    hashes = pd.util.hash_pandas_object(pd.DataFrame(values, copy=False), index=False)
    states = np.where(open_rows, hashes.to_numpy() >> 11, np.nan)  # as many bits as a float holds
    found = [*_frozen(coverage, values, states, reports, held)]
    found += _flat(coverage, values, reports)
    for copy in repeats.copies(table, np.where(coverage.tested, states, np.nan)):
        if _are_copied(reports[copy.later], reports[copy.earlier]):
            coverage.mark(copy.rows, Untested.ROWS_COPIED)
            origin = repeats.origin_of(table, copy.earlier)
            found.append(("replayed", copy.rows, f"whole rows repeat {origin}"))
    found += _recurring(coverage, states, reports)
    rate = over[coverage.tested if coverage.tested.any() else open_rows].mean()
    long, leads = max(_LONG_SHARE * open_rows.sum(), 2 * repeats.LEAST_ROWS), []
    for kind, rows, detail in found:
        hidden, is_false = rate * (1 - over[rows]).sum(), kind == "replayed" or len(rows) >= long
        leads.append(Finding(kind, rows, hidden, False, detail, is_false=is_false))
    return leads


def _are_copied(later: Floats, earlier: Floats) -> bool:
    """Whether the reports repeat, noise and all, though perhaps on another scale."""
    if min(len(np.unique(one)) for one in (later, earlier)) <= 2:
        return len(later) >= _LEAST_FLAGS and bool(np.mean(later == earlier) >= _AGREEING)
    changes = pd.Series(later).diff(), pd.Series(earlier).diff()
    in_step = all(one.std() for one in changes) and changes[0].corr(changes[1]) >= _IN_STEP
    return bool(in_step or np.mean(later == earlier) >= _AGREEING)


def _recurring(
    coverage: Coverage, states: Floats, reports: Floats
) -> Iterator[tuple[str, Integers, str]]:
    """Stretches in which every row has occurred before, in whatever order: a short loop, or rows
    that are played backwards or shuffled. A coarse or a quiet log repeats its rows by chance.
    """
    rows = np.flatnonzero(coverage.tested & ~coverage.table.trusted)
    levels = np.unique(reports[rows], return_inverse=True)[1]
    firsts, stops = runs_of(states[rows], np.diff(levels) != 0)  # a held row counts once
    again = pd.DataFrame({0: states[rows], 1: levels}).iloc[firsts].duplicated().to_numpy()
    starts, ends = runs_of(again, np.diff(coverage.table.series()[rows[firsts]]) != 0)
    long = again[starts] & (ends - starts >= repeats.LEAST_ROWS)
    if not long.any() or again[~np.repeat(long, ends - starts)].mean() > _BY_CHANCE:
        return
    for start, end in zip(starts[long], ends[long], strict=True):
        if np.median(np.abs(np.diff(levels[firsts[start:end]]))) > _LEAST_LEAP:
            coverage.mark(some := rows[firsts[start] : stops[end - 1]], Untested.ROWS_COPIED)
            yield "replayed", some, "every row repeats an earlier one, in a loop or another order"


def _flat(
    coverage: Coverage, values: np.ndarray, reports: Floats
) -> Iterator[tuple[str, Integers, str]]:
    """Stretches in which the reading and most signals lose their noise, without quite standing
    still: a stopped logger with jitter, or a gap that was filled by interpolation.
    """
    rows = np.flatnonzero(coverage.tested & ~coverage.table.trusted)
    if len(rows) < repeats.LEAST_ROWS or len(np.unique(reports[rows])) <= 2:
        return

    def is_flat(column: np.ndarray) -> Flags:
        bends = np.abs(np.diff(column[rows], 2, prepend=column[rows[0]], append=column[rows[-1]]))
        roughness = uniform_filter1d(bends.astype(float), _FLAT_ROWS)
        return np.asarray(roughness < _FLAT * np.median(roughness) - 1e-12)

    if not (flat := is_flat(reports)).any():
        return
    flat &= 2 * sum(map(is_flat, values.T)) > values.shape[1]
    idle = np.quantile(reports[rows[~flat]], _IDLE)
    for first, stop in zip(*runs_of(flat), strict=True):
        some = rows[max(first - _FLAT_ROWS // 2, 0) : stop + _FLAT_ROWS // 2]
        if flat[first] and len(some) >= repeats.LEAST_ROWS and np.median(reports[some]) > idle:
            coverage.mark(some, Untested.LOGGER_FROZEN)
            yield "frozen", some, "the reading and the signals lose their noise, as if filled in"


def _frozen(
    coverage: Coverage,
    values: np.ndarray,
    states: Floats,
    reports: Floats,
    held: Sequence[Integers],
) -> Iterator[tuple[str, Integers, str]]:
    table = coverage.table
    # Slow signals stand still anyway, and one from another source may go on moving.
    changes = (values[1:] != values[:-1]).mean(axis=0)
    still = [
        rows for rows in held if changes @ (np.ptp(values[rows], axis=0) == 0) >= changes.sum() / 2
    ]
    still += repeats.standstills(table, states, least_rows=0)
    working = coverage.tested
    for rows in still:
        working[rows] = False
    sample = thinned(np.flatnonzero(working if working.any() else coverage.tested), 50_000)
    foot, usual = np.quantile(values[sample], [_FOOT, 0.5], axis=0)
    floor = np.quantile(reports[sample], _FOOT)
    # States, such as the marks of a sensor's code, say nothing either way.
    measured = np.array([len(np.unique(one)) > 2 for one in values[sample].T])
    steps = np.abs(values[sample] - values[sample - 1])[working[sample - 1] & (sample > 0)]

    def is_filler(rows: Integers) -> bool:
        """Whether one value, such as 0, stands in every column. At rest, some signal is still
        measured: a temperature takes time to fall, and does not fall to exactly zero.
        """
        written = table.values[rows[len(rows) // 2], ~table.counters]
        same = (np.isnan(written) | (written == reports[rows[0]]))[measured]
        leaps = np.abs(values[rows[0]] - values[max(rows[0] - 1, 0)]) > 2 * steps.max(0, initial=0)
        return bool(same.all() or (same.mean() >= _FILLED and (same & leaps[measured]).any()))

    for stretch in still:
        if not len(rows := stretch[coverage.reasons[stretch] == 0]):
            continue
        low = (values[rows[0]] <= foot) & (foot < usual)
        if np.ptp(reports[rows]) > 0:
            if len(rows) >= repeats.LEAST_ROWS:
                coverage.mark(rows, Untested.NO_SIGNALS)
        elif reports[rows[0]] <= floor and low.mean() >= 0.25 and not is_filler(rows):
            coverage.mark(rows, Untested.AT_REST)
        else:
            coverage.mark(rows, Untested.LOGGER_FROZEN)
            yield "frozen", rows, "the signals stand still too, as if the logger had stopped"
