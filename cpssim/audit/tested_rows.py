"""The account of which rows were tested, and of how much could be hidden in the others."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import median_abs_deviation
from sklearn.linear_model import Ridge

from cpssim.audit.features import Lags, Signals, default_lags
from cpssim.audit.findings import LEAST_HIDDEN, Finding, group_of
from cpssim.audit.repeats import standstills
from cpssim.audit.scanning import by_unit, mask_of, runs_of, thinned, usual_interval
from cpssim.audit.table import Table
from cpssim.errors import counted
from cpssim.logs.notes import quoted
from cpssim.numerics.arrays import Flags, Floats, Integers

LEAST_RECORD = 50  # readings, in which a false stretch can show
_LONG_GAP = 10  # usual intervals between samples
_KEY_SHARE, _KEY_AGE = 0.25, 3  # of the prediction's variance; usual intervals
_CHANGING = 0.1  # the share of its samples in which a signal changes; a mode may stand still
# Beside a stuck signal, so many reports stray by these multiples of the usual error and its effect.
_LEAST_REPORTS, _BEYOND_THE_ERROR, _OF_ITS_EFFECT = 20, 1.75, 0.4
_LEAST_RATE = 0.05  # of exceedances, in rows whose signals say nothing
# The share of a vehicle's exceedances that may lie in one stretch without a test, or without any
# report at all. In all of them together it may be so many times that.
_UNTESTED, _UNREPORTED, _SCATTERED = 0.05, 0.1, 2.5
_GAPS_LISTED, _STRETCHES_LISTED = 200, 3
_RANGE_ROWS = 50_000
_PADDING, _BEYOND = 0.05, 0.2  # of a signal's range, and of a finding's rows
_COUNTER = 0.99  # the correlation with the row's number


class Untested(IntEnum):
    """Why a row was not tested. Its words are those of rows.csv."""

    BETWEEN_SAMPLES = 1
    MISSING = 2
    SENSOR_CODE = 3
    NO_SIGNALS = 4
    LOGGER_FROZEN = 5
    ROWS_COPIED = 6
    SHORT_RECORD = 7
    AT_REST = 8
    VALUE_HELD = 9
    VALUE_COPIED = 10
    UNFAMILIAR_STATE = 11

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


_UNSIGNALLED = (Untested.NO_SIGNALS, Untested.LOGGER_FROZEN, Untested.ROWS_COPIED)


class Coverage:
    """Why each row was not tested. Rows that lack a report or signals are marked at once, and each
    check marks those that it skips. `reports` are the readings or the flags, with NaN for none.
    """

    def __init__(self, table: Table, signals: Signals, reports: Floats) -> None:
        self.table, self.blank = table, np.isnan(reports)
        self.reasons = np.zeros(len(reports), np.int8)
        """0 for a row that is tested."""
        self.interval = usual_interval(~self.blank)
        firsts, stops = runs_of(self.blank, np.diff(series := table.series()) != 0)
        records = by_unit(np.arange(len(reports)), series)
        own = np.array([self._interval_of(rows) for rows in records])
        brief = np.repeat(
            stops - firsts <= _LONG_GAP * own[series[firsts] - series[0]], stops - firsts
        )
        self.mark(self.blank & brief, Untested.BETWEEN_SAMPLES)
        self.mark(self.blank, Untested.MISSING)
        self.mark(~table.has_signals(), Untested.NO_SIGNALS)
        self.mark(self._lacks_key_signals(signals, reports), Untested.NO_SIGNALS)

    @property
    def tested(self) -> Flags:
        return np.asarray(self.reasons == 0)

    def mark(self, rows: Flags | Integers, reason: Untested) -> None:
        """A row keeps the first reason that it was given."""
        self.reasons[rows] = np.where(self.reasons[rows], self.reasons[rows], reason)

    def _interval_of(self, record: Integers) -> float:
        """A vehicle may log more slowly than the rest of its fleet."""
        present = ~self.blank[record]
        return max(usual_interval(present) * (present.sum() >= LEAST_RECORD), self.interval)

    def _lacks_key_signals(self, signals: Signals, reports: Floats) -> Flags:
        """A filled gap stands in well for a minor signal, but not for one that drives the fit.
        Nor does a stuck sensor: the signal stands still, and the report moves on as if it did not.
        """
        stale, still = ~self.table.fresh(_KEY_AGE), [*_standing_signals(self.table)]
        live = self.tested & ~mask_of([some for _, some in still], len(reports))
        rows = thinned(
            np.flatnonzero(live if 4 * live.sum() > self.tested.sum() else self.tested), 5000
        )
        lacking = np.zeros(len(reports))
        if (stale.any() or still) and len(rows):
            lags = min(default_lags(signals.width), len(rows) // (20 * signals.width))
            lagged = Lags(signals, lags)
            features = lagged(rows).astype(float)
            weights = Ridge(0.05 * len(rows)).fit(features, reports[rows]).coef_
            terms = features * weights
            variances = terms.reshape(len(rows), -1, signals.width).sum(axis=1).var(axis=0)
            usual = _deviation(reports[rows] - features @ weights)
            for index, some in still:
                own = thinned(some[~self.blank[some]], 500)
                least = max(_BEYOND_THE_ERROR * usual, _OF_ITS_EFFECT * variances[index] ** 0.5)
                if len(own) >= _LEAST_REPORTS and _deviation(reports[own]) > least:
                    # A line is fitted anew, since a plant's gain varies with its state.
                    line = np.vander(lagged(own) @ weights, 2)
                    fitted = line @ np.linalg.lstsq(line, reports[own], rcond=None)[0]
                    stale[some[0] : some[-1] + 1, index] |= (
                        _deviation(reports[own] - fitted) > least
                    )
            for column, variance in zip(stale.T, variances, strict=True):
                lacking += column * variance / max(variances.sum(), 1e-300)
        return lacking > _KEY_SHARE

    def missing_where_high(self, high: Floats, noun: str) -> Iterator[Finding]:
        """Brief gaps are harmless if they fall anywhere. If they fall where exceedances are likely,
        Σ(h − h̄)/(1 − h̄) over them is the number of those that were dropped, where h is `high`.
        """
        sampled = np.isin(self.reasons, (0, Untested.BETWEEN_SAMPLES)) & ~self.table.trusted
        own = np.flatnonzero(sampled & self.table.has_signals())
        series = self.table.series()
        # Each vehicle has its own h̄, since one may both emit more and log more slowly.
        rates = np.bincount(series[own], high[own]) / np.bincount(series[own]).clip(1)
        own = own[rates[series[own]] < 1]
        for rows in (*by_unit(own, series), own):
            blank = self.reasons[rows] == Untested.BETWEEN_SAMPLES
            if not blank.any():
                continue
            rate = rates[series[rows]]
            excess = (high[rows] - rate) / (1 - rate)
            dropped, error = excess[blank].sum(), np.sqrt(blank.var() * (excess @ excess))
            if dropped - 4 * error >= max(LEAST_HIDDEN, _UNTESTED * high[rows] @ ~blank):
                some = rows[blank & (excess > 0)]
                self.reasons[some] = Untested.MISSING
                detail = f"no {noun} in {counted(len(some), 'row')}, where exceedances are expected"
                yield Finding("shortfall", some, float(dropped), False, detail, is_stretch=False)

    def summary(self, over: Floats, high: Floats, reported: Floats, found: Flags) -> dict[str, Any]:
        """The manifest's `coverage`. Rows that are `found` lie in a finding, so they count as no
        gap that could hide exceedances.
        """
        table = self.table.audited()
        reasons, series = self.reasons[: len(over)], table.series()
        tested = reasons == 0
        unreported = np.isin(reasons, (Untested.MISSING, Untested.SENSOR_CODE))
        usual = max(over[tested].mean() if tested.any() else 0.0, _LEAST_RATE)
        unknown = np.isin(reasons, (*_UNSIGNALLED, Untested.SHORT_RECORD))
        unknown |= np.bincount(series, tested)[series] == 0
        expected = np.where(unknown, np.maximum(over, usual), over)
        expected[unreported] = np.maximum(expected, high)[unreported] / self.interval
        expected[reasons == Untested.BETWEEN_SAMPLES] = 0.0
        at_stake = expected * (reported != 1) * ~found
        at_stake[(reasons == Untested.AT_REST) & ~unknown] = 0.0
        totals, gaps = np.bincount(series, expected), []
        sampled, stretch_of = reasons != Untested.BETWEEN_SAMPLES, np.zeros(len(over), int)
        stretch_of[sampled] = np.cumsum(np.diff(reasons[sampled], prepend=0) != 0)
        for reason in map(Untested, np.unique(reasons[~tested])):
            share = _UNREPORTED if reason <= Untested.SENSOR_CODE else _UNTESTED
            own = np.flatnonzero(reasons == reason)
            common = at_stake[own].sum() >= max(LEAST_HIDDEN, _SCATTERED * share * totals.sum())
            for rows in by_unit(own, series):
                numbers = stretch_of[rows] - stretch_of[rows[0]]
                stakes = np.bincount(numbers, at_stake[rows])
                needed = share * totals[series[rows[0]]]
                matters = common or (
                    stakes.sum() >= LEAST_HIDDEN
                    and max(stakes.max(), stakes.sum() / _SCATTERED) >= needed
                )
                gaps.append((bool(matters), float(stakes.sum()), len(rows), reason, rows, numbers))
        gaps.sort(key=lambda gap: gap[:3], reverse=True)
        counts = np.bincount(reasons)
        return {
            "tested_rows": int(tested.sum()),
            "tested_share": round(float(tested.mean()), 4),
            "against": "trusted logs" if self.table.trusted.any() else "signals",
            "untested": {Untested(i).words: int(n) for i, n in enumerate(counts) if i and n},
            "gaps": [_gap(table, *gap) for gap in gaps[:_GAPS_LISTED]],
        }


def _standing_signals(table: Table) -> Iterator[tuple[int, Integers]]:
    for index, column in enumerate(table.values.T):
        steps = np.diff(column[~np.isnan(column)])
        if np.count_nonzero(steps) > _CHANGING * len(steps):
            yield from ((index, rows) for rows in standstills(table, column))


def _deviation(values: Floats) -> float:
    return float(median_abs_deviation(values, scale="normal"))


def high_rows(over: Floats, scores: Floats) -> Floats:
    """`over`, but 1 for the tenth of the rows that the signals put highest: a model never learns
    of exceedances that were all left blank.
    """
    return np.maximum(over, scores > np.quantile(scores, 0.9))


def _gap(
    table: Table,
    matters: bool,
    at_stake: float,
    count: int,
    reason: Untested,
    rows: Integers,
    stretches: Integers,
) -> dict[str, Any]:
    """One vehicle's rows that were not tested for one reason, with their longest stretches."""
    firsts, stops = runs_of(stretches)
    longest = np.argsort(firsts - stops, kind="stable")[:_STRETCHES_LISTED]
    places = [table.places[rows[firsts[one] : stops[one]]] + 1 for one in longest]
    return {
        "reason": reason.words,
        "group": group_of(table, rows[firsts[longest[0]] : stops[longest[0]]]),
        "rows": count,
        "could_hide": round(at_stake),
        "matters": matters,
        "stretches": len(firsts),
        "longest": [[int(one.min()), int(one.max())] for one in places],
    }


class TrainingRange:
    """The range of each signal in the rows that a model learnt from. It cannot judge others."""

    def __init__(self, table: Table, learnt: Integers) -> None:
        self._table, sample = table, learnt[:: len(learnt) // _RANGE_ROWS + 1]
        values = pd.DataFrame(table.values[sample])
        low, high = values.quantile([0.001, 0.999]).to_numpy()
        with np.errstate(all="ignore"):
            counts = values.corrwith(pd.Series(sample)).abs().to_numpy() > _COUNTER
        padding = np.where(counts, np.inf, _PADDING * (high - low))
        self._low, self._high = low - padding, high + padding

    def caveat(self, rows: Integers) -> str:
        """Words that name a signal which is beyond its learnt range in `rows`; empty for none."""
        values = self._table.values[rows[:: len(rows) // _RANGE_ROWS + 1]]
        shares = ((values < self._low) | (values > self._high)).mean(axis=0)
        name = quoted(self._table.names[int(shares.argmax())])
        return f", but {name} is in a state not seen elsewhere" if shares.max() > _BEYOND else ""
