"""Fisher scoring: climbing to the posterior's mode, at a cost linear in the number of sensors."""

import math

import numpy as np

from cpssim.compiler.jit import formula, routine
from cpssim.estimators.evidence import add_measurements, retired_terms
from cpssim.estimators.memory import BOTH, ONLY_P, ONLY_Q, TIED, Posterior
from cpssim.estimators.prior import add_prior
from cpssim.estimators.region import project_weighted
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, invert

_HALVINGS = 12
_TOWARDS_EDGE = 0.9  # the share of its way to 0 or 1 that a rate may go in one step


@routine
def climb(
    state: Posterior, point: Floats, focus: float, tolerance: float, limit: int
) -> tuple[float, float]:
    """Move `point` uphill, for `limit` steps or until one promises less than `tolerance`.

    Leaves the inverse information in the state's covariance and rate beliefs. Returns the log
    posterior, and the kept measurements' part of it.
    """
    terms = np.empty((len(point), len(state.theta) + 3))
    step, trial = np.zeros(len(point)), np.empty(len(point))
    best, fit, share = -math.inf, 0.0, 1.0
    for _ in range(limit):
        _advance(state, point, step, share, trial)
        value = retired_terms(state, trial, terms) + add_prior(state, trial, terms)
        trial_fit = add_measurements(state, 0, trial, focus, terms)
        if not value + trial_fit > best:
            share /= 2
            if share < 0.5**_HALVINGS:
                break
            continue
        best, fit, share = value + trial_fit, trial_fit, min(1.0, 2 * share)
        copy(trial, point)
        promise = newton_direction(state, point, terms, step)
        if promise < tolerance:
            _advance(state, point, step, share, point)
            return best + share * promise, fit
    return best, fit


@formula
def _advance(state: Posterior, point: Floats, step: Floats, share: float, to: Floats) -> None:
    for i in range(len(point)):
        move = share * step[i]
        if i >= len(state.theta):
            move = min(max(move, -_TOWARDS_EDGE * point[i]), _TOWARDS_EDGE * (1 - point[i]))
        to[i] = point[i] + move


@routine
def newton_direction(state: Posterior, point: Floats, terms: Floats, step: Floats) -> float:
    """Store the step to the quadratic's peak within Θ, and return the rise that it promises.

    The rates are eliminated route by route: D = I_rr⁻¹, B = −D·I_rθ, P = (I_θθ + Σ I_θr·B)⁻¹.
    """
    size, beliefs = len(state.theta), state.memory.rate_beliefs
    score, goal = size + 2, np.empty(size)
    promise = 0.0
    for sensor in range(len(state.routes)):
        _invert_rate_block(state, sensor, terms)
        first = size + 2 * sensor
        for row in range(first, first + 2):
            on_p, on_q = beliefs[row - size, size], beliefs[row - size, size + 1]
            step[row] = on_p * terms[first, score] + on_q * terms[first + 1, score]
            promise += 0.5 * step[row] * terms[row, score]
            for i in range(size):
                slope = -(on_p * terms[first, i] + on_q * terms[first + 1, i])
                beliefs[row - size, i] = slope
                terms[i, score] += slope * terms[row, score]
                for j in range(i + 1):
                    terms[i, j] += slope * terms[row, j]
    invert(terms, state.covariance)
    for i in range(size):
        goal[i] = point[i]
        for j in range(size):
            goal[i] += state.covariance[i, j] * terms[j, score]
    project_weighted(goal, state.covariance, state.region)
    for i in range(size):
        step[i] = goal[i] - point[i]
        promise += 0.5 * step[i] * terms[i, score]
        for row in range(size, len(point)):
            step[row] += beliefs[row - size, i] * step[i]
    return promise


@formula
def _invert_rate_block(state: Posterior, sensor: int, terms: Floats) -> None:
    """D: the inverse of a route's information, over the rates that are unknown."""
    size, learnt = len(state.theta), state.routes[sensor]["learnt"]
    row = size + 2 * sensor
    pp, pq, qq = terms[row, size], terms[row + 1, size], terms[row + 1, size + 1]
    on_p = 1 / pp if learnt == ONLY_P else 0.0
    on_q = 1 / qq if learnt == ONLY_Q else 0.0
    shared = 0.0
    if learnt == BOTH:
        determinant = max(pp * qq - pq * pq, 1e-14 * pp * qq)
        on_p, on_q, shared = qq / determinant, pp / determinant, -pq / determinant
    elif learnt == TIED:
        on_p = on_q = shared = 1 / (pp + 2 * pq + qq)
    beliefs = state.memory.rate_beliefs
    beliefs[2 * sensor, size], beliefs[2 * sensor, size + 1] = on_p, shared
    beliefs[2 * sensor + 1, size], beliefs[2 * sensor + 1, size + 1] = shared, on_q
