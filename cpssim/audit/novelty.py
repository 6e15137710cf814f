"""Rows that a model cannot judge, because it never learnt from any like them."""

import numpy as np
import pandas as pd

from cpssim.audit.table import Table
from cpssim.logs.notes import quoted
from cpssim.numerics.arrays import Integers

_MOST_ROWS = 50_000
_PADDING, _BEYOND = 0.05, 0.2  # of a signal's range, and of a finding's rows
_COUNTER = 0.99  # the correlation with the row's number


class Experience:
    def __init__(self, table: Table, learnt: Integers) -> None:
        self._table, sample = table, learnt[:: len(learnt) // _MOST_ROWS + 1]
        values = pd.DataFrame(table.values[sample])
        low, high = values.quantile([0.001, 0.999]).to_numpy()
        with np.errstate(all="ignore"):
            counts = values.corrwith(pd.Series(sample)).abs().to_numpy() > _COUNTER
        padding = np.where(counts, np.inf, _PADDING * (high - low))
        self._low, self._high = low - padding, high + padding

    def caveat(self, rows: Integers) -> str:
        """Words that name a signal which is beyond its learnt range in `rows`; empty for none."""
        values = self._table.values[rows[:: len(rows) // _MOST_ROWS + 1]]
        shares = ((values < self._low) | (values > self._high)).mean(axis=0)
        name = quoted(self._table.names[int(shares.argmax())])
        return f", but {name} is in a state not seen elsewhere" if shares.max() > _BEYOND else ""
