"""What `joint` and `likelihood` hold: a belief, and the measurements to fit it to."""

from typing import NamedTuple

import numpy as np

from cpssim.estimators.region import Region
from cpssim.estimators.routes import ROUTE
from cpssim.numerics.arrays import Floats, Records
from cpssim.sensors.threshold import Sensing

NEVER = 2**62
NEITHER, BOTH, TIED, ONLY_P, ONLY_Q = range(5)
"""Which of a route's rates are learnt. TIED rates are one unknown, p = q."""

FITTED_ROUTE = np.dtype(
    [
        *ROUTE.descr,
        ("learnt", "i8"),  # which rates come from the bits, rather than being given
        ("fitted", "i8"),  # whether they come from the measurements alone
        ("trusted", "i8"),  # whether the last refit found p + q clearly away from 1
        ("softening", "f8"),  # how far the chance of a 1 is kept from 0 and 1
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


class Posterior(NamedTuple):
    theta: Floats
    covariance: Floats
    routes: Records
    """A FITTED_ROUTE record a sensor."""
    region: Region
    sensing: Sensing
    work: Floats
    memory: Memory
