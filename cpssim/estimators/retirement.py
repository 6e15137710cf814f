"""Making room in `joint`'s memory, by folding measurements into a quadratic."""

import math

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.evidence import add_measurements, retired_terms
from cpssim.estimators.memory import Posterior
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot, multiply

_FADED = 0.02  # the weight below which a measurement is not worth keeping


@kernel
def retire(posterior: Posterior, theta: Floats, point: Floats) -> None:
    """Replace faded measurements by their quadratic at `point`; and in a full memory, also the
    half for which a quadratic serves best.
    """
    routes, tables, _, _, regressors, bits, retired, progress, score, information, covariance, _ = (
        posterior
    )
    count, size = progress[0]["kept"], len(theta)
    full = count == len(bits)
    for k in range(count):
        kept, regressor = bits[k], regressors[k]
        kept["worth"] = 1.0
        if kept["weight"] < _FADED:
            kept["worth"] = 0.0
        elif full:
            variance = multiply(covariance, regressor, score)
            nearness = _curvature(routes[kept["sensor"]], kept, dot(regressor, theta), variance)
            kept["worth"] = kept["weight"] * nearness
    least = _median_worth(bits) if full else 0.0
    retired_terms(retired, point, score, information)
    staying = 0
    for k in range(count):
        if bits[k]["worth"] > least:
            bits[staying] = bits[k]
            for i in range(size):
                regressors[staying, i] = regressors[k, i]
            staying += 1
        else:
            add_measurements(
                routes, tables, regressors, bits, k, k + 1, 1.0, point, score, information
            )
    for row in range(len(point)):
        for column in range(size + 2):
            retired[row, column] = information[row, column]
        retired[row, size + 2], retired[row, size + 3] = score[row], point[row]
    progress[0]["kept"] = staying


@formula
def _curvature(route: np.void, kept: np.void, prediction: float, variance: float) -> float:
    """From 0 to 1: how unsure a measurement's output is, and how near the threshold it may lie."""
    gap = kept["level"] - route["median"] / kept["sharpness"] - prediction
    variance, spread = max(variance, 0.0), route["spread"] / kept["sharpness"]
    total = variance + spread * spread
    distance = gap * gap / (6 * total)
    falloff = 1 + distance * distance
    return variance / (total * falloff * falloff)  # type: ignore[no-any-return]


@formula
def _median_worth(bits: Records) -> float:
    """A number that about half of the worths, and no more, exceed. They lie from 0 to 1."""
    low, high = 1e-30, 1.0
    while high > 1.02 * low:
        middle, above = math.sqrt(low * high), 0
        for k in range(len(bits)):
            above += bits[k]["worth"] > middle
        low, high = (middle, high) if 2 * above > len(bits) else (low, middle)
    return high
