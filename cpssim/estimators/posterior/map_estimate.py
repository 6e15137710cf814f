"""The search for the maximum a posteriori (MAP) estimate, and recentring the belief on it."""

import math

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.posterior.inflation import thresholds_follow
from cpssim.estimators.posterior.log_likelihood import add_measurements, bits_in, compressed_terms
from cpssim.estimators.posterior.memory import Posterior
from cpssim.estimators.posterior.prior import (
    add_prior,
    probe_counts,
    probes_show_contrast,
    unaided_rates,
)
from cpssim.estimators.region import Region, project, project_weighted
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.binomial import log_max_likelihood
from cpssim.numerics.scoring import TIED, climb, scoring_step
from cpssim.sensors.words import code_in

_PRESENT, _WIDENED, _ORIGIN, _BEST = range(4)  # where a climb starts
_ALWAYS_SEARCH = 512  # measurements
_OUT_OF_REACH = 0.4  # a tempering below this puts the threshold about 4 noise deviations from 0
_WIDENED_TOLERANCE, _WIDENED_STEPS = 0.5, 7
_SETTLED_CONTRAST = 10.0  # standard errors between 1 − p − q and 0


@kernel
def fit_map(
    posterior: Posterior, theta: Floats, points: Floats, tolerance: float, limit: int
) -> bool:
    """Find the MAP estimate, leave it in `points[0]`, and recentre the belief on it.

    Returns whether it passes `_is_suspect`, and every route's 1 − p − q is clearly not 0.

    The first search starts from the present estimate. If its maximum is suspect, and a restart is
    due, others start from θ = 0 and the rates that the probes give. Far from the threshold the
    likelihood is flat, so one of those is tempered: it widens the noise until the threshold is in
    reach, and then narrows it by halves. All share one call of `climb`, which is so compiled once.
    """
    routes, prior, now, size = posterior.routes, posterior.prior, posterior.progress[0], len(theta)
    point, other, trial, step = points[0], points[1], points[2], points[3]
    best, widest, suspect, out_of_reach = -math.inf, 1.0, False, False
    for start in range(4):
        if start == _ORIGIN and not out_of_reach:
            continue
        _set_start(start, theta, prior, routes, point, other)
        tempering = widest if start == _WIDENED else 1.0
        while True:
            wide = tempering < 0.75
            now["tempering"] = tempering if wide else 1.0
            enough, steps = (_WIDENED_TOLERANCE, _WIDENED_STEPS) if wide else (tolerance, limit)
            height = climb(_evaluate, _propose, posterior, size, other, trial, step, enough, steps)
            if not wide:
                break
            tempering *= 2
        # Flips alone can mimic a few crossings, so a far maximum must beat θ ≈ 0 by a margin.
        margin = 4.0 + size if start == _ORIGIN else 0.0
        won = not _PRESENT < start < _BEST or height + margin > best
        if won:
            best = height
            for i in range(len(point)):
                point[i] = other[i]
        if start == _PRESENT:
            widest = _sum_kept_bits(routes, posterior.bits, now["kept"])
            out_of_reach = widest < _OUT_OF_REACH and not now["steered"]
            suspect = now["seen"] <= _ALWAYS_SEARCH or _is_suspect(posterior, point)
            if not suspect or now["seen"] < now["next_search"]:
                break
            now["next_search"] = 2 * now["seen"]
        elif won and (start == _ORIGIN or not out_of_reach):
            break  # the last start has won, so the inverse information is already its own
    clear = recentre(
        theta, posterior.covariance, posterior.slopes, routes, prior, posterior.region, point
    )
    return clear and not suspect


@formula
def _set_start(
    start: int, theta: Floats, prior: Records, routes: Records, best: Floats, other: Floats
) -> None:
    size = len(theta)
    for i in range(len(other)):
        if start == _BEST:
            value = best[i]
        elif i < size:
            value = theta[i] if start == _PRESENT else prior[i]["origin"]
        else:
            route = routes[(i - size) >> 1]
            p, q = (route["p"], route["q"]) if start == _PRESENT else unaided_rates(route)
            value = q if (i - size) & 1 else p
        other[i] = value


@formula
def _evaluate(posterior: Posterior, point: Floats) -> float:
    """The log posterior at `point`. Its score and information there are stored."""
    routes, tables, _, prior, regressors, bits, compressed, progress, score, info, _, _ = posterior
    now = progress[0]
    value = compressed_terms(compressed, point, score, info)
    value += add_prior(prior, routes, point, score, info)
    now["log_likelihood"] = add_measurements(
        routes, tables, regressors, bits, 0, now["kept"], now["tempering"], point, score, info
    )
    return value + now["log_likelihood"]  # type: ignore[no-any-return]


@formula
def _propose(posterior: Posterior, point: Floats, step: Floats) -> float:
    routes, _, region, _, _, _, _, _, score, information, covariance, slopes = posterior
    promise = scoring_step(score, information, routes, covariance, slopes, step)
    return promise + _stay_within(region, covariance, slopes, score, point, step, information[0])


