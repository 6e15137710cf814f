"""Sensors of several levels: their codes, and the probability of each bit of a word.

The *level* is the number of thresholds at or above y. It is sent as a *word*, whose bits have
*places* from 0, the most significant. Within the model a word is one integer: its bits, and LOST
places further up a flag for each bit that is missing.
"""

import functools
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.compiler.jit import formula, overloaded
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.scoring import probability_gradient
from cpssim.sensors.distribution import cdf_and_pdf
from cpssim.sensors.threshold import SensorModel, probability_of_one, sense

LOST = limits.WORD_BITS + 1
BITS = (1 << LOST) - 1

MASS, BY_OUTPUT, _BY_P, _BY_Q = range(4)
"""The columns of `masses`: a level's probability, and its derivatives."""
_LEAST_MASS, _LEAST_LIKELIHOOD = 1e-14, 1e-9  # so that no word is impossible

CODE = np.dtype(
    [
        ("levels", "i8"),
        ("width", "i8"),
        ("words", "i8", (limits.LEVELS,)),  # by level
        ("offsets", "f8", (limits.LEVELS,)),  # falling: y is below the m-th if its level exceeds m
        ("masses", "f8", (limits.LEVELS, 4)),  # work space
    ]
)
"""A sensor's code. An estimator that reads words has these fields in its routes."""

WORD_FIELDS = np.dtype(
    [*((name, "i8") for name in ("level", "word", "lost", "place", "predicted")), ("spacing", "f8")]
)
"""What a reading holds beyond a single bit's fields."""


def codes_of(sensors: tuple[SensorModel, ...]) -> Records:
    codes = np.zeros(len(sensors), CODE)
    for code, sensor in zip(codes, sensors, strict=True):
        code["levels"], code["width"] = sensor.levels, sensor.width
        code["words"][: sensor.levels] = sensor.words
        code["offsets"][: sensor.levels - 1] = sensor.offsets[::-1]
    return codes


def with_codes(records: Records, sensors: tuple[SensorModel, ...]) -> Records:
    """The sensors' records, with the fields of CODE added."""
    joined = np.zeros(len(records), [*records.dtype.descr, *CODE.descr])
    for part in (records, codes_of(sensors)):
        joined[list(part.dtype.names or ())] = part
    return joined


def code_in(record: Any) -> Any:
    """The record if it has a code, and else None, for which nothing about words is compiled."""
    return record if "words" in record.dtype.names else None


def _code_in(record: Any) -> Any:
    return (lambda record: record) if "words" in record.fields else (lambda record: None)


overloaded(code_in, _code_in)


@formula
def quantise(code: np.void, output: float, threshold: float, spacing: float) -> int:
    """The number of the thresholds C + spacing·offset that are at or above y."""
    level = 0
    for m in range(code["levels"] - 1):
        level += sense(output, threshold + spacing * code["offsets"][m])
    return level


@formula
def bit_at(word: int, width: int, place: int) -> int:
    """A word's bit, or NO_BIT if it is missing."""
    shifted = word >> (width - 1 - place)
    return (shifted & 1) | -(shifted >> LOST & 1)


@formula
def with_bit(word: int, width: int, place: int, bit: int) -> int:
    own, shift = 1 << LOST if bit == NO_BIT else bit, width - 1 - place
    return word & ~((1 << LOST | 1) << shift) | own << shift


@functools.lru_cache(maxsize=64)
def nearest_levels(words: tuple[int, ...], width: int) -> np.ndarray:
    """For each received word, the level whose own word differs in the fewest bits."""
    differing = np.arange(1 << width)[:, None] ^ np.array(words)
    return np.asarray(np.bitwise_count(differing).argmin(axis=1), np.int8)


@formula
def begin_word(
    code: np.void, tables: Floats, table: int, z: float, spacing: float, slope: float
) -> None:
    """Give each level its probability, P(m) = F(z_{m−1}) − F(z_m), with z_m = z + spacing·offset_m.

    `slope` is ∂z/∂(φᵀθ).
    """
    masses, last, upper, upper_density = code["masses"], code["levels"] - 1, 1.0, 0.0
    for m in range(last + 1):
        lower = density = 0.0
        if m < last:
            lower, density = cdf_and_pdf(tables, table, z + spacing * code["offsets"][m])
        masses[m, MASS] = max(upper - lower, _LEAST_MASS)
        masses[m, BY_OUTPUT] = (upper_density - density) * slope
        masses[m, _BY_P] = masses[m, _BY_Q] = 0.0
        upper, upper_density = lower, density


