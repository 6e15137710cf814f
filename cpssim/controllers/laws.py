"""The two tracking laws: the paper's, and our cautious one."""

import math

from cpssim.compiler.jit_linking import inner, separate
from cpssim.controllers.base import PUBLISHED, Law
from cpssim.controllers.exploration import note_gain, plan_visit, stand_in_variance
from cpssim.controllers.regulator import feedback, static_belief, steady_input
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import dot

_LARGEST_DITHER = 0.5  # as a share of the limit


@separate
def tracking_input(
    law: Law,
    draw: float,
    target: float,
    regressor: Floats,
    order: int,
    theta: Floats,
    covariance: Floats,
) -> float:
    """u_k, within ±limit. `draw` is the dither in noise deviations at the output."""
    state = law.state[0]
    mean = law.noise_means[min(state["step"] // state["stride"], len(law.noise_means) - 1)]
    state["step"] += 1
    if law.kind == PUBLISHED:
        wanted = _published_input(target - mean - dot(regressor, theta), theta[0], state["limit"])
    else:
        wanted = _cautious_input(law, draw, target, mean, regressor, order, theta, covariance)
    return _within(wanted, state["limit"])


@inner
def _within(value: float, limit: float) -> float:
    return 0.0 if math.isnan(value) else min(max(value, -limit), limit)


@inner
def _published_input(gap: float, lead: float, limit: float) -> float:
    """The u_k with φ_kᵀθ̂ + E w = y*: the gap left by past inputs, over θ̂₁."""
    return gap / lead if lead != 0 else math.copysign(limit, gap)


@inner
def _cautious_input(
    law: Law,
    draw: float,
    target: float,
    noise_mean: float,
    regressor: Floats,
    order: int,
    theta: Floats,
    covariance: Floats,
) -> float:
    """u_k = ū − Σ K_i·(u_{k−i} − ū) + draw·√((σ² + V_C) / Q₁₁).

    A change of d in u_k costs Q₁₁d² at the output, so the dither is scaled by what the plant is
    believed to make of it. V_C, the doubt in reaching the threshold, widens it until the output
    has crossed there.
    """
    state = law.state[0]
    stand_in = 0.0 if len(covariance) else stand_in_variance(law, order)
    belief = static_belief(order, theta, covariance, stand_in)
    level, doubt = steady_input(belief, target - noise_mean)
    crossing, crossing_doubt = steady_input(belief, state["threshold"] - noise_mean)
    distance = target - state["threshold"]
    informative = plan_visit(
        law, belief, distance, doubt, _within(crossing, state["limit"]), crossing_doubt
    )
    if informative:
        note_gain(law, belief.gain)
    if state["visiting"]:
        level, draw = crossing, draw * state["step"] ** state["dither_decay"]
    level = _within(level, state["limit"])
    correction, price = feedback(
        law.cost, level, regressor, theta, covariance, stand_in, belief.energy
    )
    size = math.sqrt((state["noise_variance"] + crossing_doubt) / price)
    return level - correction + draw * min(size, _LARGEST_DITHER * state["limit"])
