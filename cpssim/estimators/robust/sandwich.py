"""The linearised equation of `robust`: Newton steps, sandwich covariance and compression."""

import math

import numpy as np

from cpssim.compiler.jit import formula, integer, kernel
from cpssim.estimators.robust.equation import (
    EXPECTED_SLOPE,
    SCATTER,
    SLOPE,
    Equation,
    add_pair,
    inverse_of,
    symmetric_product,
)
from cpssim.estimators.robust.intervals import BEND, NEAR_SHARE, SHARE, nonlinearity
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot, multiply
from cpssim.sensors.words import code_in

_AGREEMENT = 2.0  # the factor within which A must lie of its expected value, to be used
_LONGEST_STEP = 1.0  # in noise deviations of the output
# Far from the threshold, a random excess of t standard errors in the flips makes a root with a bend
# of about 1/t². Linear terms taken there would pin θ̂ to it for good.
_MOST_BEND, _MOST_BEND_IN_TAILS, _LEAST_NEAR_SHARE = 0.25, 0.02, 0.15
_RIDGE = 0.1  # of the prior's precision


@formula
def _choose_slope(equation: Equation) -> bool:
    """Leave A⁻¹ in the work space, or E[A]⁻¹ if A is far from E[A]. Return whether A is *regular*,
    that is, near enough to be used.
    """
    expected, inverse = equation.vectors[1], inverse_of(equation, integer(EXPECTED_SLOPE))
    for i in range(len(inverse)):
        expected[i] = inverse[i, i]
    inverse, regular = inverse_of(equation, integer(SLOPE)), True
    for i in range(len(inverse)):
        regular = regular and expected[i] < _AGREEMENT * inverse[i, i] < _AGREEMENT**2 * expected[i]
    if not regular:
        inverse_of(equation, integer(EXPECTED_SLOPE))
    return regular


@kernel
def follow_root(equation: Equation, point: Floats, sizes: Floats, inflation: Floats) -> bool:
    """Move to the root of the linearised equation, and store the covariance there.

    That is A⁻¹BA⁻¹ plus `inflation`. Bits that θ̂ explains perfectly leave B at 0, so it is at
    least about A⁻¹/2. A move d shifts the output by √(Σ sizesᵢ·dᵢ²) noise deviations. Returns
    whether A was regular.
    """
    size, score, sums, covariance = len(point), equation.score, equation.sums, equation.covariance
    regular, inverse = _choose_slope(equation), equation.matrices[1]
    step, row, length = equation.vectors[0], equation.vectors[1], 0.0
    multiply(inverse, score, step)
    for i in range(size):
        length += sizes[i] * step[i] * step[i]
    share = _LONGEST_STEP / max(math.sqrt(length), _LONGEST_STEP)
    for i in range(size):
        point[i], score[i] = point[i] + share * step[i], 0.0
    lacking = 0.0
    for i in range(size):
        for j in range(size):
            row[j] = symmetric_product(sums[SCATTER], inverse[i], j)
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = dot(row, inverse[j])
        lacking = max(lacking, 1 / _AGREEMENT - covariance[i, i] / inverse[i, i])
    for i in range(size):
        for j in range(size):
            covariance[i, j] += lacking * inverse[i, j] + inflation[i, j]
    return regular


@formula
def _continues(code: np.void | None, pair: np.void) -> bool:
    if code is None:
        return False
    return bool(pair["continues"])


@kernel
def compress_half(equation: Equation, point: Floats, settled: bool) -> None:
    """Replace the older half of the kept pairs by their terms, linearised at `point`.

    They are dropped instead unless `point` is `settled`, the equation is nearly linear there, and
    their own A is regular: a blinded stretch has an A of noise, under which Q would rise without
    end. The memory must be full, and the equation's sums those at `point`. They are spoilt.
    """
    now, sums, score, old = equation.progress[0], equation.sums, equation.score, equation.compressed
    size, half = len(point), now["kept"] // 2
    while _continues(code_in(equation.routes[0]), equation.bits[half]):
        half += 1
    inverse = inverse_of(equation, integer(EXPECTED_SLOPE))
    work, measures = equation.vectors[0], equation.vectors[1:]
    routes, tables, regressors = equation.routes, equation.tables, equation.regressors
    nonlinearity(
        routes,
        tables,
        regressors,
        equation.bits[: now["kept"]],
        point,
        inverse,
        measures,
        work,
        work[:0],
    )
    for i in range(size):
        near = measures[NEAR_SHARE, i] > _LEAST_NEAR_SHARE * measures[SHARE, i]
        settled = settled and measures[BEND, i] < (_MOST_BEND if near else _MOST_BEND_IN_TAILS)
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
        old[0, i] += score[i] - symmetric_product(equation.compressed_sums[SLOPE], shift, i)
    for kind in range(3):
        for i in range(size):
            for j in range(i + 1):
                equation.compressed_sums[kind, i, j] += sums[kind, i, j]
