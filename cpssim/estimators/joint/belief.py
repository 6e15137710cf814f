"""The Gaussian belief that `joint` updates with each bit.

Given θ the routes are independent, so the belief is held as θ ~ N(x, P) and, for each route,
(p, q) given θ ~ N(a + Bθ, D). A bit touches x, P and its own route only. B is two rows of `slopes`,
and a and D are in the route's record.
"""

import math

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.estimators.posterior.log_likelihood import softened
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import fused, multiply, subtract_outer
from cpssim.numerics.scoring import NEITHER, ONLY_P, ONLY_Q

_MOST_EXPLAINED = 0.8  # of a bit's variance, by the belief's own uncertainty
_EDGE = 1e-12
_LEAST_FITTED_CONTRAST = 0.01
_AGEING = 0.02  # forgetting is applied whenever about this share is due


@formula
def update_belief(
    theta: Floats,
    covariance: Floats,
    slopes: Floats,
    gradient: Floats,
    direction: Floats,
    route: np.void,
    row: int,
    regressor: Floats,
    p_one: float,
    derivatives: tuple[float, float, float],
    bit: int,
) -> None:
    """Update with one bit. With m = P(s = 1), V = m(1 − m), h = ∂m/∂(p, q), G = ∂m/∂θ + Bᵀh and
    K = Dh/(V − GᵀPG):

        a ← a + K(s − m + Gᵀx)    B ← B − KGᵀ    D ← D − KhᵀD
        x ← x + PG(s − m)/V       P ← P − PGGᵀP/V

    `derivatives` are m's by (φᵀθ, p, q), and `row` is the first of the route's two in `slopes`.
    """
    by_output, by_p, by_q = derivatives
    for i in range(len(theta)):
        gradient[i] = by_output * regressor[i] + (by_p * slopes[row, i] + by_q * slopes[row + 1, i])
    from_theta = multiply(covariance, gradient, direction)
    on_p = by_p * route["p_variance"] + by_q * route["pq_covariance"]
    on_q = by_p * route["pq_covariance"] + by_q * route["q_variance"]
    explained = from_theta + (by_p * on_p + by_q * on_q)
    soft = softened(p_one, route["softening"])
    variance, error = soft * (1 - soft), bit - p_one
    if explained > _MOST_EXPLAINED * variance:  # rare, so a branch is faster than max
        variance = explained / _MOST_EXPLAINED
    if route["learnt"] != NEITHER:
        gain, surprise = 1 / (variance - from_theta), error
        p_gain, q_gain = gain * on_p, gain * on_q
        for i in range(len(theta)):
            entry = gradient[i]
            surprise = fused(entry, theta[i], surprise)
            slopes[row, i] -= p_gain * entry
            slopes[row + 1, i] -= q_gain * entry
        route["p_intercept"] += p_gain * surprise
        route["q_intercept"] += q_gain * surprise
        route["p_variance"] -= p_gain * on_p
        route["q_variance"] -= q_gain * on_q
        route["pq_covariance"] -= p_gain * on_q
    precision = 1 / variance
    for i in range(len(theta)):
        theta[i] = fused(direction[i] * error, precision, theta[i])
    subtract_outer(covariance, precision, direction)


@formula
def read_rates(theta: Floats, slopes: Floats, route: np.void, row: int) -> None:
    """(p̂, q̂) = a + Bx, but for moving at most half way to 0 or 1.

    Near those, D follows p̂(1 − p̂) and q̂(1 − q̂), as a binomial's variance does. Otherwise a run
    of intact probes would drive a rate and its variance to 0 at a geometric pace.
    """
    free_p, free_q = route["p_intercept"], route["q_intercept"]
    for i in range(len(theta)):
        entry = theta[i]
        free_p = fused(slopes[row, i], entry, free_p)
        free_q = fused(slopes[row + 1, i], entry, free_q)
    p, q = free_p, free_q
    if route["fitted"] or _near_edge(p, route["p_variance"]) or _near_edge(q, route["q_variance"]):
        p, p_growth = _moved(route["p"], free_p)
        q, q_growth = _moved(route["q"], free_q)
        if route["fitted"]:
            p = route["p"] if route["learnt"] == ONLY_Q else p
            q = route["q"] if route["learnt"] == ONLY_P else q
            if 1 - p - q < _LEAST_FITTED_CONTRAST:
                p, q = route["p"], route["q"]
        else:
            route["p_variance"] *= p_growth * p_growth
            route["q_variance"] *= q_growth * q_growth
            route["pq_covariance"] *= p_growth * q_growth
        route["p_intercept"] += p - free_p
        route["q_intercept"] += q - free_q
    route["p"], route["q"] = p, q


@formula
def _near_edge(rate: float, variance: float) -> bool:
    """Whether a rate lies less than about ten standard errors inside (0, 1)."""
    room = rate * (1 - rate)
    return room * abs(room) <= 100 * variance


@formula
def _moved(old: float, new: float) -> tuple[float, float]:
    """A rate's new value, and the factor by which √(r(1 − r)) has grown, to first order."""
    new = min(max(new, max(0.5 * old, _EDGE)), min(0.5 * (1 + old), 1 - _EDGE))
    return new, 0.5 + new * (1 - new) * (0.5 / (old * (1 - old)))


@formula
def age(
    covariance: Floats,
    routes: Records,
    prior: Records,
    progress: Records,
    growth: Floats,
    forgetting: float,
    step: int,
) -> None:
    """Forget up to `step`: P and D grow by λ^−steps, though not past the prior's variances."""
    now = progress[0]
    decay = max(math.exp(math.log(forgetting) * (step - now["aged_at"])), 1e-12)
    now["decay"] = max(now["decay"] * decay, 1e-100)
    now["aged_at"] = step
    now["next_ageing"] = step + int(max(1.0, _AGEING / (1 - forgetting)))
    for i in range(len(prior)):
        growth[i] = math.sqrt(max(1.0, min(1 / decay, prior[i]["variance"] / covariance[i, i])))
        for j in range(i + 1):
            covariance[j, i] = covariance[i, j] = covariance[i, j] * (growth[i] * growth[j])
    for sensor in range(len(routes)):
        route = routes[sensor]
        route["ones"] *= decay
        route["zeros"] *= decay
        route["ones_flipped"] *= decay
        route["zeros_flipped"] *= decay
        widest = max(max(route["p_variance"], route["q_variance"]), 1e-300)
        factor = max(1.0, min(1 / decay, 1 / (12 * widest)))
        route["p_variance"] *= factor
        route["q_variance"] *= factor
        route["pq_covariance"] *= factor


@formula
def fade(bits: Records, compressed: Floats, progress: Records) -> None:
    """Apply the forgetting since the last refit to the measurements, kept and compressed."""
    now = progress[0]
    for k in range(now["kept"]):
        bits[k]["weight"] *= now["decay"]
    for row in range(len(compressed)):
        for column in range(compressed.shape[1] - 1):
            compressed[row, column] *= now["decay"]
    now["decay"] = 1.0
