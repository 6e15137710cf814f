"""Replacing the belief by the posterior's mode and inverse information."""

import math

import numpy as np

from cpssim.compiler.jit import formula, routine
from cpssim.estimators.evidence import fade, retire
from cpssim.estimators.memory import NEVER, Posterior
from cpssim.estimators.prior import ORIGIN, START, add_prior, probes_show_contrast, unaided_rates
from cpssim.estimators.region import project
from cpssim.estimators.scoring import climb, newton_direction
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy

_ALWAYS_SEARCH = 512  # measurements
_SETTLING = 4096  # the fewest measurements after which the refits may stop
_SETTLED_DOUBT = 0.125  # the output's variance under the belief, as a share of the noise's
_SETTLED_CONTRAST = 10.0  # standard errors between 1 − p − q and 0
_LINEARISATION_LOSS = 1.15
_TOLERANCE = 0.5
_FINE_TOLERANCE = 1e-8
_PASSES = 30
_OUT_OF_REACH = 0.4  # a focus below this puts the threshold about 4 noise deviations from 0


@routine
def refit(state: Posterior, variance_weights: Floats) -> None:
    """Climb from the filter's estimate and, where that mode is in doubt, from scratch too."""
    clock = state.memory.clock[0]
    forgets = clock["forgetting"] < 1
    if forgets:
        fade(state)
    point = np.empty(len(state.memory.retired))
    _current_point(state, point)
    value, fit = climb(state, point, 1.0, _TOLERANCE, _PASSES)
    doubted = clock["seen"] <= _ALWAYS_SEARCH or _in_doubt(state, point, fit)
    if doubted and (forgets or clock["seen"] >= clock["next_search"]):
        clock["next_search"] = 2 * clock["seen"]
        search(state, point, value, _TOLERANCE, _PASSES)
    adopt(state, point)
    if not (forgets or doubted) and _has_settled(state, variance_weights):
        _settle(state)
        return
    if forgets or clock["kept"] == len(state.memory.bits):
        retire(state, point)
    room = len(state.memory.bits) - clock["kept"]
    clock["next_refit"] = clock["seen"] + min(clock["seen"], room)


@formula
def _has_settled(state: Posterior, variance_weights: Floats) -> bool:
    """Whether the belief is so narrow that the filter's linearisations lose nothing more."""
    doubt = 0.0
    for i in range(len(state.theta)):
        doubt += state.covariance[i, i] * variance_weights[i]
    for sensor in range(len(state.routes)):
        if state.routes[sensor]["fitted"] or not _is_clear(state, sensor, _SETTLED_CONTRAST**2):
            return False
    return doubt < _SETTLED_DOUBT and state.memory.clock[0]["seen"] >= _SETTLING


@formula
def _settle(state: Posterior) -> None:
    """Stop refitting. The bits so far stay linearised at this θ̂, and so count for less."""
    state.memory.clock[0]["next_refit"] = NEVER
    for i in range(len(state.theta)):
        for j in range(len(state.theta)):
            state.covariance[i, j] *= _LINEARISATION_LOSS


@routine
def fit_all(state: Posterior) -> None:
    """Fit to convergence, from the present θ̂ and from scratch."""
    point = np.empty(len(state.memory.retired))
    _unaided_point(state, state.theta, point)
    value, _ = climb(state, point, 1.0, _FINE_TOLERANCE, 10 * _PASSES)
    search(state, point, value, _FINE_TOLERANCE, 10 * _PASSES)
    adopt(state, point)


@formula
def _unaided_point(state: Posterior, theta: Floats, point: Floats) -> None:
    size = len(state.theta)
    for i in range(size):
        point[i] = theta[i]
    for sensor in range(len(state.routes)):
        point[size + 2 * sensor], point[size + 2 * sensor + 1] = unaided_rates(state, sensor)


@formula
def _current_point(state: Posterior, point: Floats) -> None:
    size = len(state.theta)
    copy(state.theta, point)
    for sensor in range(len(state.routes)):
        route = state.routes[sensor]
        point[size + 2 * sensor], point[size + 2 * sensor + 1] = route["p"], route["q"]


