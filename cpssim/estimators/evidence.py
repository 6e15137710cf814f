"""The kept measurements' log likelihood, and the quadratic that replaces old ones."""

import math

from cpssim.compiler.jit import formula
from cpssim.estimators.response import LEAST_SOFTENING, response, softened
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot
from cpssim.numerics.scoring import NEITHER, add_bit, gradient_of_chance
from cpssim.sensors.threshold import chance_of_one


@formula
def add_measurements(
    routes: Records,
    tables: Floats,
    regressors: Floats,
    bits: Records,
    first: int,
    end: int,
    focus: float,
    point: Floats,
    score: Floats,
    information: Floats,
) -> float:
    """Add the terms of the measurements from `first` to `end`, and return their log likelihood."""
    value, product = 0.0, 1.0
    for k in range(first, end):
        kept, regressor = bits[k], regressors[k]
        route, weight, p, q = routes[kept["sensor"]], kept["weight"], kept["p"], kept["q"]
        row, softening = len(regressor) + 2 * kept["sensor"], route["softening"]
        if route["learnt"] != NEITHER:
            p, q = point[row], point[row + 1]
        output = dot(regressor, point)
        below, slope = response(route, tables, kept["level"], output, kept["sharpness"], focus)
        chance, bit = softened(chance_of_one(below, p, q), softening), 1.0 * kept["bit"]
        likelihood = 1 - bit + (2 * bit - 1) * chance
        if weight == 1 and product > 1e-280:
            product *= likelihood  # far cheaper than a logarithm a bit
        else:
            value += weight * math.log(likelihood) + math.log(product)
            product = 1.0
        if softening > LEAST_SOFTENING:
            value += weight * softening * math.log((1 - likelihood) / likelihood)
        error, precision = softened(bit, softening) - chance, weight / (chance * (1 - chance))
        gradient = gradient_of_chance(below, slope, p, q)
        add_bit(score, information, row, regressor, gradient, error, precision)
    return value + math.log(product)


@formula
def retired_terms(retired: Floats, point: Floats, score: Floats, information: Floats) -> float:
    """Set the terms to the retired measurements' at `point`, and return their quadratic's value.

    With d the way from where they were taken, the score falls by I·d, and the value is
    scoreᵀd − ½·dᵀId.
    """
    size, value = information.shape[1] - 2, 0.0
    for row in range(len(point)):
        shift, pull = point[row] - retired[row, size + 3], retired[row, size + 2]
        value += pull * shift
        for column in range(size + 2):
            entry = information[row, column] = retired[row, column]
            if entry:  # and so in the lower triangle
                other = column if column < size else column + ((row - size) & ~1)
                push = entry * (point[other] - retired[other, size + 3])
                pull -= push
                value -= push * shift * (0.5 if other == row else 1.0)
                score[other] -= entry * shift  # on the diagonal, it is overwritten
        score[row] = pull
    return value
