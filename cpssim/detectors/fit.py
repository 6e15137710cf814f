"""The null hypothesis's best fit to a route's bits: one θ, and one (p, q) for all of them."""

import math
from typing import NamedTuple

import numpy as np

from cpssim.compiler.jit import formula, integer, routine
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot
from cpssim.numerics.scoring import (
    BOTH,
    RATE_BLOCK,
    TOWARDS_EDGE,
    add_bit,
    bound_rates,
    climb,
    probability_gradient,
    scoring_step,
)
from cpssim.sensors.distribution import cdf_and_pdf
from cpssim.sensors.threshold import Sensing, probability_of_one

_SLACK = 1e-4  # added to each bit's probability, which can only favour the null hypothesis
_MOST_STEPS = 60
_TOLERANCE = 0.01  # in the log-likelihood
_FIRST_DAMPING = 1e-2
_LEAST_SMOOTHING, _MOST_SMOOTHING = 0.02, 1e9
_SHARPENING = 3.0
_LOGISTIC_SLOPE = math.pi / math.sqrt(3)  # for a deviation of 1
_LAST_FIT, _FIRST_SMOOTHED, _FIRST_AT_ZERO, _STARTS = 0, 3, 5, 7

_FIT = np.dtype([*RATE_BLOCK.descr, ("smoothing", "f8"), ("damping", "f8"), ("trials", "i8")])
"""`trials` counts the points evaluated since the last step was proposed."""


class _Problem(NamedTuple):
    model: np.void
    tables: Floats
    rows: Floats
    probes: Floats
    block: Records
    score: Floats
    information: Floats
    covariance: Floats
    slopes: Floats
    work: Floats


@formula
def log_likelihood(
    model: np.void,
    tables: Floats,
    rows: Floats,
    probes: Floats,
    point: Floats,
    smoothing: float,
    score: Floats,
    information: Floats,
) -> float:
    """The log-likelihood of measurements and probes. Its terms are added to `score`, if any.

    Each of `rows` holds φ, the noise's inverse scale, the bit and its level. `probes` are counted
    by value sent and received.
    """
    size, total = len(point) - 2, 0.0
    p, q = point[size], point[size + 1]
    for k in range(len(rows) + 2 * (len(probes) > 0)):
        regressor, sent = point[:size], k - len(rows)
        if sent < 0:
            regressor, inverse_scale, ones = rows[k, :size], rows[k, size], rows[k, size + 1]
            z = (rows[k, size + 2] - dot(regressor, point)) * inverse_scale
            below, density = _smoothed(model, tables, z, smoothing)
            zeros, slope = 1 - ones, -density * inverse_scale
        else:  # a probe's F is 0 or 1, whatever θ is
            below, slope, zeros, ones = 1.0 * sent, 0.0, probes[sent, 0], probes[sent, 1]
        p_one = probability_of_one(below, p, q)
        of_zero, of_one = 1 - p_one + _SLACK, p_one + _SLACK
        total += (ones * math.log(of_one) if ones else 0.0) + (
            zeros * math.log(of_zero) if zeros else 0.0
        )
        if len(score) and zeros + ones:
            error = (ones * of_zero - zeros * of_one) / (zeros + ones)
            gradient = probability_gradient(below, slope, p, q)
            add_bit(
                score,
                information,
                size,
                regressor,
                gradient,
                error,
                (zeros + ones) / (of_zero * of_one),
            )
    return total


@formula
def _smoothed(model: np.void, tables: Floats, z: float, smoothing: float) -> tuple[float, float]:
    """F(z) and f(z), if `smoothing` is 0.

    Up to 1, it is the share of logistic noise of the same median and spread that is mixed in.
    Past 1, it is how much wider that noise is made.
    """
    below, density = cdf_and_pdf(tables, model["table"], z)
    if smoothing:
        share, slope = (
            min(smoothing, 1.0),
            _LOGISTIC_SLOPE / (model["spread"] * max(smoothing, 1.0)),
        )
        logistic = (1 + math.tanh(slope * (z - model["median"]) / 2)) / 2
        below += share * (logistic - below)
        density += share * (slope * logistic * (1 - logistic) - density)
    return below, density


