"""The Kalman filter for single bits, over a window of recent steps.

A step's *belief* is a matrix: the covariance P, with the mean as one more row. States, inputs and
thresholds are taken from the operating point. Each step keeps its bits and its belief after them,
so that a late or a revised bit can be put in its place, and the steps since be filtered again.
"""

import math

import numpy as np

from cpssim.compiler.jit import kernel, natural
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.sensors.distribution import normal_cdf_and_pdf
from cpssim.sensors.threshold import probability_of_one

SLOT = np.dtype(
    [
        ("bit", "i8"),  # the measurement, or NO_BIT
        ("level", "f8"),  # its threshold, less all of the output but hᵀx and the centred noise
        ("variance", "f8"),  # of that noise
        ("p", "f8"),  # the flip rates by which it is weighed
        ("q", "f8"),
        ("above", "f8"),  # after it, the evidence that the output is far above the thresholds
        ("below", "f8"),
        ("probe", "i8"),  # the value sent, or NO_BIT
        ("flipped", "i8"),  # whether that probe was
        ("opened", "i8"),  # whether any bit of this step has come
    ]
)
"""What one sensor delivered in one step."""

_FARTHEST = 30.0  # deviations, beyond which Φ would underflow
_MOST_LEARNT = 0.999  # of the variance, from one bit
_FAR = 0.975  # the probability of the expected bit, once the output is out of reach
_ZOOM = 8.0  # a smaller factor is nearly undone by the next update
_LARGEST_SPREAD = 1e12
"""Of hᵀPh over one step's noise. Beyond it, P's other directions would be lost to rounding."""
_LARGEST = 1e100


@kernel
def filter_steps(
    beliefs: Floats,
    slots: Records,
    inputs: Floats,
    law: Floats,
    rows: Floats,
    zoom_at: float,
    first: int,
    last: int,
) -> None:
    """Predict each step from the one before, and take in its bits.

    After their rings of steps, `beliefs` has the initial belief and room to work in.
    """
    mask, size = len(slots) - 1, beliefs.shape[2]
    for step in range(first, last + 1):
        row, before = natural(step & mask), natural((step - 1) & mask)
        if step == 1:
            for i in range(size + 1):
                for j in range(size):
                    beliefs[row, i, j] = beliefs[mask + 1, i, j]
        else:
            _predict(law, inputs[before], beliefs[before], beliefs[row], beliefs[mask + 2])
        for sensor in range(slots.shape[1]):
            slot, earlier = slots[row, sensor], slots[before, sensor]
            slot["above"] = earlier["above"] if step > 1 else 1.0
            slot["below"] = earlier["below"] if step > 1 else 1.0
            if slot["bit"] != NO_BIT:
                take_bit(beliefs, slots, rows, zoom_at, row, sensor)


@kernel
def _predict(law: Floats, inputs: Floats, earlier: Floats, later: Floats, work: Floats) -> None:
    """x̂ ← A·x̂ + B·u + drift and P ← APAᵀ + Q, where `law` is [A, Q, drift, B].

    A model that is unstable where the plant is not could grow without end, so both are capped.
    """
    size, trace = len(law), 0.0
    for i in range(size + 1):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += law[j, k] * earlier[i, k]
            work[i, j] = total
    for i in range(size):
        mean = work[size, i] + law[i, natural(2 * size)]
        for source in range(len(inputs)):
            mean += law[i, natural(2 * size + 1 + source)] * inputs[source]
        later[size, i] = min(max(mean, -_LARGEST), _LARGEST)
        for j in range(i + 1):
            total = law[i, natural(size + j)]
            for k in range(size):
                total += law[i, k] * work[k, j]
            later[i, j] = later[j, i] = total
        trace += abs(later[i, i])
    if trace > _LARGEST:
        for i in range(size):
            for j in range(size):
                later[i, j] *= _LARGEST / trace


@kernel
def output_moments(belief: Floats, row: Floats) -> tuple[float, float]:
    """hᵀx̂ and hᵀPh."""
    size, mean, variance = belief.shape[1], 0.0, 0.0
    for i in range(size):
        mean += row[i] * belief[size, i]
        for j in range(size):
            variance += row[i] * belief[i, j] * row[j]
    return mean, max(variance, 0.0)


@kernel
def take_bit(
    beliefs: Floats, slots: Records, rows: Floats, zoom_at: float, row: int, sensor: int
) -> None:
    """Match the moments of the belief after a bit. With S = hᵀPh + r, d = (C − hᵀx̂)/√S, L the
    probability of the bit received, and g = ∓(1 − p − q)·ϕ(d)/L (− for a 1):

        x̂ ← x̂ + g·Ph/√S,    P ← P − g(g − d)·PhhᵀP/S.

    `rows` holds each sensor's h, and then hᵀQh.
    """
    belief, gain, slot = beliefs[row], beliefs[len(slots) + 1, 0], slots[row, sensor]
    size, mean, spread = len(gain), 0.0, 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += belief[i, j] * rows[sensor, j]
        gain[i] = total
        mean, spread = mean + rows[sensor, i] * belief[size, i], spread + rows[sensor, i] * total
    variance = max(spread, 0.0) + slot["variance"]
    deviation, sign = math.sqrt(variance), 2.0 * slot["bit"] - 1.0
    gap = min(max((slot["level"] - mean) / deviation, -_FARTHEST), _FARTHEST)
    # A 0 is a 1 with the sides and the rates swapped, which keeps a small L exact.
    lost, gained = (slot["p"], slot["q"]) if slot["bit"] else (slot["q"], slot["p"])
    below, density = normal_cdf_and_pdf(sign * gap)
    likelihood = max(probability_of_one(below, lost, gained), 1e-300)
    shift = -sign * (1 - lost - gained) * density / likelihood
    learnt = min(shift * (shift - gap), _MOST_LEARNT) / variance
    if _is_out_of_reach(slots, row, sensor, likelihood, lost, gained, zoom_at):
        usual = rows[sensor, size] + slot["variance"]
        if 0 < spread < _LARGEST_SPREAD * usual:  # multiply what is left of hᵀPh by 1 + _ZOOM
            learnt -= _ZOOM * (1 - learnt * spread) / spread
    for i in range(size):
        belief[size, i] += shift / deviation * gain[i]
        for j in range(size):
            belief[i, j] -= learnt * (gain[i] * gain[j])


@kernel
def _is_out_of_reach(
    slots: Records, row: int, sensor: int, likelihood: float, lost: float, gained: float, at: float
) -> bool:
    """A CUSUM for each side, R ← max(1, R·P(bit | the output is far on that side)/L), against `at`.

    It is then halved, so that the filter zooms again at once if the bits stay on that side.
    """
    slot = slots[row, sensor]
    agreeing = probability_of_one(_FAR, lost, gained) / likelihood
    opposed = probability_of_one(1 - _FAR, lost, gained) / likelihood
    below = max(slot["below"] * (agreeing if slot["bit"] else opposed), 1.0)
    above = max(slot["above"] * (opposed if slot["bit"] else agreeing), 1.0)
    fires = max(below, above) > at
    most = at / 2 if fires else _LARGEST
    slot["below"], slot["above"] = min(below, most), min(above, most)
    return bool(fires)
