"""Sample weights, which count how often a row occurs."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array

from cpssim.errors import InputError
from cpssim.numerics.arrays import Floats, Integers

_FEW_ROWS = 200
_MOST_REPEATS, _ANY_TOTAL = 20, 1_000_000


def checked_weights(given: ArrayLike | None, rows: int) -> Floats | None:
    if given is None:
        return None
    values = np.full(rows, given) if np.isscalar(given) else given
    weights = check_array(values, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(
            f"sample_weight: has shape {weights.shape}, and X has {rows:,} rows. Give one "
            "weight a row."
        )
    if weights.min() < 0:
        raise InputError(f"sample_weight: row {weights.argmin()} is negative. Give 0 or more.")
    if not weights.any():
        raise InputError("sample_weight: every weight is zero. Give some rows a weight above it.")
    return weights


def most_repeats(rows: int) -> int:
    """How many updates a recursive method may be asked to make for so many rows."""
    return max(_MOST_REPEATS * rows, _ANY_TOTAL)


def repeated(weights: Floats, owed: float = 0.5) -> tuple[Integers, float]:
    """Each row's place, as often as its weight says, and the fraction of a row that is left over.

    Fractions add up from row to row and, through `owed`, from batch to batch.
    """
    totals = owed + np.cumsum(weights)
    counts = np.diff(np.floor(totals), prepend=0).astype(np.int64)
    return np.repeat(np.arange(len(weights)), counts), float(totals[-1] % 1)


def settled_order(
    features: np.ndarray, flags: np.ndarray, weights: Floats | None
) -> Integers | None:
    """A few rows, repeated by their whole weights and sorted. None if they are not few.

    Few rows determine a fit so loosely that their order, and even rounding, would show in it.
    """
    counts = np.ones(len(flags)) if weights is None else weights
    if counts.sum() > _FEW_ROWS or (counts % 1).any():
        return None
    rows, _ = repeated(counts)
    return rows[np.lexsort((flags[rows], *features[rows].T))]
