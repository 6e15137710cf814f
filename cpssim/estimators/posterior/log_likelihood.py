"""The log-likelihood of the kept measurements, and the quadratic that stands for older ones."""

import math

import numpy as np

from cpssim.compiler.jit import formula, integer, kernel, unless_off
from cpssim.estimators.base import Word
from cpssim.numerics.arrays import NO_BIT, Floats, Integers, Records
from cpssim.numerics.linalg import dot, fused
from cpssim.numerics.scoring import NEITHER, add_bit, probability_gradient
from cpssim.sensors.distribution import cdf_and_pdf
from cpssim.sensors.noise import Noise
from cpssim.sensors.threshold import probability_of_one
from cpssim.sensors.words import begin_word, bit_at, code_in, next_bit, take_place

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
    z = tempered(route, level, prediction, inverse_scale, tempering)
    below, density = cdf_and_pdf(tables, route["table"], z)
    return below, density * (-inverse_scale * tempering)


@formula
def tempered(
    route: np.void, level: float, prediction: float, inverse_scale: float, tempering: float
) -> float:
    """The argument of F in `response`."""
    at_zero = route["median"] + (level * inverse_scale - route["median"]) * tempering
    return fused(prediction, -inverse_scale * tempering, at_zero)


@formula
def begin_measurement(
    word: Word | None,
    route: np.void,
    tables: Floats,
    level: float,
    prediction: float,
    inverse_scale: float,
    tempering: float,
) -> tuple[float, float, int]:
    """As `response`, and the number of its bits. A word's F is left to `bit_terms`."""
    if word is None:
        below, slope = response(route, tables, level, prediction, inverse_scale, tempering)
        return below, slope, 1
    z, unit = (
        tempered(route, level, prediction, inverse_scale, tempering),
        inverse_scale * tempering,
    )
    begin_word(route, tables, route["table"], z, word[2] * unit, -unit)
    return math.nan, math.nan, route["width"]


@formula
def bit_terms(
    word: Word | None,
    route: np.void,
    place: int,
    bit: int,
    below: float,
    slope: float,
    p: float,
    q: float,
) -> tuple[int, float, tuple[float, float, float]]:
    """A bit, or NO_BIT; the probability m of a 1; and m's gradient by (φᵀθ, p, q).

    If F is NaN, the bit is that of a word's next place, and m is given the earlier ones.
    """
    if word is not None and math.isnan(below):
        own = bit_at(word[0], route["width"], place)
        p_one, gradient = next_bit(route, place, word[1], p, q)
        if own != NO_BIT:
            take_place(route, place, word[1], own, p, q)
        return own, p_one, gradient
    return bit, probability_of_one(below, p, q), probability_gradient(below, slope, p, q)


@unless_off
def kept_word(code: np.void, kept: np.void) -> Word:
    return integer(kept["word"]), integer(kept["predicted"]), kept["spacing"]


@formula
def keep_word(word: Word | None, route: np.void, kept: np.void) -> None:
    if word is not None:
        (bits, predicted, spacing), ones, arrived = word, 0, 0
        for place in range(route["width"]):
            bit = bit_at(bits, route["width"], place)
            if bit != NO_BIT:
                ones, arrived = ones + (bit ^ (predicted > 0)), arrived + 1
        kept["word"], kept["predicted"], kept["spacing"] = bits, predicted, spacing
        kept["bit"], kept["arrived"] = ones, arrived


@formula
def bits_in(code: np.void | None, kept: np.void) -> int:
    if code is None:
        return 1
    return integer(kept["arrived"])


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
        word = kept_word(code_in(route), kept)
        below, slope, width = begin_measurement(
            word, route, tables, kept["level"], output, kept["inverse_scale"], tempering
        )
        for place in range(width):
            own = integer(kept["bit"])
            own, p_one, gradient = bit_terms(word, route, place, own, below, slope, p, q)
            if width > 1 and own == NO_BIT:
                continue
            p_one, bit = softened(p_one, softening), 1.0 * own
            likelihood = 1 - bit + (2 * bit - 1) * p_one
            if weight == 1 and product > 1e-280:
                product *= likelihood  # far cheaper than a logarithm a bit
            else:
                value += weight * math.log(likelihood) + math.log(product)
                product = 1.0
            if softening > LEAST_SOFTENING:
                value += weight * softening * math.log((1 - likelihood) / likelihood)
            error, precision = softened(bit, softening) - p_one, weight / (p_one * (1 - p_one))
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