@routine
def search(state: Posterior, point: Floats, value: float, tolerance: float, passes: int) -> None:
    """Climb from θ = 0 and the unaided rates, and move `point` there if that beats `value`.

    Far from the threshold the likelihood is flat, so the climb starts with the noise widened
    until the threshold is in reach, and narrows it by halves.
    """
    rival = np.empty(len(point))
    _unaided_point(state, state.memory.prior[ORIGIN], rival)
    focus = 1.0
    for k in range(state.memory.clock[0]["kept"]):
        kept = state.memory.bits[k]
        model = state.sensing.sensors[kept["sensor"]]
        gap = abs(model["level"] * kept["sharpness"] - model["median"])
        focus = min(focus, max(1.5 * model["spread"] / gap, 1e-4))
    out_of_reach = focus < _OUT_OF_REACH
    while focus < 0.75:
        climb(state, rival, focus, _TOLERANCE, 8)
        focus *= 2
    value = _challenge(state, point, value, rival, tolerance, passes)
    if out_of_reach:
        # Flips alone can mimic a few crossings, so a far mode must beat θ ≈ 0 by a margin.
        _unaided_point(state, state.memory.prior[ORIGIN], rival)
        _challenge(state, point, value - (4 + len(state.theta)), rival, tolerance, passes)


@formula
def _challenge(
    state: Posterior, point: Floats, value: float, rival: Floats, tolerance: float, passes: int
) -> float:
    """Climb from `rival`, end on the higher of the two modes, and return its log posterior."""
    height = climb(state, rival, 1.0, tolerance, passes)[0]
    if height > value:
        copy(rival, point)
        return height
    return climb(state, point, 1.0, tolerance, passes)[0]  # restores this mode's covariance


@routine
def _in_doubt(state: Posterior, point: Floats, fit: float) -> bool:
    """Whether the mode explains the bits little better than a coin for each route would, or
    gives a route a contrast of the opposite sign to its probes'.
    """
    size, sensors = len(state.theta), len(state.routes)
    counts = np.zeros(2 * sensors)
    for k in range(state.memory.clock[0]["kept"]):
        kept = state.memory.bits[k]
        counts[2 * kept["sensor"] + kept["bit"]] += kept["weight"]
    for sensor in range(sensors):
        total = counts[2 * sensor] + counts[2 * sensor + 1]
        for row in range(2 * sensor, 2 * sensor + 2):
            if counts[row] > 0:
                fit -= counts[row] * math.log(counts[row] / total)
        p, q = unaided_rates(state, sensor)
        contrast = 1 - point[size + 2 * sensor] - point[size + 2 * sensor + 1]
        if contrast * (1 - p - q) < 0.5 * (1 - p - q) ** 2 and probes_show_contrast(state, sensor):
            return True
    return fit < 30 + 3 * size


@formula
def adopt(state: Posterior, point: Floats) -> None:
    """Centre the belief on `point`, the end of the last climb.

    While every route may be blind, a mode is a pattern in noise, and the prior stands instead.
    """
    size, beliefs = len(state.theta), state.memory.rate_beliefs
    blind = True
    for sensor in range(len(state.routes)):
        route = state.routes[sensor]
        route["p"], route["q"] = point[size + 2 * sensor], point[size + 2 * sensor + 1]
        route["trusted"] = route["fitted"] != 0 or _is_clear(state, sensor, 12.0 + 3 * size)
        blind = blind and not (route["trusted"] or probes_show_contrast(state, sensor))
    if blind:
        _prior_belief(state, point)
    for i in range(size):
        state.theta[i] = point[i]
    project(state.theta, state.region)
    for row in range(len(beliefs)):
        beliefs[row, size + 2] = point[size + row]
        for i in range(size):
            beliefs[row, size + 2] -= beliefs[row, i] * state.theta[i]
    for sensor in range(len(state.routes)):
        route = state.routes[sensor]
        route["p"], route["q"] = point[size + 2 * sensor], point[size + 2 * sensor + 1]


@routine
def _prior_belief(state: Posterior, mean: Floats) -> None:
    """Set `mean` and the covariances to those of the prior and the probes alone."""
    _unaided_point(state, state.memory.prior[START], mean)
    terms = np.zeros((len(mean), len(state.theta) + 3))
    add_prior(state, mean, terms)
    newton_direction(state, mean, terms, np.empty(len(mean)))


@formula
def _is_clear(state: Posterior, sensor: int, margin: float) -> bool:
    """Whether (1 − p − q)² is at least `margin` times its variance, 1ᵀ(D + BPBᵀ)1."""
    size, beliefs, row = len(state.theta), state.memory.rate_beliefs, 2 * sensor
    variance = beliefs[row, size] + 2 * beliefs[row + 1, size] + beliefs[row + 1, size + 1]
    for i in range(size):
        for j in range(size):
            left, right = (
                beliefs[row, i] + beliefs[row + 1, i],
                beliefs[row, j] + beliefs[row + 1, j],
            )
            variance += left * state.covariance[i, j] * right
    route = state.routes[sensor]
    return (1 - route["p"] - route["q"]) ** 2 >= margin * variance
