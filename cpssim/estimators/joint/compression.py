"""History compression: `joint` bounds its memory by replacing measurements with a quadratic."""

import math

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.posterior.log_likelihood import add_measurements, compressed_terms
from cpssim.estimators.posterior.memory import Posterior
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot, multiply

_FADED = 0.02  # the weight below which a measurement is not worth keeping


@kernel
def compress(posterior: Posterior, theta: Floats, point: Floats) -> None:
    """Replace measurements by the quadratic expansion of their log-likelihood at `point`.

    This takes those that forgetting has faded and, if the memory is full, the half for which a
    quadratic is most accurate.
    """
    routes, tables, _, _, regressors, bits, compressed, progress, score, info, cov, _ = posterior
    count, size = progress[0]["kept"], len(theta)
    full = count == len(bits)
    for k in range(count):
        kept, regressor = bits[k], regressors[k]
        kept["worth"] = 1.0
        if kept["weight"] < _FADED:
            kept["worth"] = 0.0
        elif full:
            variance = multiply(cov, regressor, score)
            nearness = _curvature(routes[kept["sensor"]], kept, dot(regressor, theta), variance)
            kept["worth"] = kept["weight"] * nearness
    least = _median_worth(bits) if full else 0.0
    compressed_terms(compressed, point, score, info)
    staying = 0
    for k in range(count):
        if bits[k]["worth"] > least:
            bits[staying] = bits[k]
            for i in range(size):
                regressors[staying, i] = regressors[k, i]
            staying += 1
        else:
            add_measurements(routes, tables, regressors, bits, k, k + 1, 1.0, point, score, info)
    for row in range(len(point)):
        for column in range(size + 2):
            compressed[row, column] = info[row, column]
        compressed[row, size + 2], compressed[row, size + 3] = score[row], point[row]
    progress[0]["kept"] = staying


@formula
def _curvature(route: np.void, kept: np.void, prediction: float, variance: float) -> float:
    """From 0 to 1: how unsure a measurement's output is, and how near the threshold it may lie."""
    gap = kept["level"] - route["median"] / kept["inverse_scale"] - prediction
    variance, spread = max(variance, 0.0), route["spread"] / kept["inverse_scale"]
    total = variance + spread * spread
    distance = gap * gap / (6 * total)
    falloff = 1 + distance * distance
    return variance / (total * falloff * falloff)  # type: ignore[no-any-return]


@formula
def _median_worth(bits: Records) -> float:
    """About the median of the bits' `worth`, which lies from 0 to 1. At most half exceed it."""
    low, high = 1e-30, 1.0
    while high > 1.02 * low:
        middle, above = math.sqrt(low * high), 0
        for k in range(len(bits)):
            above += bits[k]["worth"] > middle
        low, high = (middle, high) if 2 * above > len(bits) else (low, middle)
    return high
