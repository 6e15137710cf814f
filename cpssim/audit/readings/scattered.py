"""Signs of cheating that fit none of the plain patterns. Each of these is a lead."""

from collections.abc import Iterator

import numpy as np

from cpssim.audit.findings import Finding
from cpssim.audit.flags import can_learn_from
from cpssim.audit.plateau import NEEDED, Plateau, clues_of
from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.scanning import best_windows, by_unit
from cpssim.audit.table import Table
from cpssim.numerics.arrays import Floats, Integers

_MOST_ROWS = 200_000
_BAND, _CLIFF, _LEAST_BELOW = 0.25, 0.1, 30  # deviations; a share; readings
_USELESS, _OTHERWISE = 0.7, 8.0  # of the readings' variance; times the others' squared error
_LEAST_ROWS, _LEAST_SHARE, _ROWS_ENOUGH = 60, 0.05, 1000


def cliff(
    readings: Floats, rows: Integers, limit: float, resolution: float, over: Floats
) -> Iterator[Finding]:
    """Readings that crowd up to the limit and then stop, as no plant's do of themselves."""
    values = readings[rows]
    width = max(_BAND * values.std(), 2 * resolution) if len(rows) else 0.0
    below = rows[(limit - width < values) & (values <= limit)]
    above = int(((limit < values) & (values <= limit + width)).sum())
    if len(below) >= _LEAST_BELOW and above < _CLIFF * len(below):
        detail = f"{len(below):,} readings lie within {width:.3g} under the limit, and {above} over"
        yield Finding("shortfall", below, float(over[below].sum()), False, detail, is_stretch=False)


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
    test = Plateau(clues_of(prediction.values, over, flags, table.starts)[tested])
    if test.strength("p") >= NEEDED:
        rate, lowest = test.rate("p"), np.quantile(over[rows], 1 - np.nanmean(flags))
        missing = rows[(flags[rows] == 0) & (over[rows] >= lowest)]
        detail = f"{rate:.0%} of the readings that the signals put well over the limit are under it"
        hidden = np.nansum(flags) * rate / (1 - rate)
        if len(missing):
            yield Finding("shortfall", missing, float(hidden), False, detail, is_stretch=False)


def adrift(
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
