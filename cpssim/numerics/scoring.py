"""Fisher scoring of θ and the flip rates, for `joint`, `likelihood`, `consistency` and the audit.

A bit is 1 with probability m = (1 − p − q)·F + q, where F depends on φᵀθ. For n parameters and S
routes:

- a *point*, a *step* and the *score* hold θ's entries, followed by each route's p and q;
- the *information* has a row for each of those, with n columns for θ and two for the row's own
  route, as routes share nothing else. Only its lower triangle is read;
- its inverse is held as the covariance P of θ and, for each route, the *slopes* B and the
  covariance D of (p, q) given θ. So the cost is linear in S.

Everything here runs both compiled and, for the audit's hundreds of features, as Python on NumPy.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cpssim.compiler.jit import formula, vectorised
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import add_products, invert, multiply

NEITHER, BOTH, TIED, ONLY_P, ONLY_Q = range(5)
"""Which of a route's rates are learnt. TIED rates are one unknown, p = q."""

RATE_BLOCK = np.dtype(
    [("learnt", "i8"), ("p_variance", "f8"), ("q_variance", "f8"), ("pq_covariance", "f8")]
)
"""A route's unknowns, and its D."""

TOWARDS_EDGE = 0.9
"""The share of its way to 0 or 1 that a rate may go in one step."""

_LEAST_SHARE = 0.5**12  # of a step

Problem = TypeVar("Problem")
Values = TypeVar("Values", float, Floats)


@formula
def climb(
    evaluate: Callable[[Problem, Floats], float],
    propose: Callable[[Problem, Floats, Floats], float],
    problem: Problem,
    size: int,
    point: Floats,
    trial: Floats,
    step: Floats,
    tolerance: float,
    limit: int,
) -> float:
    """Move `point` uphill, for `limit` steps or until one promises less than `tolerance`.

    `evaluate` gives the height at a point. `propose` stores the step from the point that was last
    evaluated, and returns the rise that it promises. A step is halved until it does rise. The
    result is the height reached. θ has `size` entries, and `trial` and `step` are work space.
    """
    best, share, promise = -math.inf, 0.0, math.inf
    while True:
        for i in range(len(point)):
            old, move = point[i], share * step[i] if share else 0.0
            if i >= size:
                move = min(max(move, -TOWARDS_EDGE * old), TOWARDS_EDGE * (1 - old))
            trial[i] = old + move
        converged = promise < tolerance
        height = best + share * promise if converged else evaluate(problem, trial)
        if not (converged or height > best):
            share /= 2
            if share < _LEAST_SHARE:
                return best
            continue
        for i in range(len(point)):
            point[i] = trial[i]
        if converged or limit == 0:
            return height
        best, share, limit = height, min(1.0, 2 * share) if share else 1.0, limit - 1
        promise = propose(problem, point, step)


@formula
def probability_gradient(
    below: Values, slope: Values, p: Values | float, q: Values | float
) -> tuple[Values, Values, Values]:
    """∂m/∂(φᵀθ), ∂m/∂p and ∂m/∂q, from F and its slope ∂F/∂(φᵀθ)."""
    return (1 - p - q) * slope, -below, 1 - below


@formula
@vectorised
def add_bit(
    score: Floats,
    information: Floats,
    row: int,
    regressor: Floats,
    gradient: tuple[float, float, float],
    error: float,
    precision: float,
) -> None:
    """Add g·(s − m)/V to the score and ggᵀ/V to the information, where V = m(1 − m).

    g is m's gradient, `error` is s − m, `precision` is the bit's weight over V, and `row` is that
    of its route's p.
    """
    size = len(regressor)
    by_output, by_p, by_q = gradient
    for i in range(size):
        weighted = precision * by_output * regressor[i]
        score[i] += weighted * error
        information[row, i] += weighted * by_p
        information[row + 1, i] += weighted * by_q
        for j in range(np.uint64(i + 1)):
            information[i, j] += weighted * by_output * regressor[j]
    score[row] += precision * error * by_p
    score[row + 1] += precision * error * by_q
    information[row, size] += precision * by_p * by_p
    information[row + 1, size] += precision * by_p * by_q
    information[row + 1, size + 1] += precision * by_q * by_q


