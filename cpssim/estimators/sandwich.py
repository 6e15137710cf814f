"""The linearised equation of `robust`: its steps, its sandwich, and the pairs that it retires."""

import math

from cpssim.compiler.jit import formula, integer, kernel
from cpssim.estimators.equation import (
    EXPECTED_SLOPE,
    SCATTER,
    SLOPE,
    Equation,
    add_pair,
    inverse_of,
    symmetric_product,
    terms_of,
)
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot, multiply

_QUANTILE = 1.96
_AGREEMENT = 2.0  # the factor within which A must lie of its expected value, to be used
_LONGEST_STEP = 1.0  # in noise deviations of the output
_DECISIVE = 4.5  # standard errors of the equation, beyond which no further point is tried
_FIRST_CHECK, _PASSING = 2.5, 0.8
_GROWTH = 1.2
_RIDGE = 0.1  # of the prior's precision


@formula
def _choose_slope(equation: Equation) -> bool:
    """Leave A⁻¹ in the work space and return True; or if A is not as expected, that of E[A]."""
    expected, inverse = equation.vectors[1], inverse_of(equation, integer(EXPECTED_SLOPE))
    for i in range(len(inverse)):
        expected[i] = inverse[i, i]
    inverse, sound = inverse_of(equation, integer(SLOPE)), True
    for i in range(len(inverse)):
        sound = sound and expected[i] < _AGREEMENT * inverse[i, i] < _AGREEMENT**2 * expected[i]
    if not sound:
        inverse_of(equation, integer(EXPECTED_SLOPE))
    return sound


@kernel
def follow_root(
    equation: Equation, point: Floats, sizes: Floats, widths: Floats, doubt: Floats
) -> bool:
    """Move to the root of the linearised equation, and store the covariance there.

    That is A⁻¹BA⁻¹, with each standard error times its width, plus `doubt`. A move d shifts the
    output by √(Σ sizesᵢ·dᵢ²) noise deviations. Returns whether A was sound.
    """
    size, score, sums, covariance = len(point), equation.score, equation.sums, equation.covariance
    sound, inverse = _choose_slope(equation), equation.matrices[1]
    step, row, length = equation.vectors[0], equation.vectors[1], 0.0
    multiply(inverse, score, step)
    for i in range(size):
        length += sizes[i] * step[i] * step[i]
    share = _LONGEST_STEP / max(math.sqrt(length), _LONGEST_STEP)
    for i in range(size):
        point[i], score[i] = point[i] + share * step[i], 0.0
    for i in range(size):
        for j in range(size):
            row[j] = symmetric_product(sums[SCATTER], inverse[i], j)
        for j in range(i + 1):
            entry = dot(row, inverse[j]) * widths[i] * widths[j]
            covariance[i, j] = covariance[j, i] = entry + doubt[i, j]
    return sound


@kernel
def invert_the_test(equation: Equation, point: Floats, widths: Floats) -> None:
    """Store how many times wider than the sandwich's each interval must be (Anderson and Rubin).

    At the true θ the equation is within 1.96 of its own standard error of 0, however weak it is.
    So each interval is stretched to the furthest θ, along its regression line, where that holds,
    or until it spans the prior. Call it just after `follow_root`, with widths of 1.
    """
    inverse = equation.matrices[1]
    for i in range(len(point)):
        prior = equation.prior[i]
        reach = math.sqrt(prior["variance"]) + abs(point[i] - prior["origin"]) / _QUANTILE
        furthest = reach / math.sqrt(equation.covariance[i, i])
        for side in (-1.0, 1.0):
            linear = _FIRST_CHECK * _QUANTILE
            if _rejection(equation, point, inverse[i], i, side * _FIRST_CHECK) > _PASSING * linear:
                continue
            stretch = widths[i]
            while stretch < furthest:
                rejection = _rejection(equation, point, inverse[i], i, side * stretch)
                if rejection > _DECISIVE:
                    break
                if rejection < _QUANTILE:
                    widths[i] = max(widths[i], stretch * min(_GROWTH, _QUANTILE / rejection))
                stretch *= _GROWTH


@formula
def _rejection(
    equation: Equation, point: Floats, test: Floats, index: int, stretch: float
) -> float:
    """|Σ t|/√(Σ t²), where t is `test`ᵀ times a pair's term, at `stretch` half-intervals away."""
    covariance, there, shift = equation.covariance, equation.vectors[0], equation.vectors[1]
    copy(point, there)
    for j in range(len(point)):
        there[j] += stretch * _QUANTILE * covariance[index, j] / math.sqrt(covariance[index, index])
        shift[j] = there[j] - equation.retired[1, j]
    total, variance, old = 0.0, 1e-300, equation.retired_sums
    for j in range(len(point)):
        total += test[j] * (equation.retired[0, j] - symmetric_product(old[SLOPE], shift, j))
        variance += test[j] * symmetric_product(old[SCATTER], test, j)
    for k in range(equation.progress[0]["kept"]):
        regressor = equation.regressors[k]
        _, _, weight, error = terms_of(
            equation.routes, equation.tables, equation.bits[k], dot(regressor, there), 1.0
        )
        term = weight * error * dot(regressor, test)
        total, variance = total + term, variance + term * term
    return (abs(total) + 1e-300) / math.sqrt(variance)


@kernel
def retire_half(equation: Equation, point: Floats, settled: bool) -> None:
    """Replace the older half of the kept pairs by their terms, linearised at `point`.

    They are dropped instead unless `point` is `settled` and their own A is sound: a blinded stretch
    has an A of noise, under which Q would rise without end. The equation's sums are spoilt.
    """
    now, sums, score, old = equation.progress[0], equation.sums, equation.score, equation.retired
    size, half = len(point), now["kept"] // 2
    for i in range(size):
        score[i] = 0.0
        for kind in range(3):
            for j in range(i + 1):
                sums[kind, i, j] = (i == j) * _RIDGE / equation.prior[i]["variance"]
    for k in range(now["kept"]):
        pair, regressor = equation.bits[k], equation.regressors[k]
        if k < half:
            add_pair(equation.routes, equation.tables, pair, regressor, point, 1.0, sums, score)
        else:
            equation.bits[k - half] = pair
            copy(regressor, equation.regressors[k - half])
    now["kept"] -= half
    if not (settled and _choose_slope(equation)):
        return
    shift = equation.vectors[0]
    for i in range(size):
        shift[i], old[1, i] = point[i] - old[1, i], point[i]
    for i in range(size):
        old[0, i] += score[i] - symmetric_product(equation.retired_sums[SLOPE], shift, i)
    for kind in range(3):
        for i in range(size):
            for j in range(i + 1):
                equation.retired_sums[kind, i, j] += sums[kind, i, j]
