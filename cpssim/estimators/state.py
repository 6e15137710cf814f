"""The state that the built-in estimators keep, in one type so that they are compiled once."""

import functools
from typing import NamedTuple

import numpy as np

from cpssim.compiler.jit_linking import inner
from cpssim.estimators.region import Region
from cpssim.numerics.arrays import Floats, Records
from cpssim.sensors.threshold import Sensing, chance_below, chance_of_one

GRADIENT, NEWTON, JOINT = range(3)
NEVER = 2**62
NEITHER, BOTH, TIED, ONLY_P, ONLY_Q = range(5)
"""Which of a route's rates are learnt. TIED rates are one unknown, p = q."""

ROUTE = np.dtype(
    [
        ("p", "f8"),  # the rates in use
        ("q", "f8"),
        ("learnt", "i8"),  # which of them come from the bits, rather than being given
        ("fitted", "i8"),  # whether they come from the measurements alone
        ("trusted", "i8"),  # whether the last refit found p + q clearly away from 1
        ("softening", "f8"),  # how far joint keeps the chance of a 1 from 0 and 1
        ("ones", "f8"),  # probes that arrived, by the value sent
        ("zeros", "f8"),
        ("ones_flipped", "f8"),
        ("zeros_flipped", "f8"),
        ("gain", "f8"),  # the size of newton's published gain
    ]
)

KEPT_BIT = np.dtype(
    [
        ("sensor", "i4"),
        ("bit", "i4"),
        ("sharpness", "f8"),  # 1 / the noise's scale
        ("weight", "f8"),
        ("p", "f8"),  # the rates at the time, which count only if they are given
        ("q", "f8"),
    ]
)

CLOCK = np.dtype(
    [
        ("kept", "i8"),  # measurements in memory
        ("seen", "i8"),  # measurements so far
        ("next_refit", "i8"),  # in measurements seen
        ("next_search", "i8"),
        ("aged_at", "i8"),  # steps
        ("next_ageing", "i8"),
        ("forgetting", "f8"),
        ("decay", "f8"),  # what forgetting has left of a weight of 1 since the last refit
    ]
)


class Memory(NamedTuple):
    """What `joint` and `likelihood` hold beyond θ̂ and its covariance.

    With n parameters and S sensors, a *point* is θ followed by each route's p and q. The *terms*
    of a quadratic have a row for each entry of a point: n columns of information shared with θ,
    two shared with the row's own route, and then the score.
    """

    regressors: Floats
    bits: Records
    """A KEPT_BIT record for each row of `regressors`."""
    retired: Floats
    """The terms of the measurements no longer kept, and in a last column the point they are at."""
    rate_beliefs: Floats
    """Rows [B, D, a] for each route's p and q, where (p, q) given θ is N(a + Bθ, D)."""
    prior: Floats
    clock: Records


@functools.cache
def no_memory() -> Memory:
    table = np.empty((0, 0))
    return Memory(table, np.empty(0, KEPT_BIT), table, table, table, np.empty(0, CLOCK))


class EstimatorState(NamedTuple):
    kind: int
    theta: Floats
    covariance: Floats
    """newton's gain matrix, or joint's covariance of θ."""
    routes: Records
    """A ROUTE record a sensor."""
    tuning: Floats
    """The kind's own numbers."""
    region: Region
    sensing: Sensing
    work: Floats
    memory: Memory


@inner
def tally_probe(state: EstimatorState, sensor: int, sent: int, received: int) -> None:
    route = state.routes[sensor]
    route["ones"] += sent
    route["zeros"] += 1 - sent
    route["ones_flipped"] += sent * (1 - received)
    route["zeros_flipped"] += (1 - sent) * received


@inner
def count_probe(state: EstimatorState, sensor: int, sent: int, received: int) -> None:
    """p̂ = share of 1-probes received as 0; q̂ = share of 0-probes received as 1."""
    route = state.routes[sensor]
    if not route["learnt"]:
        return
    tally_probe(state, sensor, sent, received)
    if sent == 1:
        route["p"] = route["ones_flipped"] / route["ones"]
    else:
        route["q"] = route["zeros_flipped"] / route["zeros"]


@inner
def prediction_error(
    state: EstimatorState, sensor: int, prediction: float, bit: int, scale: float
) -> float:
    """e = c·F(C − φᵀθ̂) + q − s."""
    route = state.routes[sensor]
    below = chance_below(state.sensing, sensor, prediction, scale)
    return chance_of_one(below, route["p"], route["q"]) - bit
