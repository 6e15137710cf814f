"""Exceedances that are missing in no one stretch. Each of these is a lead."""

from collections.abc import Iterator

import numpy as np

from cpssim.audit.findings import Finding
from cpssim.audit.flags import can_learn_from
from cpssim.audit.plateau import NEEDED, Plateau, clues_of
from cpssim.audit.readings.prediction import Prediction
from cpssim.audit.table import Table
from cpssim.numerics.arrays import Floats, Integers

_MOST_ROWS = 200_000
_BAND, _CLIFF, _LEAST_BELOW = 0.25, 0.1, 30  # deviations; a share; readings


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
        yield Finding("clipped", below, float(over[below].sum()), False, detail, is_stretch=False)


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
