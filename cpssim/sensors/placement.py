"""Where a threshold tells most. A *place* is (C − φᵀθ − the noise's location) / its scale."""

import functools
from statistics import NormalDist
from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.numerics.arrays import Floats
from cpssim.part import Setup
from cpssim.sensors.threshold import chance_of_one

_FOR_THE_DEVIATION = 0.5  # deviations to either side, which raises θ's error by a fifth or so
_FOR_THE_RATES = 3.5  # so far out, a measurement is as good as a probe
_FAR_ONCE_IN = 16  # steps, on each side


@functools.lru_cache(maxsize=32)
def candidates(distribution: Any, tail: float, count: int) -> Floats:
    """Rows of a place z, F(z) and f(z), evenly spaced in F from `tail` to 1 − `tail`.

    `distribution` is the noise at unit scale, or None if it is Gaussian. `count` is odd.
    """
    below = np.linspace(tail, 1 - tail, count)
    if distribution is not None:
        places = distribution.ppf(below)
        return np.column_stack([places, below, np.nan_to_num(distribution.pdf(places), posinf=0.0)])
    normal = NormalDist()
    return np.array([(z := normal.inv_cdf(share), share, normal.pdf(z)) for share in below])


@kernel
def best_place(rows: Floats, p: float, q: float) -> float:
    """The candidate with the greatest f²/(m(1 − m)), where m = (1 − p − q)·F + q.

    It is the median if the rates are NaN, or leave m no variance.
    """
    best, most = rows[len(rows) // 2, 0], 0.0
    for row in range(len(rows)):
        chance = chance_of_one(rows[row, 1], p, q)
        variance = chance * (1 - chance)
        if variance > 0 and rows[row, 2] ** 2 > most * variance:
            best, most = rows[row, 0], rows[row, 2] ** 2 / variance
    return float(best)


def shifts_for(setup: Setup) -> Floats:
    """Equally likely distances from the best place, in noise deviations.

    Bits that are all taken at one place say nothing of the noise's deviation, nor of the rates.
    """
    near = [-_FOR_THE_DEVIATION, _FOR_THE_DEVIATION] if setup.noise_fitted else [0.0]
    if not setup.rates_fitted:
        return np.array(near)
    return np.append(np.resize(near, _FAR_ONCE_IN - 2), [-_FOR_THE_RATES, _FOR_THE_RATES])
