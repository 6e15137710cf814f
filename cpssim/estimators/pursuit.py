"""The refits of `joint` and `robust` while steered thresholds have yet to find the output.

The thresholds go where the belief is, and a controller acts on it too. So a belief that is narrow
and wrong would keep away the very bits that could correct it.
"""

import math

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.equation import Equation
from cpssim.estimators.memory import Posterior
from cpssim.estimators.prior import PROOF
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot

_FIRST_REFIT, _OPENING = 16, 256  # measurements
_OPENING_PROOF = 0.5  # of the contrast's sign, as the next refit undoes a wrong guess
_LINGERING, _LINGERING_FOR = 0.05, 64.0  # a share of the prior's variance, and its measurements


def begin_pursuit(posterior: Posterior) -> None:
    posterior.progress["steered"], posterior.progress["next_refit"] = True, _FIRST_REFIT
    posterior.routes["proof"] = _OPENING_PROOF


@kernel
def pursue(posterior: Posterior | Equation, mode: Floats, earlier: Floats, filtered: Floats) -> int:
    """Widen the belief after a refit, until the next. Return the measurements to wait for that.

    In the opening the likelihood has many narrow peaks, so P gains 0.05·exp(−n/64) of the prior's
    variance. While the thresholds miss the output, the mode lies just past the last of them. P then
    gains the square of each entry's way from the `earlier` mode, which speeds the search up, and
    after the opening also the covariance that was `filtered` before the refit.
    """
    now, covariance = posterior.progress[0], posterior.covariance
    opening, astray = now["seen"] < _OPENING, not thresholds_follow(posterior, mode)
    for i in range(len(mode)):
        if astray:
            covariance[i, i] += (mode[i] - earlier[i]) ** 2
            for j in range(0 if opening else len(mode)):
                covariance[i, j] += filtered[i, j]
        if opening:
            share = _LINGERING * math.exp(-now["seen"] / _LINGERING_FOR)
            covariance[i, i] += share * posterior.prior[i]["variance"]
    copy(mode, earlier)
    for sensor in range(0 if opening else len(posterior.routes)):
        posterior.routes[sensor]["proof"] = PROOF
    if not (opening or astray):
        return int(now["seen"])
    _untie_rates(posterior)
    now["next_search"] = 0
    return int(now["seen"] // 4 + 4)


@formula
def _untie_rates(posterior: Posterior | Equation) -> None:
    """Let B = 0. It holds only within the narrow peak, and a long move would drag the rates off."""
    for sensor in range(len(posterior.routes)):
        route = posterior.routes[sensor]
        route["p_intercept"], route["q_intercept"] = route["p"], route["q"]
        for i in range(len(posterior.covariance)):
            posterior.slopes[2 * sensor, i] = posterior.slopes[2 * sensor + 1, i] = 0.0


@formula
def thresholds_follow(posterior: Posterior | Equation, point: Floats) -> bool:
    """Whether most of the later kept bits had a moving threshold near the output at `point`."""
    count, near = posterior.progress[0]["kept"], 0
    for k in range(count // 2, count):
        kept = posterior.bits[k]
        route = posterior.routes[kept["sensor"]]
        z = (kept["level"] - dot(posterior.regressors[k], point)) * kept["sharpness"]
        near += math.isnan(route["threshold"]) and abs(z - route["median"]) < 2 * route["spread"]
    return bool(4 * near > count)
