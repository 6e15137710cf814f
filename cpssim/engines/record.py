"""What an engine writes down during a run."""

from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.linalg import copy
from cpssim.scenario.system import System

# The columns of Record.scores. Record.totals holds the running sums of the first three.
REGRET, TRACKING_COST, INPUT_ENERGY, TARGET, SQUARED_ERROR = range(5)
# The last index of Record.sensors.
OUTPUT, THRESHOLD, PROBE_SENT, PROBE_RECEIVED, BIT_SENT, BIT_RECEIVED, P_HAT, Q_HAT = range(8)
# The second index of Record.delivered.
MEASUREMENTS, PROBES = range(2)


class Record(NamedTuple):
    """A row for each marked step, and counts over all steps.

    A count's last two indices are the bit sent, and the bit received or NO_BIT (the last entry).
    """

    marks: Integers
    scores: Floats
    theta: Floats
    truth: Floats
    regressor: Floats
    sensors: Floats
    """By mark, then sensor. An absent bit is NO_BIT."""
    totals: Floats
    delivered: Integers
    """Unmasked bits from end to end, by sensor, then MEASUREMENTS or PROBES."""
    carried: Integers
    """Bits as they entered and left the attackers, by link."""


def new_record(system: System, marks: Integers) -> Record:
    rows, size, sensors = len(marks), system.setup.size, len(system.sensors)
    return Record(
        marks,
        np.empty((rows, SQUARED_ERROR + 1)),
        np.empty((rows, size)),
        np.empty((rows, size)),
        np.empty((rows, size)),
        np.full((rows, sensors, Q_HAT + 1), -1.0),
        np.zeros(INPUT_ENERGY + 1),
        np.zeros((sensors, 2, 2, 3), np.int64),
        np.zeros((len(system.downlink.links), 2, 3), np.int64),
    )


class Outcome(NamedTuple):
    record: Record
    estimator: Estimator
    alarms: Integers
    """Each detector's first alarm step, or 0."""
    metrics: dict[str, float]
    own_parts: list[Any]
    trigger_step: int = 0
    """The first at which the plant set an attacker off, or 0."""
    redone: bool = False
    """Whether compiled code failed at it, and Python did not."""


@kernel
def score_step(
    totals: Floats, regressor: Floats, estimate: Floats, truth: Floats, output: float, target: float
) -> None:
    """regret += (φᵀ(θ̂ − θ))², with θ̂ as held when u_k acts; tracking += (y − y*)²."""
    miss = 0.0
    for i in range(len(truth)):
        miss += regressor[i] * (estimate[i] - truth[i])
    totals[REGRET] += miss * miss
    totals[TRACKING_COST] += (output - target) ** 2
    totals[INPUT_ENERGY] += regressor[0] ** 2


@formula
def mark_step(record: Record, row: int, regressor: Floats, truth: Floats, target: float) -> None:
    """Write down the plant's side of a marked step; J_n is the mean of (y − y*)² so far."""
    record.scores[row, REGRET] = record.totals[REGRET]
    record.scores[row, TRACKING_COST] = record.totals[TRACKING_COST] / record.marks[row]
    record.scores[row, INPUT_ENERGY] = record.totals[INPUT_ENERGY]
    record.scores[row, TARGET] = target
    copy(regressor, record.regressor[row])
    copy(truth, record.truth[row])


@formula
def mark_estimate(record: Record, row: int, estimate: Floats) -> None:
    """Write down θ̂ and ‖θ̂ − θ‖²."""
    copy(estimate, record.theta[row])
    record.scores[row, SQUARED_ERROR] = _squared_distance(estimate, record.truth[row])


@kernel
def _squared_distance(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += (left[i] - right[i]) ** 2
    return total
