"""Covariance inflation, for `joint` and `robust` while adaptive thresholds seek the output.

The thresholds go where the estimate is, and a controller acts on it too. So a posterior that is
narrow and wrong would keep away the very bits that could correct it.
"""

import math
from typing import Any

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.posterior.memory import Posterior
from cpssim.estimators.posterior.prior import PROOF
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot

Fit = Any
"""The Posterior of `joint`, or the Equation of `robust`, which has the fields used here."""

_FIRST_REFIT, _EARLY = 16, 256  # measurements
_EARLY_PROOF = 0.5  # standard errors for the sign of 1 − p − q; a refit undoes a wrong guess
_FLOOR, _FLOOR_DECAY = 0.05, 64.0  # a share of the prior's variance; measurements


def begin_inflation(posterior: Posterior) -> None:
    posterior.progress["steered"], posterior.progress["next_refit"] = True, _FIRST_REFIT
    posterior.routes["proof"] = _EARLY_PROOF


@kernel
def inflate_covariance(posterior: Fit, estimate: Floats, earlier: Floats, filtered: Floats) -> int:
    """Widen P after a refit, and return how many measurements to wait for the next refit.

    Over the first measurements the likelihood has many narrow peaks, so P gains 0.05·exp(−n/64) of
    the prior's variance. While the thresholds miss the output, the estimate lies just past the last
    of them. P then gains the square of each entry's move from the `earlier` estimate, which speeds
    the search up, and later also the covariance that was `filtered` before the refit.
    """
    now, covariance = posterior.progress[0], posterior.covariance
    early, off_target = now["seen"] < _EARLY, not thresholds_follow(posterior, estimate)
    for i in range(len(estimate)):
        if off_target:
            covariance[i, i] += (estimate[i] - earlier[i]) ** 2
            for j in range(0 if early else len(estimate)):
                covariance[i, j] += filtered[i, j]
        if early:
            share = _FLOOR * math.exp(-now["seen"] / _FLOOR_DECAY)
            covariance[i, i] += share * posterior.prior[i]["variance"]
    copy(estimate, earlier)
    for sensor in range(0 if early else len(posterior.routes)):
        posterior.routes[sensor]["proof"] = PROOF
    if not (early or off_target):
        return int(now["seen"])
    _untie_rates(posterior)
    now["next_search"] = 0
    return int(now["seen"] // 4 + 4)


@formula
def _untie_rates(posterior: Fit) -> None:
    """Let B = 0. It holds only within the narrow peak, and a long move would drag the rates off."""
    for sensor in range(len(posterior.routes)):
        route = posterior.routes[sensor]
        route["p_intercept"], route["q_intercept"] = route["p"], route["q"]
        for i in range(len(posterior.covariance)):
            posterior.slopes[2 * sensor, i] = posterior.slopes[2 * sensor + 1, i] = 0.0


@formula
def thresholds_follow(posterior: Fit, point: Floats) -> bool:
    """Whether most of the later kept bits had a moving threshold near the output at `point`."""
    count, near = posterior.progress[0]["kept"], 0
    for k in range(count // 2, count):
        kept = posterior.bits[k]
        route = posterior.routes[kept["sensor"]]
        z = (kept["level"] - dot(posterior.regressors[k], point)) * kept["inverse_scale"]
        near += math.isnan(route["threshold"]) and abs(z - route["median"]) < 2 * route["spread"]
    return bool(4 * near > count)
