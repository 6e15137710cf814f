"""The two tracking laws: the paper's, and our cautious one."""

import math

from cpssim.compiler.jit import formula, kernel
from cpssim.controllers.exploration import note_gain, plan_visit, stand_in_variance
from cpssim.controllers.regulator import feedback, static_belief, steady_input
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot

_LARGEST_DITHER = 0.5  # as a share of the limit


@formula
def _within(value: float, limit: float) -> float:
    return 0.0 if math.isnan(value) else min(max(value, -limit), limit)


@kernel
def published_input(wanted: float, regressor: Floats, theta: Floats, limit: float) -> float:
    """The u_k with φ_kᵀθ̂ = y* − E w, which is `wanted`: the gap left by past inputs, over θ̂₁."""
    gap = wanted - dot(regressor, theta)
    return _within(gap / theta[0] if theta[0] != 0 else math.copysign(limit, gap), limit)


@kernel
def cautious_input(
    caution: Records,
    cost: Floats,
    draw: float,
    target: float,
    threshold: float,
    noise_mean: float,
    regressor: Floats,
    theta: Floats,
    covariance: Floats,
) -> float:
    """u_k = ū − Σ K_i·(u_{k−i} − ū) + draw·√((σ² + V_C) / Q₁₁).

    A change of d in u_k costs Q₁₁d² at the output, so the dither is scaled by what the plant is
    believed to make of it. V_C, the expected squared error in reaching the threshold, widens it
    until the output has crossed there. `draw` is the dither in noise deviations at the output,
    `cost` the Riccati matrix with a row to work in, and `covariance` empty if there is none.
    """
    state, order = caution[0], cost.shape[1]
    state["step"] += 1
    stand_in = 0.0 if len(covariance) else stand_in_variance(state, order)
    belief = static_belief(order, theta, covariance, stand_in)
    level, error = steady_input(belief, target - noise_mean)
    crossing, crossing_error = steady_input(belief, threshold - noise_mean)
    distance = target - threshold
    informative = plan_visit(
        state, belief, distance, error, _within(crossing, state["limit"]), crossing_error
    )
    if informative:
        note_gain(state, belief.gain)
    if state["visiting"]:
        level, draw = crossing, draw * state["step"] ** state["dither_decay"]
    level = _within(level, state["limit"])
    correction, price = feedback(cost, level, regressor, theta, covariance, stand_in, belief.energy)
    size = math.sqrt((state["noise_variance"] + crossing_error) / price)
    dither = draw * min(size, _LARGEST_DITHER * state["limit"])
    return _within(level - correction + dither, state["limit"])
