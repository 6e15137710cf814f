"""The state of a posterior estimator: its belief, and the measurements kept to refit it to."""

from typing import NamedTuple

import numpy as np

from cpssim.estimators.region import Region
from cpssim.estimators.routes import ROUTE
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.scoring import RATE_BLOCK
from cpssim.sensors.threshold import SENSOR

FITTED_ROUTE = np.dtype(
    [
        *ROUTE.descr,
        *SENSOR.descr,
        *RATE_BLOCK.descr,
        ("p_intercept", "f8"),  # a, where (p, q) given θ is N(a + Bθ, D)
        ("q_intercept", "f8"),
        ("fitted", "i8"),  # whether the rates come from the measurements alone
        ("trusted", "i8"),  # whether the last refit found p + q clearly away from 1
        ("proof", "f8"),  # standard errors that the probes need to show the same
        ("softening", "f8"),  # how far the probability of a 1 is kept from 0 and 1
        ("kept_ones", "f8"),  # the weights of the kept measurements, as last summed
        ("kept_zeros", "f8"),
    ]
)

KEPT_BIT = np.dtype(
    [
        ("sensor", "u4"),
        ("bit", "i4"),
        ("level", "f8"),  # its threshold, less the noise's location
        ("inverse_scale", "f8"),  # 1 / the noise's scale
        ("weight", "f8"),
        ("p", "f8"),  # the rates at the time, which count only if they are given
        ("q", "f8"),
        ("worth", "f8"),  # its priority in history compression, as last computed
    ]
)

KEPT_WORD = np.dtype(
    [
        *KEPT_BIT.descr,  # `bit` is the number of its ones, and `level` is that of its middle
        ("arrived", "i2"),  # the number of its bits
        ("predicted", "i2"),
        ("word", "i4"),
        ("spacing", "f8"),
    ]
)

PROGRESS = np.dtype(
    [
        ("kept", "i8"),  # measurements in memory
        ("seen", "i8"),  # measurements so far
        ("next_refit", "i8"),  # in measurements seen
        ("next_search", "i8"),
        ("steered", "i8"),  # whether the centre sets every threshold
        ("aged_at", "i8"),  # steps
        ("next_ageing", "i8"),
        ("decay", "f8"),  # what forgetting has left of a weight of 1 since the last refit
        ("tempering", "f8"),  # the search under way widens the noise by 1/tempering
        ("log_likelihood", "f8"),  # of the kept measurements, at the point last evaluated
    ]
)


class Posterior(NamedTuple):
    """The arrays that a refit reads and writes, apart from θ̂. See `numerics/scoring.py`."""

    routes: Records
    """A FITTED_ROUTE record a sensor."""
    tables: Floats
    region: Region | None
    """None where there are no bounds, so that no projection is compiled."""
    prior: Records
    regressors: Floats
    bits: Records
    """A KEPT_BIT record for each row of `regressors`."""
    compressed: Floats
    """The information of the measurements no longer kept, then columns of their score and of the
    point where both were taken."""
    progress: Records
    score: Floats
    information: Floats
    covariance: Floats
    slopes: Floats
