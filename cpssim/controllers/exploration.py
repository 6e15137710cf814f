"""Learning while tracking. Far from the threshold every bit is the same, and dither cannot help."""

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.controllers.regulator import StaticBelief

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
