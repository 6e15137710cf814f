"""The two tracking laws: the paper's, and our cautious one.

Far from the threshold every bit is the same, and dither cannot help. So the cautious law also
explores: at times it holds the output at the threshold, which is called a *visit*.
"""

import math

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.controllers.regulator import StaticBelief, feedback, static_belief, steady_input
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot

_LARGEST_DITHER = 0.5  # as a share of the limit
_NEAR = 1.5  # noise deviations from the threshold, within which bits inform well
_HORIZON = 20_000  # steps to come, beyond as many as have passed
_INFORMATION_IN_A_BIT = 0.15  # (2/π)·(1 − p − q)² at the threshold, under a middling attack
_THRESHOLD_WEIGHT = 0.1  # of the error at the threshold, which counts even if y* needs no input
_START_OVER_STOP = 2.0  # so that visits are few and long
_FIRST_VARIANCE = 40.0  # in units of Setup.theta_scale²
_RECENT = 3  # the running variance weighs about the last third of the informative steps

CAUTION = np.dtype(
    [
        ("limit", "f8"),
        ("noise_variance", "f8"),
        ("theta_scale", "f8"),
        ("dither", "f8"),
        ("dither_decay", "f8"),
        ("step", "i8"),
        ("near", "i8"),  # steps on which the reference itself lay near the threshold
        ("visiting", "i8"),  # whether the output is being held at the threshold
        ("visited", "i8"),  # steps spent so
        ("informative", "i8"),  # steps aimed near the threshold, visits included
        ("gain_mean", "f8"),  # of the estimated static gain, over recent informative steps
        ("gain_variance", "f8"),
    ]
)
"""The state of the cautious law."""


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


@formula
def plan_visit(
    state: np.void,
    belief: StaticBelief,
    distance: float,
    error: float,
    crossing: float,
    crossing_error: float,
) -> bool:
    """Decide whether to hold the output at the threshold; return whether this step's bit informs.

    A step there costs (y* − C)², which is `distance`², plus the full dither. It removes a share r
    of the expected squared error V (`error`) from each of H steps to come, so a visit lasts while
    H·V·r exceeds that price. The share is what one bit at the input `crossing` tells of g, and at
    most 1/(steps visited), which ends visits that teach nothing. A reference that has been near
    the threshold on a fraction f of the steps teaches for free, so H is then at most the n/f steps
    in which it doubles the n informative ones.
    """
    price = distance * distance + state["dither"] ** 2 * state["noise_variance"]
    near = distance * distance <= _NEAR * _NEAR * state["noise_variance"]
    state["near"] += near
    if near or state["dither"] == 0:
        state["visiting"] = 0
        return near
    share = 1 / (state["visited"] + 1)
    if belief.measured:
        excitation = crossing * crossing / state["noise_variance"] + 1 / belief.energy
        share = min(share, _INFORMATION_IN_A_BIT * belief.gain_variance * excitation)
    horizon = float(state["step"] + _HORIZON)
    if state["near"]:
        horizon = min(horizon, state["informative"] / state["near"] * state["step"])
    worth = horizon * (error + _THRESHOLD_WEIGHT * crossing_error) * share
    visiting = worth > (price if state["visiting"] else _START_OVER_STOP * price)
    state["visiting"] = visiting
    state["visited"] += visiting
    return visiting


@formula
def note_gain(state: np.void, gain: float) -> None:
    """Count an informative step, and update the running mean and variance of ĝ."""
    state["informative"] += 1
    weight, change = _RECENT / (state["informative"] + _RECENT - 1), gain - state["gain_mean"]
    state["gain_mean"] += weight * change
    state["gain_variance"] = (1 - weight) * (state["gain_variance"] + weight * change * change)


@formula
def stand_in_variance(state: np.void, order: int) -> float:
    """The variance of a lag, for an estimator that gives none: its share of how much ĝ has lately
    wandered, and a first variance that falls as 1/(informative steps).
    """
    first_variance = _FIRST_VARIANCE * state["theta_scale"] ** 2 / (state["informative"] + 1)
    return state["gain_variance"] / order + first_variance
