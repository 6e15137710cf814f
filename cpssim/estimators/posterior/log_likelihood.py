"""The log-likelihood of the kept measurements, and the quadratic that stands for older ones."""

import math

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.numerics.arrays import Floats, Integers, Records
from cpssim.numerics.linalg import dot, fused
from cpssim.numerics.scoring import NEITHER, add_bit, probability_gradient
from cpssim.sensors.distribution import cdf_and_pdf
from cpssim.sensors.noise import Noise
from cpssim.sensors.threshold import probability_of_one

LEAST_SOFTENING = 1e-9


@formula
def response(
    route: np.void,
    tables: Floats,
    level: float,
    prediction: float,
    inverse_scale: float,
    tempering: float,
) -> tuple[float, float]:
    """F(C − ŷ) and ∂F/∂ŷ, with the noise made 1/tempering times wider about its median."""
    at_zero = route["median"] + (level * inverse_scale - route["median"]) * tempering
    z = fused(prediction, -inverse_scale * tempering, at_zero)
    below, density = cdf_and_pdf(tables, route["table"], z)
    return below, density * (-inverse_scale * tempering)


@kernel
def look_up(tables: Floats, numbers: Integers, z: Floats, below: Floats, density: Floats) -> None:
    """Store F and f at each z, for the noise whose table has the number beside it."""
    for k in range(len(z)):
        below[k], density[k] = cdf_and_pdf(tables, numbers[k], z[k])


@formula
def softened(p_one: float, softening: float) -> float:
    """A probability or a bit, moved off 0 and 1. Both move alike, so s − m keeps its mean of 0."""
    return softening + (1 - 2 * softening) * p_one


def softening_for(noise: Noise) -> float:
    """At the edge of bounded noise one bit would carry endless information, so this caps it."""
    frozen = noise.standard.frozen
    return 2e-3 if frozen is not None and np.isfinite(frozen.support()).any() else LEAST_SOFTENING


@formula
def add_measurements(
    routes: Records,
    tables: Floats,
    regressors: Floats,
    bits: Records,
    first: int,
    end: int,
    tempering: float,
    point: Floats,
    score: Floats,
    information: Floats,
) -> float:
    """Add the terms of the measurements from `first` to `end`, and return their log-likelihood."""
    value, product = 0.0, 1.0
    for k in range(first, end):
        kept, regressor = bits[k], regressors[k]
        route, weight, p, q = routes[kept["sensor"]], kept["weight"], kept["p"], kept["q"]
        row, softening = len(regressor) + 2 * kept["sensor"], route["softening"]
        if route["learnt"] != NEITHER:
            p, q = point[row], point[row + 1]
        output = dot(regressor, point)
        below, slope = response(
            route, tables, kept["level"], output, kept["inverse_scale"], tempering
        )
        p_one, bit = softened(probability_of_one(below, p, q), softening), 1.0 * kept["bit"]
        likelihood = 1 - bit + (2 * bit - 1) * p_one
        if weight == 1 and product > 1e-280:
            product *= likelihood  # far cheaper than a logarithm a bit
        else:
            value += weight * math.log(likelihood) + math.log(product)
            product = 1.0
        if softening > LEAST_SOFTENING:
            value += weight * softening * math.log((1 - likelihood) / likelihood)
        error, precision = softened(bit, softening) - p_one, weight / (p_one * (1 - p_one))
        gradient = probability_gradient(below, slope, p, q)
        add_bit(score, information, row, regressor, gradient, error, precision)
    return value + math.log(product)


@formula
def compressed_terms(
    compressed: Floats, point: Floats, score: Floats, information: Floats
) -> float:
    """Set the terms to the compressed measurements' at `point`, and return their quadratic's value.

    With d the way from where they were taken, the score falls by I·d, and the value is
    scoreᵀd − ½·dᵀId.
    """
    size, value = information.shape[1] - 2, 0.0
    for row in range(len(point)):
        shift, pull = point[row] - compressed[row, size + 3], compressed[row, size + 2]
        value += pull * shift
        for column in range(size + 2):
            entry = information[row, column] = compressed[row, column]
            if entry:  # and so in the lower triangle
                other = column if column < size else column + ((row - size) & ~1)
                push = entry * (point[other] - compressed[other, size + 3])
                pull -= push
                value -= push * shift * (0.5 if other == row else 1.0)
                score[other] -= entry * shift  # on the diagonal, it is overwritten
        score[row] = pull
    return value