@formula
def scoring_step(
    score: Floats,
    information: Floats,
    blocks: Records,
    covariance: Floats,
    slopes: Floats,
    step: Floats,
) -> float:
    """Store I⁻¹ and the step I⁻¹·score, and return the rise that it promises, ½·stepᵀ·score.

    The rates are eliminated route by route: D = I_rr⁻¹, B = −D·I_rθ, P = (I_θθ + Σ Bᵀ·I_rθ)⁻¹. That
    overwrites θ's part of the score and of the information.
    """
    size, promise = len(covariance), 0.0
    for route in range(len(blocks)):
        block, row = blocks[route], size + 2 * route
        pp, pq, qq = (
            information[row, size],
            information[row + 1, size],
            information[row + 1, size + 1],
        )
        on_p = 1 / pp if block["learnt"] == ONLY_P else 0.0
        on_q = 1 / qq if block["learnt"] == ONLY_Q else 0.0
        shared = 0.0
        if block["learnt"] == BOTH:
            determinant = max(pp * qq - pq * pq, 1e-14 * pp * qq)
            on_p, on_q, shared = qq / determinant, pp / determinant, -pq / determinant
        elif block["learnt"] == TIED:
            on_p = on_q = shared = 1 / (pp + 2 * pq + qq)
        block["p_variance"], block["q_variance"], block["pq_covariance"] = on_p, on_q, shared
        p_score, q_score = score[row], score[row + 1]
        p_step, q_step = on_p * p_score + shared * q_score, shared * p_score + on_q * q_score
        step[row], step[row + 1] = p_step, q_step
        promise += p_step * p_score + q_step * q_score
        for i in range(size):
            with_p, with_q = information[row, i], information[row + 1, i]
            slopes[2 * route, i] = -(on_p * with_p + shared * with_q)
            slopes[2 * route + 1, i] = -(shared * with_p + on_q * with_q)
            score[i] -= with_p * p_step + with_q * q_step
    add_products(information, slopes)
    invert(information, covariance)
    promise += multiply(covariance, score, step)
    for row in range(len(slopes)):
        for i in range(size):
            step[size + row] += slopes[row, i] * step[i]
    return 0.5 * promise


@formula
def bound_rates(
    block: np.void,
    covariance: Floats,
    slopes: Floats,
    low: tuple[float, float],
    high: tuple[float, float],
    step: Floats,
    work: Floats,
) -> float:
    """Make a single route's step the best whose change in (p, q) lies from `low` to `high`.

    That change is the nearest in the norm of Σ⁻¹, where Σ = D + BPBᵀ. If it is δ away, θ's step
    gains PBᵀΣ⁻¹δ, and the promise falls by ½·δᵀΣ⁻¹δ, which is returned. `work` has two rows.
    """
    size = len(covariance)
    free_p, free_q = step[size], step[size + 1]
    p = min(max(free_p, low[0]), high[0])
    if p == free_p and low[1] <= free_q <= high[1]:
        return 0.0
    pp = block["p_variance"] + multiply(covariance, slopes[0], work[0])
    qq = block["q_variance"] + multiply(covariance, slopes[1], work[1])
    pq = block["pq_covariance"]
    for i in range(size):
        pq += slopes[0, i] * work[1, i]
    q_by_p, p_by_q = pq / pp if pp > 0 else 0.0, pq / qq if qq > 0 else 0.0
    q = min(max(free_q + q_by_p * (p - free_p), low[1]), high[1])
    p = min(max(free_p + p_by_q * (q - free_q), low[0]), high[0])
    left = qq - q_by_p * pq  # q's variance, given p
    on_q = (q - free_q - q_by_p * (p - free_p)) / left if left > 0 else 0.0
    on_p = (p - free_p) / pp - q_by_p * on_q if pp > 0 else 0.0
    for i in range(size):
        step[i] += on_p * work[0, i] + on_q * work[1, i]
    step[size], step[size + 1] = p, q
    return float(0.5 * (on_p * (p - free_p) + on_q * (q - free_q)))
