"""The Gaussian belief that `joint` updates with each bit.

Given θ the routes are independent, so the belief is held as θ ~ N(x, P) and, for each route,
(p, q) given θ ~ N(a + Bθ, D). A bit touches x, P and its own route only.
"""

import math

from cpssim.compiler.jit import formula
from cpssim.estimators.memory import NEITHER, NEVER, Posterior
from cpssim.estimators.prior import PRECISION, REGION_PRECISION, is_learnt
from cpssim.estimators.region import project_weighted
from cpssim.estimators.response import response, softened
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.numerics.instructions import fused
from cpssim.numerics.linalg import dot, multiply, subtract_outer
from cpssim.sensors.threshold import chance_of_one

_MOST_EXPLAINED = 0.8  # of a bit's variance, by the belief's own uncertainty
_EDGE = 1e-12
_LEAST_FITTED_CONTRAST = 0.01
_AGEING = 0.02  # forgetting is applied whenever about this share is due


@formula
def update_belief(
    state: Posterior, sensor: int, regressor: Floats, sent: int, bit: int, sharpness: float
) -> None:
    """With m the chance of a 1, V = m(1 − m), h = ∂m/∂(p, q) and G = ∂m/∂θ + Bᵀh:

    x ← x + PG(s − m)/V and P ← P − PGGᵀP/V. A probe is a measurement whose F is 0 or 1.
    """
    size, theta, route = len(state.theta), state.theta, state.routes[sensor]
    beliefs, row, learnt = state.memory.rate_beliefs, 2 * sensor, route["learnt"] != NEITHER
    gradient, direction = state.work[:size], state.work[size:]
    if learnt and len(state.routes) > 1:
        _read_rates(state, sensor)  # other routes have moved θ since
    below, slope = float(sent), 0.0
    if sent == NO_BIT:
        settled = state.memory.clock[0]["next_refit"] == NEVER
        focus = 1.0 if settled else _focus(state, sensor, regressor, sharpness)
        below, density = response(state.sensing, sensor, dot(regressor, theta), sharpness, focus)
        slope = -(1 - route["p"] - route["q"]) * density
    chance = chance_of_one(below, route["p"], route["q"])
    for i in range(size):
        through_rates = (1 - below) * beliefs[row + 1, i] - below * beliefs[row, i]
        gradient[i] = slope * regressor[i] + through_rates
    by_theta = multiply(state.covariance, gradient, direction)
    on_p = (1 - below) * beliefs[row, size + 1] - below * beliefs[row, size]
    on_q = (1 - below) * beliefs[row + 1, size + 1] - below * beliefs[row + 1, size]
    by_rates = (1 - below) * on_q - below * on_p
    soft = softened(chance, route["softening"])
    variance = soft * (1 - soft)
    if by_theta + by_rates > _MOST_EXPLAINED * variance:  # rare, so a branch is faster than max
        variance = (by_theta + by_rates) / _MOST_EXPLAINED
    if learnt:
        gain = 1 / (variance - by_theta)
        _update_rates(state, sensor, gradient, on_p, on_q, gain, bit - chance)
    precision = 1 / variance
    for i in range(size):
        theta[i] = fused(direction[i] * (bit - chance), precision, theta[i])
    subtract_outer(state.covariance, precision, direction)
    project_weighted(theta, state.covariance, state.region)
    if learnt:
        _read_rates(state, sensor)


@formula
def _focus(state: Posterior, sensor: int, regressor: Floats, sharpness: float) -> float:
    """σ/√(σ² + φᵀPφ): doubt about θ acts as further noise."""
    spread = state.sensing.sensors[sensor]["spread"]
    doubt = max(multiply(state.covariance, regressor, state.work), 0.0) * sharpness**2
    return spread / math.sqrt(spread * spread + doubt)


@formula
def _update_rates(
    state: Posterior,
    sensor: int,
    gradient: Floats,
    on_p: float,
    on_q: float,
    gain: float,
    error: float,
) -> None:
    """With K = Dh/(V − GᵀPG): a ← a + K(s − m + Gᵀx); B ← B − KGᵀ; D ← D − KhᵀD."""
    size, beliefs = len(state.theta), state.memory.rate_beliefs
    surprise = error + dot(gradient, state.theta)
    for which in range(2):
        row, own = 2 * sensor + which, on_q if which else on_p
        for i in range(size):
            beliefs[row, i] -= gain * own * gradient[i]
        beliefs[row, size] -= gain * (own * on_p)
        beliefs[row, size + 1] -= gain * (own * on_q)
        beliefs[row, size + 2] += gain * own * surprise


