"""The search for the posterior's mode."""

import math

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.adoption import adopt
from cpssim.estimators.evidence import add_measurements, retired_terms
from cpssim.estimators.memory import Posterior
from cpssim.estimators.prior import add_prior, probes_show_contrast, unaided_rates
from cpssim.estimators.pursuit import thresholds_follow
from cpssim.estimators.region import Region, project_weighted
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.binomial import log_max_likelihood
from cpssim.numerics.scoring import climb, scoring_step

_PRESENT, _WIDENED, _ORIGIN, _BEST = range(4)  # where a climb starts
_ALWAYS_SEARCH = 512  # measurements
_OUT_OF_REACH = 0.4  # a focus below this puts the threshold about 4 noise deviations from 0
_WIDENED_TOLERANCE, _WIDENED_STEPS = 0.5, 7


@kernel
def fit_mode(
    posterior: Posterior,
    theta: Floats,
    points: Floats,
    tolerance: float,
    limit: int,
) -> bool:
    """Centre the belief on the mode, which is also left in the first of four rows of `points`.
    Return whether nothing is suspect about it, and every route's contrast is clear.

    The first climb starts from the present estimate. If its mode is suspect, and a search is due,
    rivals climb from θ = 0 and the unaided rates. Far from the threshold the likelihood is flat, so
    the first starts with the noise widened until the threshold is in reach, and narrows it by
    halves. The climbs share one call, which is compiled once.
    """
    routes, prior, now, size = posterior.routes, posterior.prior, posterior.progress[0], len(theta)
    point, rival, trial, step = points[0], points[1], points[2], points[3]
    best, widest, suspect, out_of_reach = -math.inf, 1.0, False, False
    for start in range(4):
        if start == _ORIGIN and not out_of_reach:
            continue
        _set_start(start, theta, prior, routes, point, rival)
        focus = widest if start == _WIDENED else 1.0
        while True:
            wide = focus < 0.75
            now["focus"] = focus if wide else 1.0
            enough, steps = (_WIDENED_TOLERANCE, _WIDENED_STEPS) if wide else (tolerance, limit)
            height = climb(_evaluate, _propose, posterior, size, rival, trial, step, enough, steps)
            if not wide:
                break
            focus *= 2
        # Flips alone can mimic a few crossings, so a far mode must beat θ ≈ 0 by a margin.
        margin = 4.0 + size if start == _ORIGIN else 0.0
        won = not _PRESENT < start < _BEST or height + margin > best
        if won:
            best = height
            for i in range(len(point)):
                point[i] = rival[i]
        if start == _PRESENT:
            widest = _survey(routes, posterior.bits, now["kept"])
            out_of_reach = widest < _OUT_OF_REACH and not now["steered"]
            suspect = now["seen"] <= _ALWAYS_SEARCH or _is_suspect(posterior, point)
            if not suspect or now["seen"] < now["next_search"]:
                break
            now["next_search"] = 2 * now["seen"]
        elif won and (start == _ORIGIN or not out_of_reach):
            break  # the last rival has won, so the inverse information is already its own
    clear = adopt(
        theta, posterior.covariance, posterior.slopes, routes, prior, posterior.region, point
    )
    return clear and not suspect


@formula
def _set_start(
    start: int, theta: Floats, prior: Records, routes: Records, best: Floats, rival: Floats
) -> None:
    size = len(theta)
    for i in range(len(rival)):
        if start == _BEST:
            value = best[i]
        elif i < size:
            value = theta[i] if start == _PRESENT else prior[i]["origin"]
        else:
            route = routes[(i - size) >> 1]
            p, q = (route["p"], route["q"]) if start == _PRESENT else unaided_rates(route)
            value = q if (i - size) & 1 else p
        rival[i] = value


@formula
def _evaluate(posterior: Posterior, point: Floats) -> float:
    """The log posterior at `point`. Its score and information there are stored."""
    routes, tables, _, prior, regressors, bits, retired, progress, score, information, _, _ = (
        posterior
    )
    now = progress[0]
    value = retired_terms(retired, point, score, information)
    value += add_prior(prior, routes, point, score, information)
    now["log_likelihood"] = add_measurements(
        routes, tables, regressors, bits, 0, now["kept"], now["focus"], point, score, information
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
def _survey(routes: Records, bits: Records, count: int) -> float:
    """Sum each route's kept 0s and 1s, and return the focus that has every threshold in reach."""
    for sensor in range(len(routes)):
        route = routes[sensor]
        route["kept_ones"] = route["kept_zeros"] = 0.0
    focus = 1.0
    for k in range(count):
        kept = bits[k]
        route = routes[kept["sensor"]]
        route["kept_ones"] += kept["weight"] * kept["bit"]
        route["kept_zeros"] += kept["weight"] * (1 - kept["bit"])
        gap = abs(kept["level"] * kept["sharpness"] - route["median"])
        focus = min(focus, max(1.5 * route["spread"] / gap, 1e-4))
    return focus


@formula
def _is_suspect(posterior: Posterior, point: Floats) -> bool:
    """Whether the mode explains the bits little better than a coin for each route would, or
    gives a route a contrast of the opposite sign to its probes'.

    Thresholds that follow the output make coins of the bits on purpose.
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