@formula
def _stay_within(
    region: Region | None,
    covariance: Floats,
    slopes: Floats,
    score: Floats,
    point: Floats,
    step: Floats,
    work: Floats,
) -> float:
    """End the step at the quadratic's peak within Θ, and return the change in its promise."""
    if region is None:
        return 0.0
    size, change = len(covariance), 0.0
    goal = work[:size]
    for i in range(size):
        goal[i] = point[i] + step[i]
    project_weighted(goal, covariance, region)
    for i in range(size):
        shift = goal[i] - point[i] - step[i]
        step[i] = goal[i] - point[i]
        change += 0.5 * shift * score[i]
        for row in range(len(slopes)):
            step[size + row] += slopes[row, i] * shift
    return change


@formula
def _sum_kept_bits(routes: Records, bits: Records, count: int) -> float:
    """Sum each route's kept 0s and 1s. Return the tempering that puts every threshold in reach."""
    for sensor in range(len(routes)):
        route = routes[sensor]
        route["kept_ones"] = route["kept_zeros"] = 0.0
    tempering = 1.0
    for k in range(count):
        kept = bits[k]
        route = routes[kept["sensor"]]
        route["kept_ones"] += kept["weight"] * kept["bit"]
        route["kept_zeros"] += kept["weight"] * (bits_in(code_in(route), kept) - kept["bit"])
        gap = abs(kept["level"] * kept["inverse_scale"] - route["median"])
        tempering = min(tempering, max(1.5 * route["spread"] / gap, 1e-4))
    return tempering


@formula
def _is_suspect(posterior: Posterior, point: Floats) -> bool:
    """Whether `point` may be a false maximum.

    It may if it explains the bits little better than a coin for each route would, or if it gives 1
    − p − q another sign than the probes do. Thresholds that follow the output make the bits fair
    coins on purpose, so they are exempt from the first test.
    """
    routes, now = posterior.routes, posterior.progress[0]
    size, log_ratio = len(point) - 2 * len(routes), now["log_likelihood"]
    for sensor in range(len(routes)):
        route = routes[sensor]
        log_ratio -= log_max_likelihood(route["kept_ones"], route["kept_zeros"])
        p, q = unaided_rates(route)
        contrast, probed = 1 - point[size + 2 * sensor] - point[size + 2 * sensor + 1], 1 - p - q
        if contrast * probed < 0.5 * probed * probed and probes_show_contrast(route):
            return True
    return log_ratio < 30 + 3 * size and not thresholds_follow(posterior, point)


@formula
def recentre(
    theta: Floats,
    covariance: Floats,
    slopes: Floats,
    routes: Records,
    prior: Records,
    region: Region | None,
    point: Floats,
) -> bool:
    """Centre the belief on the MAP estimate `point`.

    Returns whether every route's rates are given or probed, with 1 − p − q far from 0. While every
    route may be blind, the maximum is only a pattern in noise, so the prior is restored instead.
    """
    size, blind, clear = len(theta), True, True
    for sensor in range(len(routes)):
        route, row = routes[sensor], 2 * sensor
        route["p"], route["q"] = point[size + row], point[size + row + 1]
        # The contrast 1 − p − q has the variance 1ᵀ(D + BPBᵀ)1.
        variance = route["p_variance"] + 2 * route["pq_covariance"] + route["q_variance"]
        for i in range(size):
            for j in range(size):
                left, right = (
                    slopes[row, i] + slopes[row + 1, i],
                    slopes[row, j] + slopes[row + 1, j],
                )
                variance += left * covariance[i, j] * right
        contrast = 1 - route["p"] - route["q"]
        route["trusted"] = route["fitted"] or contrast * contrast >= (12 + 3 * size) * variance
        if route["trusted"] or probes_show_contrast(route):
            blind = False
        if route["fitted"] or not contrast * contrast >= _SETTLED_CONTRAST**2 * variance:
            clear = False
    for i in range(size):
        if blind:
            point[i] = prior[i]["start"]
            for j in range(size):
                covariance[i, j] = prior[i]["variance"] * (i == j)
        theta[i] = point[i]
    if region is not None:
        project(theta, region)
    for sensor in range(len(routes)):
        route, row = routes[sensor], 2 * sensor
        if blind:
            _believe_probes(route)
            point[size + row], point[size + row + 1] = route["p"], route["q"]
        route["p_intercept"], route["q_intercept"] = route["p"], route["q"]
        for i in range(size):
            if blind:
                slopes[row, i] = slopes[row + 1, i] = 0.0
            route["p_intercept"] -= slopes[row, i] * theta[i]
            route["q_intercept"] -= slopes[row + 1, i] * theta[i]
    return clear and not blind


@formula
def _believe_probes(route: np.void) -> None:
    """Give the rates the mean r and the variance r(1 − r)/n of the probes alone."""
    (p, q), (ones, zeros) = unaided_rates(route), probe_counts(route)
    route["p"], route["q"] = p, q
    route["p_variance"], route["q_variance"] = p * (1 - p) / ones, q * (1 - q) / zeros
    route["pq_covariance"] = route["p_variance"] if route["learnt"] == TIED else 0.0