@formula
def _read_rates(state: Posterior, sensor: int) -> None:
    """(p̂, q̂) = a + Bx."""
    size, beliefs, route = len(state.theta), state.memory.rate_beliefs, state.routes[sensor]
    row = 2 * sensor
    p, q = beliefs[row, size + 2], beliefs[row + 1, size + 2]
    for i in range(size):
        p = fused(beliefs[row, i], state.theta[i], p)
        q = fused(beliefs[row + 1, i], state.theta[i], q)
    p_clear, q_clear = _is_inside(p, beliefs[row, size]), _is_inside(q, beliefs[row + 1, size + 1])
    if p_clear and q_clear and not route["fitted"]:
        route["p"], route["q"] = p, q
    else:
        _restrain_rates(state, sensor, p, q)


@formula
def _is_inside(rate: float, variance: float) -> bool:
    """Whether a rate lies about ten standard errors or more inside (0, 1)."""
    room = rate * (1 - rate)
    return room * abs(room) > 100 * variance


@formula
def _restrain_rates(state: Posterior, sensor: int, free_p: float, free_q: float) -> None:
    """Move p̂ and q̂ at most half way to 0 or 1.

    D follows p̂(1 − p̂) and q̂(1 − q̂), as a binomial's variance does. Otherwise a run of intact
    probes would drive a rate and its variance to 0 at a geometric pace.
    """
    size, beliefs, route = len(state.theta), state.memory.rate_beliefs, state.routes[sensor]
    row = 2 * sensor
    p, p_growth = _moved(route["p"], free_p)
    q, q_growth = _moved(route["q"], free_q)
    if route["fitted"]:
        p = p if is_learnt(route["learnt"], 0) else route["p"]
        q = q if is_learnt(route["learnt"], 1) else route["q"]
        if 1 - p - q < _LEAST_FITTED_CONTRAST:
            p, q = route["p"], route["q"]
        p_growth = q_growth = 1.0
    route["p"], route["q"] = p, q
    beliefs[row, size + 2] += p - free_p
    beliefs[row + 1, size + 2] += q - free_q
    beliefs[row, size] *= p_growth * p_growth
    beliefs[row, size + 1] *= p_growth * q_growth
    beliefs[row + 1, size] *= p_growth * q_growth
    beliefs[row + 1, size + 1] *= q_growth * q_growth


@formula
def _moved(old: float, new: float) -> tuple[float, float]:
    """A rate's new value, and the factor by which √(r(1 − r)) has grown, to first order."""
    new = min(max(new, 0.5 * old, _EDGE), 0.5 * (1 + old), 1 - _EDGE)
    return new, 0.5 + new * (1 - new) * (0.5 / (old * (1 - old)))


@formula
def age(state: Posterior, step: int) -> None:
    """Forget up to `step`: P and D grow by λ^−steps, though not past the prior's variances."""
    size, memory, clock = len(state.theta), state.memory, state.memory.clock[0]
    decay = max(math.exp(math.log(clock["forgetting"]) * (step - clock["aged_at"])), 1e-12)
    clock["decay"] = max(clock["decay"] * decay, 1e-100)
    clock["aged_at"] = step
    clock["next_ageing"] = step + max(1, int(_AGEING / (1 - clock["forgetting"])))
    growth = state.work
    for i in range(size):
        widest = 1 / (memory.prior[PRECISION, i] + memory.prior[REGION_PRECISION, i])
        growth[i] = math.sqrt(max(1.0, min(1 / decay, widest / state.covariance[i, i])))
    for i in range(size):
        for j in range(size):
            state.covariance[i, j] *= growth[i] * growth[j]
    for sensor in range(len(state.routes)):
        route, beliefs = state.routes[sensor], memory.rate_beliefs
        route["ones"] *= decay
        route["zeros"] *= decay
        route["ones_flipped"] *= decay
        route["zeros_flipped"] *= decay
        widest = max(beliefs[2 * sensor, size], beliefs[2 * sensor + 1, size + 1], 1e-300)
        factor = max(1.0, min(1 / decay, 1 / (12 * widest)))
        for row in range(2 * sensor, 2 * sensor + 2):
            beliefs[row, size] *= factor
            beliefs[row, size + 1] *= factor
