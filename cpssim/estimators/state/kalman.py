"""The Kalman filter for quantised measurements, over a window of recent steps.

A step's *belief* is a matrix: the covariance P, with the mean as one more row. States, inputs and
thresholds are taken from the operating point. Each step keeps its bits and its belief after them,
so that a late or a revised bit can be put in its place, and the steps since be filtered again.
"""

import math

import numpy as np

from cpssim.compiler.jit import formula, kernel, natural
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.sensors.distribution import normal_cdf_and_pdf
from cpssim.sensors.threshold import probability_of_one
from cpssim.sensors.words import arrival_probability, sent_bit

SLOT = np.dtype(
    [
        ("bit", "i8"),  # the measurement's, or NO_BIT
        ("measured", "i8"),  # whether any bit of it came
        ("predicted", "i8"),
        ("spacing", "f8"),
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
"""What one *lane* delivered in one step. Place j of sensor i is the lane i + j·sensors, and the
first of a word's holds what they share."""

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
    codes: Records | None,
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
        for sensor in range(len(rows)):
            slot, earlier = slots[row, sensor], slots[before, sensor]
            slot["above"] = earlier["above"] if step > 1 else 1.0
            slot["below"] = earlier["below"] if step > 1 else 1.0
            if slot["measured"]:
                take_bit(beliefs, slots, rows, codes, zoom_at, row, sensor)


@kernel
def _predict(law: Floats, inputs: Floats, earlier: Floats, later: Floats, work: Floats) -> None:
    """x̂ ← A·x̂ + B·u + drift and P ← APAᵀ + Q, where `law` is [A, Q, drift, B].

    A model that is unstable where the plant is not could grow without end, so both are capped.
    """
    size, trace = len(law), 0.0
    for i in range(0, size + 1, 2):  # two rows at once, as the loops cost more than the sums
        other = natural(min(i + 1, size))
        for j in range(size):
            total = second = 0.0
            for k in range(size):
                total += law[j, k] * earlier[i, k]
                second += law[j, k] * earlier[other, k]
            work[i, j], work[other, j] = total, second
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
    beliefs: Floats,
    slots: Records,
    rows: Floats,
    codes: Records | None,
    zoom_at: float,
    row: int,
    sensor: int,
) -> None:
    """Match the moments of the belief after a measurement. With S = hᵀPh + r, L the probability of
    what was received, and L′ and L″ its derivatives by hᵀx̂/√S:

        x̂ ← x̂ + (L′/L)·Ph/√S,    P ← P − ((L′/L)² − L″/L)·PhhᵀP/S.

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
    deviation = math.sqrt(variance)
    gap = (slot["level"] - mean) / deviation
    if codes is None:
        likelihood, slope, bend, if_below, if_above = _of_a_bit(slot, gap)
    else:
        terms = _of_a_word(codes, slots[row], sensor, gap, slot["spacing"] / deviation)
        likelihood, slope, bend, if_below, if_above = terms
    inverse = 1 / max(likelihood, 1e-300)
    shift = slope * inverse
    learnt = min(shift * shift - bend * inverse, _MOST_LEARNT) / variance
    if _is_out_of_reach(slot, if_below * inverse, if_above * inverse, zoom_at):
        usual = rows[sensor, size] + slot["variance"]
        if 0 < spread < _LARGEST_SPREAD * usual:  # multiply what is left of hᵀPh by 1 + _ZOOM
            learnt -= _ZOOM * (1 - learnt * spread) / spread
    for i in range(size):
        belief[size, i] += shift / deviation * gain[i]
        for j in range(size):
            belief[i, j] -= learnt * (gain[i] * gain[j])


@formula
def _of_a_bit(slot: np.void, gap: float) -> tuple[float, ...]:
    """L, L′ and L″ for a threshold d deviations above the forecast; and L if the output is far
    below it, and far above. For a 1, L = (1 − p − q)·Φ(d) + q.
    """
    gap, sign = min(max(gap, -_FARTHEST), _FARTHEST), 2.0 * slot["bit"] - 1.0
    # A 0 is a 1 with the sides and the rates swapped, which keeps a small L exact.
    lost, gained = (slot["p"], slot["q"]) if slot["bit"] else (slot["q"], slot["p"])
    below, density = normal_cdf_and_pdf(sign * gap)
    slope, lean = -sign * (1 - lost - gained) * density, sign * (_FAR - 0.5)
    far = probability_of_one(0.5 + lean, lost, gained), probability_of_one(0.5 - lean, lost, gained)
    return probability_of_one(below, lost, gained), slope, gap * slope, far[0], far[1]


@formula
def _of_a_word(
    codes: Records, lanes: Records, sensor: int, gap: float, spacing: float
) -> tuple[float, ...]:
    """The same for a word, whose L is T_0 + Σ (T_m − T_{m−1})·Φ(d_m). T_m is the probability that
    level m arrives as it, and Φ(d_m) that of a level of m or more.
    """
    code, predicted = codes[sensor], lanes[sensor]["predicted"]
    central = tails = slope = bend = total = first = earlier = 0.0
    for m in range(code["levels"]):
        arrival = 1.0
        for place in range(code["width"]):
            lane = lanes[sensor + place * len(codes)]
            if lane["bit"] != NO_BIT:
                sent = sent_bit(code, m, place, predicted)
                arrival *= arrival_probability(sent, lane["bit"], lane["p"], lane["q"])
        if m == 0:
            central = first = arrival
        else:  # by the tails, which keeps a small L exact
            edge = min(max(gap + spacing * code["offsets"][m - 1], -_FARTHEST), _FARTHEST)
            tail, density = normal_cdf_and_pdf(-abs(edge))
            central, rise = arrival if edge > 0 else central, arrival - earlier
            tails += rise * (-tail if edge > 0 else tail)
            slope, bend = slope - rise * density, bend - rise * density * edge
        total, earlier = total + arrival, arrival
    stray = (1 - _FAR) / (code["levels"] - 1)
    if_below, if_above = (
        _FAR * earlier + stray * (total - earlier),
        _FAR * first + stray * (total - first),
    )
    return central + tails, slope, bend, if_below, if_above


@formula
def _is_out_of_reach(slot: np.void, if_below: float, if_above: float, at: float) -> bool:
    """A CUSUM for each side, R ← max(1, R·(L if the output is far on that side)/L), against `at`.

    It is then halved, so that the filter zooms again at once if the bits stay on that side.
    """
    below, above = max(slot["below"] * if_below, 1.0), max(slot["above"] * if_above, 1.0)
    fires = max(below, above) > at
    most = at / 2 if fires else _LARGEST
    slot["below"], slot["above"] = min(below, most), min(above, most)
    return bool(fires)
