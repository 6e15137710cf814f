"""Cheats that are no single frozen, copied or low stretch, so that the model learns part of them.

Each check here gives only leads.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from cpssim.audit.features import Signals
from cpssim.audit.findings import Finding
from cpssim.audit.flags import can_learn_from
from cpssim.audit.plateau import NEEDED, Plateau, covariates_of
from cpssim.audit.readings.low import WELL_BELOW
from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.scanning import best_windows, block_variance, by_unit, thinned
from cpssim.audit.table import Table
from cpssim.logs.notes import quoted
from cpssim.numerics.arrays import Flags, Floats, Integers

_MOST_ROWS = 200_000
_BAND, _CLIFF, _LEAST_BELOW = 0.25, 0.1, 30  # deviations; a share; readings
_BANDWIDTHS, _LEAST_STEPS = np.array([0.3, 0.6]), 10  # deviations; of the resolution, in one
_LEAST_FALL, _STANDARD_ERRORS = 0.4, 2.75  # of the density under the limit
_SPARED = 1 / 3  # the depth of the compliant rows, over that of the exceedances
_USELESS, _OTHERWISE = 0.7, 8.0  # of the readings' variance; times the others' squared error
_LEAST_ROWS, _LEAST_SHARE, _ROWS_ENOUGH = 60, 0.05, 1000
_MOST_PAIRS, _LEAST_LEVELS, _LEAST_CROSSINGS = 20_000, 20, 10
_KNOTS = np.array([0.02, 0.06, *np.arange(1, 8) / 8, 0.94, 0.98])
_CUTS = np.linspace(0.02, 0.98, 193)
_STEP_ERRORS = 6.0
_SMOOTHED, _TREND = (1, 5, 25), 600  # rows
_FEW_SPELLS = 4
_LOPSIDED, _STRENGTH = 5.0, 2.5  # spells below over those above; a sign test's standard errors


def bunching(
    readings: Floats, rows: Integers, limit: float, resolution: float, over: Floats
) -> Iterator[Finding]:
    """Readings that crowd up to the limit and then stop or thin out in a step. A plant does not
    know where its limit lies, but a cheat that alters only exceedances does.
    """
    values = readings[rows]
    width = max(_BAND * values.std(), 2 * resolution) if len(rows) else 0.0
    below = rows[(limit - width < values) & (values <= limit)]
    if len(below) < _LEAST_BELOW:
        return
    above = int(((limit < values) & (values <= limit + width)).sum())
    # A plant that mostly idles just under the limit crowds there too, but passes it at work.
    stops = above < _CLIFF * len(below) and (values > limit).sum() < _BAND * len(below)
    if stops or _density_falls(values, limit, resolution):
        detail = f"{len(below):,} readings lie within {width:.3g} under the limit, and {above} over"
        # The model has learnt the altered readings, so it cannot say how many lie beyond.
        hidden = max(float(over[below].sum()), len(below) / 2 - above)
        yield Finding("shortfall", below, hidden, False, detail, is_stretch=False)


def is_selective(
    prediction: Prediction, rows: Integers, limit: float, resolution: float, over: Floats
) -> bool:
    """Whether `rows` are low only where they would exceed the limit. A drift lowers the compliant
    readings too, and leaves no step in the density at the limit.
    """
    weights = np.array([over[rows], 1 - over[rows]])
    sizes = (weights @ prediction.sizes[rows]).clip(1e-300)
    high, compliant = weights @ prediction.errors[rows] / sizes
    spared = weights[1].sum() >= _LEAST_BELOW and compliant < _SPARED * high
    return bool(spared) or _density_falls(prediction.readings[rows], limit, resolution)


def _density_falls(values: Floats, limit: float, resolution: float) -> bool:
    """McCrary's test for manipulation at a threshold, with errors that allow for serial dependence.

    The density on each side is estimated by a local line, as Σ 6(1 − u)(1 − 2u) over the values
    at a distance u < 1 from the limit, in bandwidths. So a smooth slope shows no step.
    """
    under = values <= limit
    if not (under.any() and values.std()):
        return False
    # Halfway between two levels, so that a coarse sensor has as many levels on each side.
    distances = np.abs(values - max(values[under].max() + resolution / 2, limit - resolution / 2))
    strengths = []
    for bandwidth in _BANDWIDTHS * max(values.std(), _LEAST_STEPS * resolution):
        u = np.minimum(distances / bandwidth, 1)
        terms = 6 * (1 - u) * (1 - 2 * u) * np.where(under, 1, -1)
        if terms.sum() <= _LEAST_FALL * abs(terms[under].sum()):
            return False
        strengths.append(terms.sum() / np.sqrt(max(block_variance(terms), terms @ terms)))
    return bool(np.mean(strengths) >= _STANDARD_ERRORS)


def single_readings(
    table: Table, prediction: Prediction, rows: Integers, limit: float, over: Floats
) -> Iterator[Finding]:
    """The test for hiding at random, on whether each reading is over the limit."""
    flags = np.full(len(over), np.nan)
    flags[rows] = prediction.readings[rows] > limit
    tested = np.zeros(len(over), bool)
    tested[rows[:: len(rows) // _MOST_ROWS + 1]] = True
    if not can_learn_from(flags[tested]) or not over[tested].std():
        return
    test = Plateau(covariates_of(prediction.values, over, flags, table.starts)[tested])
    if test.strength("p") >= NEEDED:
        rate, lowest = test.rate("p"), np.quantile(over[rows], 1 - np.nanmean(flags))
        missing = rows[(flags[rows] == 0) & (over[rows] >= lowest)]
        detail = f"{rate:.0%} of the readings that the signals put well over the limit are under it"
        hidden = np.nansum(flags) * rate / (1 - rate)
        if len(missing):
            yield Finding("shortfall", missing, float(hidden), False, detail, is_stretch=False)


def unexplained(
    table: Table, prediction: Prediction, rows: Integers, limit: float, over: Floats
) -> Iterator[Finding]:
    """Stretches in which a prediction that is otherwise good is useless, as for a noisy copy."""
    if len(rows) < _LEAST_ROWS or not (variance := prediction.readings[rows].var()):
        return
    errors = np.minimum((prediction.readings - prediction.values) ** 2 / variance, 4.0)
    total = errors[rows].sum()
    for series in by_unit(rows, table.series()):
        for window in best_windows(errors[series] - _USELESS / 2, _LEAST_ROWS * _USELESS):
            some = series[window]
            usual = (total - errors[some].sum()) / max(len(rows) - len(some), 1)
            long = min(_LEAST_SHARE * len(series), _ROWS_ENOUGH) <= len(some) < len(rows) / 2
            if long and errors[some].mean() > max(_USELESS, _OTHERWISE * usual):
                hidden = float(over[some] @ (prediction.readings[some] <= limit))
                yield Finding("shortfall", some, hidden, False, "the reading ignores the signals")


def by_a_signal(
    table: Table, signals: Signals, prediction: Prediction, rows: Integers, limit: float
) -> Iterator[Finding]:
    """A regression discontinuity: the reading falls in a step where one signal enters its tail.

    Δreading = −step·Δ1[x beyond a cut] + Δspline(x) + a·Δsignals + b·Δprediction, where Δ is the
    change from the row before. The spline takes up an honest bend, and Δ any drift.
    """
    pairs = thinned(np.flatnonzero(table.starts[rows[1:]] <= rows[:-1]), _MOST_PAIRS)
    ends = np.array([rows[pairs], rows[pairs + 1]])
    if len(pairs) < 4 * (len(_KNOTS) + signals.width):
        return
    changes = np.diff(prediction.readings[ends], axis=0)[0]
    others = np.diff(np.dstack([signals.values[ends], prediction.linear[ends]]), axis=0)[0]
    best = []
    for index in np.flatnonzero(~table.counters):
        values = table.values[ends, index]
        known = ~np.isnan(values).any(axis=0)
        if len(np.unique(values[1, known])) >= _LEAST_LEVELS:  # a mode is a cause of its own
            best.append((*_best_step(values[:, known], changes[known], others[known]), index))
    for strength, step, side, cut, index in sorted(best, reverse=True):
        beyond = rows[side * table.values[rows, index] > side * cut]
        if strength >= _STEP_ERRORS and step >= WELL_BELOW * prediction.sizes[beyond].mean():
            readings = prediction.readings[beyond]
            hidden = float(np.sum((readings <= limit) & (readings + step > limit)))
            where = f"{quoted(table.names[index])} {'>' if side > 0 else '<'} {cut:.4g}"
            detail = f"the reading falls in a step of {step:.3g} where {where}"
            yield Finding("low", beyond, hidden, False, detail, is_stretch=False)
            return


def _best_step(values: Floats, changes: Floats, others: Floats) -> tuple[float, float, int, float]:
    """The clearest fall into a tail: its standard errors, its size, its side and its cut."""
    knots, cuts = (np.unique(np.quantile(values[1], shares)) for shares in (_KNOTS, _CUTS))
    hinges = np.diff(np.maximum(values[..., None] - knots, 0), axis=0)[0]
    design = np.column_stack([others, hinges])
    basis, sizes, _ = np.linalg.svd(design / (np.abs(design).max(axis=0) + 1e-300), False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    crossings = np.diff((values[..., None] > cuts).astype(np.float32), axis=0)[0]
    counts = np.abs(crossings).sum(axis=0)
    left = changes - basis @ (basis.T @ changes)
    squares = np.maximum(counts - ((basis.T @ crossings) ** 2).sum(axis=0), 1e-6)
    sides = np.where(cuts >= np.median(values[1]), 1, -1)
    steps = -sides * (left @ crossings) / squares
    at = int(np.argmax(steps * np.sqrt(squares) * (counts >= _LEAST_CROSSINGS)))
    # The error allows for noise that differs from row to row.
    own = crossings[:, at] - basis @ (basis.T @ crossings[:, at])
    error = np.linalg.norm(own * (left + sides[at] * steps[at] * own)) / squares[at]
    strength = steps[at] / (error + 1e-300) * (counts[at] >= _LEAST_CROSSINGS)
    return float(strength), float(steps[at]), int(sides[at]), float(cuts[at])


def in_spells(prediction: Prediction, rows: Integers, limit: float) -> Iterator[Finding]:
    """Many spells far below the prediction. Misfit and noise stray upwards as well, so the spells
    that lie as far above it show what to expect of an honest log.
    """
    depths = prediction.errors[rows] / prediction.sizes[rows]
    best: tuple[int, Flags, Floats, int] | None = None
    for length in _SMOOTHED:
        smooth = pd.Series(uniform_filter1d(depths, length))
        # Spells may fill half of the log, and the honest rows then lie round the upper quartile.
        for share in (0.5, 0.25):
            level = smooth.rolling(_TREND, 1, center=True).quantile(share).to_numpy()
            below = smooth.to_numpy() - level
            deviation = -np.quantile(below, share / 2) / 0.6745
            for far in np.maximum(deviation * np.array([3, 5]) / (2 * share) ** 0.5, WELL_BELOW):
                low, high = below > far, below < -far
                spells, mirrored = _count(low, length), _count(high, length)
                # Spells below the upper quartile are commoner anyway, so they need a sign test.
                many = spells >= _FEW_SPELLS if share == 0.5 else _outnumber(spells, mirrored)
                lopsided = low.sum() >= _LOPSIDED * high.sum()
                low &= depths - level > far / 2  # smoothing widens a spell
                if many and lopsided and (best is None or low.sum() > best[0]):
                    best = low.sum(), low, level, spells
    if best:
        _, low, level, spells = best
        some = rows[low]
        honest = prediction.values[some] - level[low] * prediction.sizes[some]
        hidden = float(np.sum((prediction.readings[some] <= limit) & (honest > limit)))
        detail = f"the reading is far below the prediction in {spells:,} spells, and seldom above"
        yield Finding("low", some, hidden, False, detail, is_stretch=False)


def _outnumber(spells: int, mirrored: int) -> bool:
    return spells >= max(
        _LOPSIDED * mirrored, mirrored + _STRENGTH * (spells + mirrored + 1) ** 0.5
    )


def _count(marked: Flags, apart: int) -> int:
    """The runs of marked rows. Those with no more than `apart` rows between them are one."""
    return int(marked.any()) + int(np.sum(np.diff(np.flatnonzero(marked)) > apart + 1))
