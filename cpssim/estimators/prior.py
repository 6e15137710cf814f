"""What `joint` and `likelihood` believe before the first measurement: the prior, and the probes."""

import math

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.estimators.memory import NEITHER, ONLY_P, ONLY_Q, TIED, Posterior
from cpssim.estimators.region import Region
from cpssim.numerics.arrays import Floats
from cpssim.part import Setup

START, PRECISION, MIDDLE, REGION_PRECISION, ORIGIN = range(5)
"""The rows of Memory.prior."""

_OUTPUT_REACH = 6.0  # noise deviations
_TAIL = 3.0
_HALF_COUNT = 0.5  # keeps a rate off 0 and 1, where its information is infinite
_CONTRAST_COUNT = 2.0
FITTED_START = 0.1


def prior_of(setup: Setup, initial: list[float], region: Region) -> Floats:
    """A heavy-tailed factor about `initial`, and a Gaussian with the moments of Θ."""
    level = max(abs(sensor.threshold - sensor.noise.loc) for sensor in setup.sensors)
    reach = math.hypot(level, _OUTPUT_REACH * setup.noise_deviation)
    variance = (reach / setup.regressor_scale) ** 2
    variance[: setup.order * setup.inputs] /= math.sqrt(max(setup.order * setup.inputs, 1))
    if np.isfinite(region.lower).all():
        middle, precision = (
            (region.lower + region.upper) / 2,
            12 / (region.upper - region.lower) ** 2,
        )
    else:
        middle, precision = np.zeros(setup.size), np.full(setup.size, 3 / region.radius**2)
    origin = np.clip(0.0, region.lower, region.upper)
    return np.array([initial, 1 / variance, middle, precision, origin])


@formula
def add_prior(state: Posterior, point: Floats, terms: Floats) -> float:
    """Add the terms of the prior and of the probes at `point`, and return their log density.

    For θ it is −(ν/2)·log(1 + Q/ν) − ½Σ(θ_i − middle_i)²/variance_i, where Q is
    Σ(θ_i − centre_i)²/scale_i². The first part widens with θ, so a wrong scale costs little. Its
    centre is the nearer of `initial` and 0, so a wild guess costs little too.
    """
    size, prior = len(state.theta), state.memory.prior
    from_start, from_origin = 0.0, 0.0
    for i in range(size):
        from_start += prior[PRECISION, i] * (point[i] - prior[START, i]) ** 2
        from_origin += prior[PRECISION, i] * (point[i] - prior[ORIGIN, i]) ** 2
    centre, distance = START if from_start <= from_origin else ORIGIN, min(from_start, from_origin)
    tail = _TAIL + 0.5 * size
    value = -0.5 * tail * math.log(1 + distance / tail)
    for i in range(size):
        precision, offset = prior[PRECISION, i] / (1 + distance / tail), point[i] - prior[MIDDLE, i]
        pull = prior[REGION_PRECISION, i] * offset
        terms[i, i] += precision + prior[REGION_PRECISION, i]
        terms[i, size + 2] -= precision * (point[i] - prior[centre, i]) + pull
        value -= 0.5 * pull * offset
    for sensor in range(len(state.routes)):
        value += _add_rate_prior(state, sensor, point, terms)
    return value


@formula
def _add_rate_prior(state: Posterior, sensor: int, point: Floats, terms: Floats) -> float:
    """Binomial probes with half a count on each side; for fitted rates, √(pq)·(1 − p − q)²."""
    route, size = state.routes[sensor], len(state.theta)
    first, value = size + 2 * sensor, 0.0
    for which in range(2):
        if not is_learnt(route["learnt"], which):
            continue
        rate, row = point[first + which], first + which
        count = route["zeros"] if which else route["ones"]
        flipped = route["zeros_flipped"] if which else route["ones_flipped"]
        intact = 0.0 if route["fitted"] else count - flipped + _HALF_COUNT
        flipped += _HALF_COUNT
        value += flipped * math.log(rate) + intact * math.log(1 - rate)
        terms[row, size + 2] += flipped / rate - intact / (1 - rate)
        observed = flipped / rate**2 + intact / (1 - rate) ** 2
        terms[row, size + which] += max(observed, (flipped + intact) / (rate * (1 - rate)))
    if route["fitted"]:
        contrast = 1 - point[first] - point[first + 1]
        if contrast <= 0:
            return -math.inf
        value += _CONTRAST_COUNT * math.log(contrast)
        for row in range(first, first + 2):
            terms[row, size + 2] -= _CONTRAST_COUNT / contrast
            terms[row, size] += _CONTRAST_COUNT / contrast**2
            terms[row, size + 1] += _CONTRAST_COUNT / contrast**2
    return value


@formula
def is_learnt(learnt: int, which: int) -> bool:
    """Whether a route's p (`which` = 0) or q (1) is an unknown."""
    return learnt != NEITHER and learnt != (ONLY_P if which else ONLY_Q)


@formula
def unaided_rates(state: Posterior, sensor: int) -> tuple[float, float]:
    """A route's (p, q) without the measurements: as given, as probed, or a mild guess."""
    route = state.routes[sensor]
    p, q = route["p"], route["q"]
    if route["learnt"] == NEITHER:
        return p, q
    if route["learnt"] == ONLY_P:
        return FITTED_START * (1 - q), q
    if route["learnt"] == ONLY_Q:
        return p, FITTED_START * (1 - p)
    if route["fitted"]:
        return FITTED_START, FITTED_START
    ones, zeros = route["ones"] + 2 * _HALF_COUNT, route["zeros"] + 2 * _HALF_COUNT
    lost, gained = route["ones_flipped"] + _HALF_COUNT, route["zeros_flipped"] + _HALF_COUNT
    if route["learnt"] == TIED:
        return (lost + gained) / (ones + zeros), (lost + gained) / (ones + zeros)
    return lost / ones, gained / zeros


@formula
def probes_show_contrast(state: Posterior, sensor: int) -> bool:
    """Whether the probes alone put 1 − p − q at least 2.5 standard errors from 0."""
    route = state.routes[sensor]
    p, q = unaided_rates(state, sensor)
    blind = 0.5 * (1 - p + q)  # the share of ones received, were the route blind
    variance = blind * (1 - blind) * (1 / (route["ones"] + 1) + 1 / (route["zeros"] + 1))
    return (1 - p - q) ** 2 > 6.25 * variance