@routine
def find_fit(
    sensing: Sensing,
    sensor: int,
    rows: Floats,
    probes: Floats,
    estimate: Floats,
    needed: float,
    point: Floats,
) -> bool:
    """Look for a (θ, p, q) whose log-likelihood passes `needed`, and leave it in `point`.

    The likelihood is not concave, so the search starts from the last fit, the estimate and zero,
    with either sign of 1 − p − q. Where the noise is small or bounded it has flats and cliffs, so
    each start is also tried with the noise smoothed at first.
    """
    size, model, tables = len(estimate), sensing.sensors[sensor], sensing.tables
    block, trial, step = np.empty(1, _FIT), np.empty(size + 2), np.empty(size + 2)
    problem = _Problem(
        model,
        tables,
        rows,
        probes,
        block,
        np.empty(size + 2),
        np.empty((size + 2, size + 2)),
        np.empty((size, size)),
        np.empty((2, size)),
        np.empty((2, size)),
    )
    block[0]["learnt"] = BOTH
    for start in range(_STARTS):
        if start != _LAST_FIT:
            for i in range(size):
                point[i] = estimate[i] if start < _FIRST_AT_ZERO else 0.0
            point[size] = point[size + 1] = 0.1 if start & 1 else 0.9
        smoothing = 0.0
        if start >= _FIRST_SMOOTHED:
            smoothing = 1.0
            for k in range(len(rows)):
                distance = abs(rows[k, size + 2] - dot(rows[k, :size], point)) * rows[k, size]
                smoothing += distance / (model["spread"] * len(rows))
        smoothing = min(smoothing, _MOST_SMOOTHING)
        while True:
            smoothed = smoothing > _LEAST_SMOOTHING
            block[0]["smoothing"] = smoothing if smoothed else 0.0
            block[0]["damping"], block[0]["trials"] = _FIRST_DAMPING, 0
            height = climb(
                _evaluate,
                _propose,
                problem,
                size,
                point,
                trial,
                step,
                _TOLERANCE,
                integer(_MOST_STEPS),
            )
            if not smoothed:
                break
            smoothing /= _SHARPENING
        if height > needed:
            return True
    return False


@formula
def _evaluate(problem: _Problem, point: Floats) -> float:
    model, tables, rows, probes, block, score, information, _, _, _ = problem
    block[0]["trials"] += 1
    for i in range(len(score)):
        score[i] = 0.0
        for j in range(len(score)):
            information[i, j] = 0.0
    return log_likelihood(
        model, tables, rows, probes, point, block[0]["smoothing"], score, information
    )


@formula
def _propose(problem: _Problem, point: Floats, step: Floats) -> float:
    """The scoring step within 0 ≤ p, q ≤ 1. With no prior the information may be singular, so its
    diagonal is raised by a share that falls tenfold after a whole step, and else rises tenfold.
    """
    _, _, _, _, block, score, information, covariance, slopes, work = problem
    fit = block[0]
    fit["damping"] *= 0.1 if fit["trials"] == 1 else 10.0
    fit["trials"] = 0
    for i in range(len(score)):
        information[i, i] = information[i, i] * (1 + fit["damping"]) + 1e-100
    promise = scoring_step(score, information, block, covariance, slopes, step)
    p, q = point[-2], point[-1]
    low, high = (
        (-TOWARDS_EDGE * p, -TOWARDS_EDGE * q),
        (TOWARDS_EDGE * (1 - p), TOWARDS_EDGE * (1 - q)),
    )
    promise -= bound_rates(fit, covariance, slopes, low, high, step, work)
    if not promise >= _TOLERANCE:  # where the likelihood is flat, such a step may be endless
        for i in range(len(step)):
            step[i] = 0.0
        return 0.0
    return promise
