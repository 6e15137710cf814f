"""Signals that were computed from the reading, such as a mass flow or an oxygen-corrected value.

One of them falls with a falsified reading, and so makes it look right. It gives itself away by
carrying the reading's own noise.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import correlate

from cpssim.audit.features import Lags
from cpssim.audit.findings import Finding
from cpssim.audit.leakage import is_flag, leaking
from cpssim.audit.learning import batches
from cpssim.audit.readings import low
from cpssim.audit.readings.prediction import MOST_ROWS, RIDGE_PENALTY, Prediction, resolution_of
from cpssim.audit.scanning import mask_of, runs_of, thinned
from cpssim.audit.table import Table
from cpssim.logs.layout import is_unit
from cpssim.logs.notes import listed
from cpssim.numerics.arrays import Flags, Floats, Integers

_MOST_ROWS, _BLOCKS, _LEAST_ROWS, _LEAST_LEVELS = 3200, 4, 50, 10
_PARTNERS, _TRIED = 3, 6  # other signals in one formula, and those among which they are sought
_DEGREE, _LAGS_TRIED = 4, 6
_TRIMMED = 0.05  # of the rows, such as those after a restart, that a formula need not fit
_DUPLICATE = 0.999  # a correlation
# Of a signal's variance that its partners leave unexplained, the share that the reading leaves.
_EXACT, _NEARLY_EXACT, _LOOSE = 1e-4, 0.003, 0.03
_PROPORTIONAL = 0.1  # how far from 1 the exponent may be
_SKILL_WITHOUT, _SPAN = 0.6, 5  # of the reading's variance; rows
_UPSTREAM = {"in", "inlet", "upstream", "pre", "before", "raw", "engine"}  # another sensor's words
_ABLATED = 4  # signals, which are left out singly and in pairs
_MOST_ALIKE = 6  # and so many of those that are most like the reading, together
_CHANGING = 0.1  # the share of rows in which a signal changes; a mode is a cause of its own
_LEAST_SKILL = 0.7


def derived_signals(table: Table, name: str, limit: float) -> list[str]:
    """The signals that seem computed from the reading, whose column is called `name`."""
    assert table.readings is not None
    found = leaking(replace(table, target=table.readings), table.readings > limit, is_flag)
    rows = np.flatnonzero(~np.isnan(table.readings))
    if len(rows) > _MOST_ROWS:
        parts = np.array_split(rows, _BLOCKS)
        rows = np.concatenate([part[: _MOST_ROWS // _BLOCKS] for part in parts])
    search = _Search(table.readings[rows], pd.DataFrame(table.values[rows], columns=table.names))
    # The surest first, since one such signal makes the reading's true causes look computed too.
    while best := (
        search.most_proportional(name, named_only=True)
        or search.most_exact(name)
        or search.most_proportional(name)
    ):
        found.append(best)
        del search.signals[best]
    return [own for own in table.names if own in found]


class _Search:
    def __init__(self, readings: Floats, values: pd.DataFrame) -> None:
        values = values.loc[:, values.nunique() >= _LEAST_LEVELS]
        self.signals = {str(name): column.to_numpy() for name, column in values.items()}
        self._readings, self._duplicates = readings, values.corr().abs() > _DUPLICATE
        changes = np.diff(np.column_stack([*self.signals.values(), readings]), axis=0)
        self._correlations = pd.DataFrame(changes, columns=[*self.signals, None]).corr().fillna(0.0)
        self._inexact: set[str] = set()
        self._powers = {name: _powers(one) for name, one in self.signals.items()}
        self._factors = {
            name: np.column_stack(
                [self._powers[name][:, :-1], np.nan_to_num(_logarithm(one)) * (np.nanmin(one) > 0)]
            )
            for name, one in self.signals.items()
        }

    def _partners(self, name: str) -> list[str]:
        """The signals whose changes weigh most beside the reading's, in a ridge regression. The
        same signal in other units is none: it would explain it without the reading.
        """
        duplicates = self._duplicates[name]
        others = [other for other in self.signals if other != name and not duplicates[other]]
        places = [*self._correlations.index.get_indexer(pd.Index(others)), -1]
        among = self._correlations.to_numpy()[np.ix_(places, places)] + 0.01 * np.eye(len(places))
        weights = np.linalg.lstsq(among, self._correlations[name].to_numpy()[places], rcond=None)[0]
        return [others[at] for at in np.argsort(-np.abs(weights[:-1]))[:_TRIED]]

    def most_exact(self, reading: str) -> str | None:
        """The signal that an exact formula gives. A formula can be solved for any of its terms, so
        this is the one that is named after the reading, or else that follows it best.
        """
        correlations = {}
        for name, signal in self.signals.items():
            if name not in self._inexact and (
                _is_monotone_in(signal, self._readings) or self._fits(name)
            ):
                correlations[name] = abs(_correlation(np.diff(signal), np.diff(self._readings)))
                correlations[name] += _is_named_after(name, reading)
            else:
                self._inexact.add(name)
        return max(correlations, key=correlations.__getitem__, default=None)

    def _fits(self, name: str) -> bool:
        """Whether signal = Σ (g(x) + reading·h(x)) over a few partners x, to within its rounding,
        with polynomials g and h. The reading may be shifted in time, or averaged.
        """
        signal, y = self.signals[name], _standard(self._readings)
        if len(y) < _LEAST_ROWS:
            return False
        by_lag = np.abs(correlate(np.nan_to_num(np.diff(signal, 2)), np.diff(y)[1:], method="fft"))
        lags = [
            lag for lag in np.argsort(-by_lag)[:_LAGS_TRIED] - len(y) + 3 if abs(lag) < len(y) / 8
        ]
        lags = [*dict.fromkeys([0, 1, *lags])]
        own = np.column_stack([_shifted(y, lag) for lag in lags])
        powers = [self._powers[other] for other in self._partners(name)]
        weights = _solved(signal, [own, *powers], ~np.isnan(signal)).weights
        for lag in {0, lags[np.abs(weights[: len(lags)]).argmax()]}:
            factor = _shifted(y, lag)[:, None]
            blocks = [np.hstack([one, one * factor]) for one in powers]
            fit = _fitted(signal, own, _shifted(_standard(signal), 1)[:, None], blocks)
            rounding = (resolution_of(signal) ** 2 + (fit.slope * resolution_of(y)) ** 2) / 12
            if fit.left <= min(_LOOSE * fit.without, _EXACT * fit.without + 2 * rounding):
                return True
        return False

    def most_proportional(self, reading: str, named_only: bool = False) -> str | None:
        distances = {
            name: self._from_proportional(name, named)
            for name in self.signals
            if (named := _is_named_after(name, reading)) or not named_only
        }
        near = (name for name, distance in distances.items() if distance < 1)
        return min(near, key=distances.__getitem__, default=None)

    def _from_proportional(self, name: str, named: bool) -> float:
        """|b − 1| over its tolerance, in Δlog signal = b·Δlog reading + Σ Δg(x) + e, where e may be
        a factor that was not logged. A cause of the emission may have b = 1 too. So e must be tiny,
        or the signal be named after the reading, or the others predict the reading well without it.
        """
        target, reading = _logarithm(self.signals[name]), _logarithm(self._readings)
        blocks = [self._factors[other] for other in self._partners(name)]
        own, changes = np.diff(reading)[:, None], [np.diff(one, axis=0) for one in blocks]
        fit = _fitted(np.diff(target), own, own[:, :0], changes)
        if not fit.error < _PROPORTIONAL:
            return np.inf
        tolerance = (3 if named else 0.3) * _PROPORTIONAL + 2 * fit.error
        distance = abs(fit.slope - 1) / (tolerance if named else min(tolerance, _PROPORTIONAL))
        if distance >= 1 or named or fit.left <= _NEARLY_EXACT * fit.without:
            return distance
        # A cause lacks the reading's noise, so its slope depends on the span of the changes.
        slow, own, *changes = (np.diff(one[::_SPAN], axis=0) for one in (target, reading, *blocks))
        fit = _fitted(slow, own[:, None], own[:, None][:, :0], changes)
        if abs(fit.slope - 1) > 0.3 * _PROPORTIONAL + 3 * fit.error:
            return np.inf
        ones = np.ones((len(target), 1))
        others, alone = (_fitted(reading, ones, ones[:, :0], some) for some in (blocks, []))
        return distance if others.left <= (1 - _SKILL_WITHOUT) * alone.left else np.inf


def _is_named_after(signal: str, reading: str) -> bool:
    own, words = (
        re.findall(r"[^\W_]+", name.casefold()) for name in (signal, re.split(r"[(\[]", reading)[0])
    )
    wanted = {*words[:1], *(word for word in words[1:] if not is_unit(word))}
    return bool(wanted) and wanted <= set(own) and not _UPSTREAM & (set(own) - wanted)


def _is_monotone_in(signal: Floats, readings: Floats) -> bool:
    """Whether it rises and falls with the reading alone, as in other units. A signal that is held
    or seldom logged may do so with the reading's mean since its last value, or until its next.
    """
    pairs = [(signal, readings)]
    filled = pd.Series(signal).ffill().to_numpy()
    firsts, stops = runs_of(filled)
    if 2 * len(firsts) < len(signal):
        means, later = (
            np.add.reduceat(one, firsts) / (stops - firsts)
            for one in (readings, np.roll(readings, -1))
        )
        values = filled[firsts]
        pairs += [(values, means), (values[1:], means[:-1]), (values[1:], later[:-1])]
    ranks = [pd.DataFrame(np.column_stack(pair)).dropna().rank().to_numpy().T for pair in pairs]
    return any(abs(_correlation(*pair)) > _DUPLICATE for pair in (*pairs, *ranks))


def _correlation(one: Floats, other: Floats) -> float:
    known = ~np.isnan(one + other)
    if known.sum() < _LEAST_ROWS or not one[known].std() * other[known].std():
        return 0.0
    return float(np.corrcoef(one[known], other[known])[0, 1])


def _standard(values: Floats) -> Floats:
    return (values - np.nanmean(values)) / (np.nanstd(values) or 1)


def _powers(values: Floats) -> Floats:
    return np.vander(_standard(values), _DEGREE + 1, increasing=True)[:, 1:]


def _shifted(values: Floats, lag: int) -> Floats:
    return pd.Series(values).shift(lag).to_numpy()


def _logarithm(values: Floats) -> Floats:
    """NaN near zero, where rounding swamps it."""
    return np.log(np.where(values > max(np.nanquantile(values, 0.9) / 20, 0), values, np.nan))


class _Fit(NamedTuple):
    left: float = np.inf
    """The mean squared error."""
    without: float = 0.0
    """The same, if the terms that hold the reading are left out."""
    slope: float = 0.0
    """On the reading."""
    error: float = np.inf


class _Solution(NamedTuple):
    left: float
    errors: Floats
    """0 in the rows that were not used."""
    weights: Floats
    error: float = np.inf


def _solved(target: Floats, terms: list[Floats], rows: Flags) -> _Solution:
    """Least squares over those of `rows` that have no gap. `error` is that of the first weight."""
    design = np.column_stack([*terms, np.ones(len(target))])
    rows, errors = rows & ~np.isnan(design.sum(axis=1)), np.zeros(len(target))
    design, values = design[rows], target[rows]
    if len(values) < max(_LEAST_ROWS, 2 * design.shape[1]):
        return _Solution(np.inf, errors, np.zeros(1))
    inverse = np.linalg.pinv(design.T @ design, 1e-13, hermitian=True)
    weights = inverse @ (design.T @ values)
    errors[rows] = values - design @ weights
    left = float(errors @ errors) / (len(values) - design.shape[1])
    return _Solution(left, errors, weights, float(np.sqrt(abs(left * inverse[0, 0]))))


def _fitted(target: Floats, own: Floats, fixed: Floats, blocks: list[Floats]) -> _Fit:
    """Trimmed least squares on the reading's `own` terms, the `fixed` ones, and the few `blocks`
    that help most. The first `_DEGREE` terms of a block do not hold the reading.
    """
    rows = ~np.isnan(np.column_stack([target, own, fixed]).sum(axis=1))
    blocks = [one for one in blocks if 2 * np.isnan(one[rows, 0]).sum() < rows.sum()]
    chosen: list[Floats] = []
    best = _solved(target, [own, fixed], rows)
    for _ in range(min(_PARTNERS, len(blocks))):
        trials = [_solved(target, [own, fixed, *chosen, one], rows) for one in blocks]
        at = int(np.argmin([one.left for one in trials]))
        if not trials[at].left < 0.95 * best.left:
            break
        chosen.append(blocks.pop(at))
        best = trials[at]
    if not np.isfinite(best.left):
        return _Fit()
    rows &= np.abs(best.errors) <= np.quantile(np.abs(best.errors[rows]), 1 - _TRIMMED)
    best = _solved(target, [own, fixed, *chosen], rows)
    without = _solved(target, [fixed, *(one[:, :_DEGREE] for one in chosen)], rows).left
    if not np.isfinite(best.left + without) or not without:
        return _Fit()
    return _Fit(best.left, without, float(best.weights[0]), best.error)


def masked_dips(
    table: Table, features: Lags, readings: Floats, rows: Integers, limit: float
) -> Iterator[Finding]:
    """Dips among `rows` that show only without a few signals, which may have been computed
    from the reading by no formula that is known. They are leads: a cause that steps looks the same.
    """
    series = table.series()
    for left_out, values in _ablated(features, readings, rows):
        prediction = Prediction(readings, values, values, rows)
        dips = low.dips(prediction, rows, series)
        clean = rows[~mask_of([dip.rows for dip in dips], len(readings))[rows]]
        if not dips or 2 * len(clean) < len(rows):
            continue
        # The fit has learnt part of the dips.
        line = np.vander(values, 2)
        values = line @ np.linalg.lstsq(line[clean], readings[clean], rcond=None)[0]
        prediction = replace(prediction, values=values, clean=clean)
        if prediction.skill < _LEAST_SKILL:
            continue
        scatter, over, found = low.Scatter(prediction), prediction.probability_above(limit), []
        names, own = listed([table.names[index] for index in left_out]), series[rows]
        detail = f"the reading is low by all signals but {names} (--ignore any computed from it)"
        for dip in low.dips(prediction, rows, series):
            record = rows[slice(*own.searchsorted(series[dip.rows[0]] + np.arange(2)))]
            sharp = scatter.as_abrupt(dip, record)
            # Several sets are tried, and a true cause wanders, so the bar is that of a drift.
            if sharp and sharp.depth >= scatter.least_depth(len(sharp.rows), abrupt=False):
                hidden = float(over[sharp.rows] @ (readings[sharp.rows] <= limit))
                found.append(Finding("low", sharp.rows, hidden, False, detail))
        if found:
            yield from found
            return


def _ablated(
    features: Lags, readings: Floats, rows: Integers
) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Each set of signals that is left out, and the ridge regression on the others."""
    sample, count = thinned(rows, MOST_ROWS), features.signals.width
    design, mean = features(sample).astype(float), readings[sample].mean()
    design -= (centre := design.mean(axis=0))
    gram = design.T @ design / len(sample) + RIDGE_PENALTY * np.eye(features.width)
    moments = design.T @ (readings[sample] - mean) / len(sample)
    owners = np.arange(features.width) % count
    terms = design * np.linalg.solve(gram, moments)
    contributions = terms.reshape(len(sample), -1, count).sum(axis=1).var(axis=0)
    contributions *= (np.diff(features.signals(sample), axis=0) != 0).mean(axis=0) > _CHANGING
    tried = [int(index) for index in np.argsort(-contributions)[:_ABLATED] if contributions[index]]
    sets = [some for size in (1, 2) if size < count for some in combinations(tried, size)]
    likeness = np.abs(moments).reshape(-1, count).max(axis=0)
    alike = [int(index) for index in np.argsort(-likeness) if contributions[index]][:_MOST_ALIKE]
    sets += [tuple(alike[:size]) for size in range(3, min(len(alike) + 1, count))]
    weights = np.zeros((len(sets), features.width))
    for own, left_out in zip(weights, sets, strict=True):
        kept = ~np.isin(owners, left_out)
        own[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], moments[kept])
    values = np.hstack([weights @ features(some).T for some in batches(np.arange(len(readings)))])
    values += mean - (weights @ centre)[:, None]
    yield from zip(sets, values.clip(*np.quantile(readings[sample], [0.002, 0.998])), strict=True)