@formula
def sent_bit(code: np.void, level: int, place: int, predicted: int) -> int:
    """What a level puts into a place. Under `prediction`, that is whether it was mispredicted."""
    return (code["words"][level] >> (code["width"] - 1 - place) & 1) ^ (predicted > 0)  # type: ignore[no-any-return]


@formula
def next_bit(
    code: np.void, place: int, predicted: int, p: float, q: float
) -> tuple[float, tuple[float, float, float]]:
    """The probability m that a place arrives as 1, given the word's earlier bits, and its gradient.

    It is one bit's m = (1 − p − q)·F + q, where F is now the probability, given those bits, that a
    1 was sent. The product over the places is the word's probability Σ T[level, word]·P(level).
    """
    masses = code["masses"]
    total = total_output = total_p = total_q = ones = ones_output = ones_p = ones_q = 0.0
    for m in range(code["levels"]):
        sent = sent_bit(code, m, place, predicted)
        total, ones = total + masses[m, MASS], ones + sent * masses[m, MASS]
        total_output += masses[m, BY_OUTPUT]
        ones_output += sent * masses[m, BY_OUTPUT]
        total_p, ones_p = total_p + masses[m, _BY_P], ones_p + sent * masses[m, _BY_P]
        total_q, ones_q = total_q + masses[m, _BY_Q], ones_q + sent * masses[m, _BY_Q]
    inverse = 1 / total
    below, contrast = ones * inverse, (1 - p - q) * inverse
    slope = (ones_output - below * total_output) * inverse
    by_output, by_p, by_q = probability_gradient(below, slope, p, q)
    by_p += contrast * (ones_p - below * total_p)
    by_q += contrast * (ones_q - below * total_q)
    return probability_of_one(below, p, q), (by_output, by_p, by_q)


@formula
def arrival_probability(sent: int, bit: int, p: float, q: float) -> float:
    """That of one bit's arriving as `bit`."""
    flipped = q + sent * (p - q)
    return flipped + (sent == bit) * (1 - 2 * flipped)


@formula
def take_place(code: np.void, place: int, predicted: int, bit: int, p: float, q: float) -> None:
    """Weigh each level by the bit that arrived in a place, unless that is the last."""
    masses = code["masses"]
    for m in range(code["levels"] if place + 1 < code["width"] else 0):
        sent, mass = sent_bit(code, m, place, predicted), masses[m, MASS]
        likelihood = max(arrival_probability(sent, bit, p, q), _LEAST_LIKELIHOOD)
        by_rate = mass * (1 - 2 * (sent == bit))
        masses[m, MASS] = mass * likelihood
        masses[m, BY_OUTPUT] *= likelihood
        masses[m, _BY_P] = masses[m, _BY_P] * likelihood + sent * by_rate
        masses[m, _BY_Q] = masses[m, _BY_Q] * likelihood + (1 - sent) * by_rate


@formula
def level_gap(code: np.void, place: int, predicted: int) -> float:
    """E[level | a 1 is sent in this place] − E[level | a 0 is], given the word's earlier bits."""
    ones, zeros, with_one, with_zero = 1e-300, 1e-300, 0.0, 0.0
    for m in range(code["levels"]):
        mass = code["masses"][m, MASS]
        one = sent_bit(code, m, place, predicted) * mass
        ones, with_one = ones + one, with_one + m * one
        zeros, with_zero = zeros + (mass - one), with_zero + m * (mass - one)
    return with_one / ones - with_zero / zeros


@formula
def place_probability(
    code: np.void, place: int, tables: Floats, table: int, z: float, spacing: float
) -> tuple[float, float]:
    """The probability that a 1 is sent in a place, whatever the others hold, and its slope in z."""
    earlier = sent_bit(code, 0, place, 0)
    one, slope = 1.0 * earlier, 0.0
    for m in range(1, code["levels"]):
        sent = sent_bit(code, m, place, 0)
        if sent != earlier:
            below, density = cdf_and_pdf(tables, table, z + spacing * code["offsets"][m - 1])
            one, slope = one + (sent - earlier) * below, slope + (sent - earlier) * density
        earlier = sent
    return min(max(one, 0.0), 1.0), slope


@formula
def nearest_edge(code: np.void, place: int, gap: float, spacing: float) -> float:
    """Of the thresholds at which a place's bit changes, the distance from C of the nearest to
    the output, which lies `gap` below C.
    """
    best = np.inf
    for m in range(1, code["levels"]):
        shift = spacing * code["offsets"][m - 1]
        changes = sent_bit(code, m, place, 0) != sent_bit(code, m - 1, place, 0)
        best = shift if changes and abs(gap + shift) < abs(gap + best) else best
    return best
