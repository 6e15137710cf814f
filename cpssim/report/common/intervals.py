"""Estimates over runs with their 95% confidence intervals. One run gives no interval."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cpssim.numerics.arrays import Floats
from cpssim.studies.statistics.summary import mean_and_error

_TAIL = 0.025
# Matplotlib's margins and ticks overflow well before floats do.
_LARGEST = 1e100


class Interval(NamedTuple):
    value: float
    low: float = math.nan
    high: float = math.nan


def drawable(values: Any) -> Floats:
    """Floats within the range that an axis can hold. NaN stays, and is drawn as a gap."""
    values = np.clip(np.asarray(values, dtype=float), -_LARGEST, _LARGEST)
    return np.where(np.abs(values) < 1 / _LARGEST, 0.0, values)


def _mean_and_margin(values: Floats) -> tuple[float, float]:
    mean, error = mean_and_error(drawable(values))
    return mean, error * float(special.stdtrit(len(values) - 1, 1 - _TAIL))


def of_mean(values: Floats) -> Interval:
    """Student's: mean ± t · s/√n."""
    mean, margin = _mean_and_margin(values)
    return Interval(mean, mean - margin, mean + margin)


def of_positive_mean(values: Floats) -> Interval:
    """Student's on the log scale, mean · exp(± t · s/(mean √n)), which stays above zero."""
    mean, margin = _mean_and_margin(values)
    factor = math.exp(margin / mean) if mean > 0 else 1.0
    return Interval(mean, mean / factor, mean * factor)


def of_median(values: Floats) -> Interval:
    """The j-th least and greatest values, for the largest j with P(Binomial(n, ½) < j) ≤ 2.5%."""
    ordered, count = np.sort(np.where(np.isinf(values), values, drawable(values))), len(values)
    rank = int(np.searchsorted(special.bdtr(np.arange(count // 2), count, 0.5), _TAIL, "right"))
    low, high = float(ordered[(count - 1) // 2]), float(ordered[count // 2])
    median = 0.0 if low == -high else (low + high) / 2  # also between −∞ and ∞
    return Interval(median, ordered[rank - 1], ordered[-rank]) if rank else Interval(median)


def of_mean_percent(shares: Floats) -> Interval:
    """Student's, in percent, for a share that each run has of its own."""
    return Interval(*np.clip(of_mean(100 * shares), 0, 100))


def differences(values: Any, others: Any) -> Floats:
    """Values less others, where two that are both infinite do not differ."""
    values, others = np.asarray(values, float), np.asarray(others, float)
    return np.asarray(np.subtract(values, others, np.zeros(len(values)), where=values != others))


def of_share(hits: np.ndarray) -> Interval:
    """Wilson's: (k + z²/2 ± z √(k(n − k)/n + z²/4)) / (n + z²), for k hits in n."""
    k, n, z = int(np.sum(hits)), len(hits), float(special.ndtri(1 - _TAIL))
    centre, margin = k + z * z / 2, z * math.sqrt(k * (n - k) / n + z * z / 4)
    return Interval(k / n, (centre - margin) / (n + z * z), (centre + margin) / (n + z * z))
