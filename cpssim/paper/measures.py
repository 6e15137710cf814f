"""What is measured on the runs of one case, each with its standard error."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from cpssim.numerics.arrays import Floats
from cpssim.studies.results.rows import DIVERGENCE

FITTED_SPAN = 10
"""Slopes are fitted from step n / 10 to the last step n."""
ASTRAY = 2.0
"""A run is astray if J is above this many noise variances: its error outweighs the noise."""
_GROUPS = 50
_LEVEL = 0.975


class Measurement(NamedTuple):
    """A value, its standard error, and its 95% interval."""

    value: float
    error: float
    low: float
    high: float


def fading_error_rate(steps: Floats) -> Floats:
    """log k / k^(3/4): the paper's order of the squared error when σ_k = k^(−1/8)."""
    return np.log(steps) / steps**0.75


def tracking_rate(steps: Floats) -> Floats:
    """√(log log n / n): the paper's order of |J_n − σ²|. NaN where log log n is not positive."""
    return np.sqrt(np.log(np.log(np.where(steps > math.e, steps, np.nan))) / steps)


def scaled_excess(steps: Floats, costs: Floats, variance: float) -> Floats:
    """|J_n − σ²| / √(log log n / n)."""
    return np.abs(costs - variance) / tracking_rate(steps)


def jackknife(statistic: Callable[[Floats], float], samples: Floats) -> Measurement:
    """A statistic of the mean over runs, with Student's interval from leaving out each of G groups:

    error² = (G − 1)/G · Σ (value without group g − the mean of those values)².
    """
    groups, total = np.array_split(samples, min(_GROUPS, len(samples))), samples.sum(axis=0)
    others = [statistic((total - one.sum(axis=0)) / (len(samples) - len(one))) for one in groups]
    value, error = statistic(total / len(samples)), math.sqrt((len(groups) - 1) * np.var(others))
    margin = error * float(special.stdtrit(len(groups) - 1, _LEVEL))
    return Measurement(value, error, value - margin, value + margin)


def slope(steps: Floats, samples: Floats) -> Measurement:
    """The least-squares slope of log(mean over runs) against log k, over the fitted span.

    Each point is weighted by the stretch of log k that it stands for, however they are spaced.
    """
    fitted = steps >= steps[-1] / FITTED_SPAN
    position = np.log(steps[fitted])
    weight = np.gradient(position)
    centred = position - np.average(position, weights=weight)
    contrast = weight * centred / (weight @ centred**2)
    with np.errstate(divide="ignore", invalid="ignore"):  # a mean of 0 has no slope
        return jackknife(lambda mean: float(contrast @ np.log(mean)), samples[:, fitted])


def share(flags: np.ndarray) -> Measurement:
    """The share r of n runs, with the error √(r(1 − r)/n) and Clopper and Pearson's interval,
    which stays wide where a few runs all came out alike.
    """
    hits, count = int(np.sum(flags)), len(flags)
    low = special.betaincinv(hits, count - hits + 1, 1 - _LEVEL) if hits else 0.0
    high = special.betaincinv(hits + 1, count - hits, _LEVEL) if hits < count else 1.0
    rate = hits / count
    return Measurement(rate, math.sqrt(rate * (1 - rate) / count), float(low), float(high))


def estimation_measures(
    steps: Floats, curves: Mapping[str, Floats], attack: tuple[float, float]
) -> dict[str, Measurement]:
    """`curves` holds each quantity with a row a run."""
    error = curves["squared_error"]
    rate_error = (curves["p_hat"] - attack[0]) ** 2 + (curves["q_hat"] - attack[1]) ** 2
    later = np.maximum(steps, 2)  # log 1 = 0
    return {
        "error_slope": slope(steps, error),
        "rate_error_slope": slope(steps, rate_error),
        "scaled_error_slope": slope(steps, error / fading_error_rate(later)),
        "scaled_regret_slope": slope(steps, curves["regret"] / np.log(later)),
    }


def tracking_measures(
    steps: Floats, excess: Floats, last_costs: Floats, variance: float
) -> dict[str, Measurement]:
    return {
        "diverged_share": share(last_costs > DIVERGENCE * variance),
        "astray_share": share(last_costs > ASTRAY * variance),
        "scaled_excess_slope": slope(steps, excess),
    }
