"""What is written down during a run: each estimate beside its truth, the scores, and the bits."""

from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import apart, kernel
from cpssim.estimators.base import Estimator, Intervals
from cpssim.model.calls import Calls, invoke
from cpssim.model.history import ring_mask
from cpssim.model.messages import Sample
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.linalg import copy
from cpssim.scenario.system import System

# The columns of Record.scores. Record.totals holds the running sums of the first three.
REGRET, TRACKING_COST, INPUT_ENERGY, TARGET, SQUARED_ERROR = range(5)
# The last index of Record.sensors.
OUTPUT, THRESHOLD, PROBE_SENT, PROBE_RECEIVED, BIT_SENT, BIT_RECEIVED = range(6)
SPACING, PREDICTED, P_HAT, Q_HAT = range(6, 10)
# The second index of Record.delivered.
MEASUREMENTS, PROBES = range(2)
UNRECORDED = -1


class Record(NamedTuple):
    """A row for each recorded step, and counts over all steps.

    A count's last two indices are the bit sent, and the bit received or NO_BIT (the last entry).
    """

    recorded_steps: Integers
    scores: Floats
    estimate: Floats
    """A column for each of `System.estimands`, as in `truth`."""
    truth: Floats
    regressor: Floats
    sensors: Floats
    """By row, then sensor. An absent bit is NO_BIT. A coded system has whole words here."""
    totals: Floats
    delivered: Integers
    """Unmasked bits from end to end, by sensor, then MEASUREMENTS or PROBES."""
    carried: Integers
    """Bits as they entered and left the attackers, by link."""
    harm: Floats = np.zeros(0)
    """The totals of a plant with a state."""
    silences: Integers = np.zeros(2, np.int64)
    """The measurements that were left unsent, and the bits that were injected."""


def _new_record(system: System, recorded_steps: Integers) -> Record:
    rows, size, sensors = len(recorded_steps), len(system.estimands), len(system.sensors)
    return Record(
        recorded_steps,
        np.empty((rows, SQUARED_ERROR + 1)),
        np.empty((rows, size)),
        np.empty((rows, size)),
        np.empty((rows, system.setup.size)),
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
    intervals: Intervals | None
    trigger_step: int = 0
    """The first at which the plant set an attacker off, or 0."""
    redone: bool = False
    """Whether compiled code failed at it, and Python did not."""
    peaks: tuple[Floats, ...] = ()
    """For each detector that has a ROC curve, its row of `peaks`."""


class Recorder:
    """The nodes tell it what happens. Unlike them, it sees both the truth and the estimate."""

    indexed = ("recorded_steps", "ring_mask", "rows", "delivered", "carried")
    source: Any
    """Set by the engine. Its `estimate(step)` is θ̂ as it is now."""

    def __init__(self, system: System, recorded_steps: Integers, calls: Calls) -> None:
        self.record = record = _new_record(system, recorded_steps)
        # Flat, as indexing by a random bit in several dimensions compiles to a branch.
        self.delivered, self.carried = record.delivered.reshape(-1), record.carried.reshape(-1)
        self.scores, self.estimates, self.truths = record.scores, record.estimate, record.truth
        self.regressors, self.sensed, self.totals = record.regressor, record.sensors, record.totals
        self.calls, self.lag = calls, system.lag
        self.recorded_steps, self.next_recorded = recorded_steps, int(recorded_steps[0])
        self.ring_mask = ring_mask(system.transit)
        self.rows = np.empty(self.ring_mask + 1, np.int64)
        """A ring buffer of each recent step's row, or UNRECORDED."""
        self.next_estimate_time = (
            int(recorded_steps[0]) + 1 + self.lag if len(recorded_steps) > 1 else 0
        )
        """When the next recorded step's bits are due. It is 0 for the last, which waits for all."""
        self.recorded, self.estimated = 0, 0  # the rows so far with a truth, and with an estimate

    def note_step(
        self, step: int, regressor: Floats, truth: Floats, output: float, target: float
    ) -> bool:
        """Score a step as its input acts, and return whether it is a recorded one."""
        _score(self.totals, regressor, self.source.estimate(step), truth, output, target)
        if not self.takes_row(step):
            return False
        row = self.recorded - 1
        scores, totals = self.scores[row], self.totals
        scores[REGRET], scores[INPUT_ENERGY] = totals[REGRET], totals[INPUT_ENERGY]
        scores[TRACKING_COST], scores[TARGET] = totals[TRACKING_COST] / step, target
        copy(regressor, self.regressors[row])
        copy(truth, self.truths[row])
        return True

    def takes_row(self, step: int) -> bool:
        """Whether a step is to be recorded. If so, it is given the next row."""
        self.rows[step & self.ring_mask] = UNRECORDED
        if step != self.next_recorded:
            return False
        self.rows[step & self.ring_mask] = self.recorded
        self.recorded += 1
        self.next_recorded = self.recorded_steps[min(self.recorded, len(self.recorded_steps) - 1)]
        return True

    def note_sample(self, sensor: int, sample: Sample) -> None:
        """Only for the step that was recorded last."""
        sensed = self.sensed[self.recorded - 1, sensor]
        sensed[OUTPUT], sensed[THRESHOLD] = sample.output, sample.threshold

    def note_crossing(self, link: int, entered: int, left: int) -> None:
        self.carried[6 * link + 3 * entered + (left & 1) + (left < 0)] += 1

    def note_delivery(self, sensor: int, step: int, is_probe: int, sent: int, bit: int) -> None:
        self.count_delivery(sensor, is_probe, sent, bit)
        self.write_delivery(sensor, step, is_probe, sent, bit)

    def count_delivery(self, sensor: int, is_probe: int, sent: int, bit: int) -> None:
        self.delivered[12 * sensor + 6 * is_probe + 3 * sent + (bit & 1) + (bit < 0)] += 1

    def write_delivery(self, sensor: int, step: int, is_probe: int, sent: int, bit: int) -> None:
        row = self.rows[step & self.ring_mask]
        if row != UNRECORDED:
            sensed, place = self.sensed[row, sensor], PROBE_SENT if is_probe else BIT_SENT
            sensed[place], sensed[place + 1] = sent, bit

    @apart
    def note_estimate(self, step: int) -> None:
        """Write down the estimate of the next recorded step, as it is now."""
        row, estimate = self.estimated, self.source.estimate(step)
        store_estimate(self.scores[row], self.estimates[row], self.truths[row], estimate)
        self.note_rates(step)

    def note_rates(self, step: int) -> None:
        row, self.estimated = self.estimated, self.estimated + 1
        invoke(self.calls.note_rates, (step, row))
        later = row + 2 < len(self.recorded_steps)
        self.next_estimate_time = self.recorded_steps[row + 1] + 1 + self.lag if later else 0


@kernel
def _score(
    totals: Floats, regressor: Floats, estimate: Floats, truth: Floats, output: float, target: float
) -> None:
    """regret += (φᵀ(θ̂ − θ))², with θ̂ as held when u_k acts; tracking += (y − y*)²."""
    miss = other = 0.0  # two sums take turns, so that neither waits for its last addition
    for i in range(len(truth)):
        miss, other = other, miss + regressor[i] * (estimate[i] - truth[i])
    miss += other
    totals[REGRET] += miss * miss
    totals[TRACKING_COST] += (output - target) ** 2
    totals[INPUT_ENERGY] += regressor[0] ** 2


@kernel
def store_estimate(scores: Floats, stored: Floats, truth: Floats, estimate: Floats) -> None:
    """Write θ̂ and ‖θ̂ − θ‖² into one row of a record."""
    total = 0.0
    for i in range(len(truth)):
        stored[i], total = estimate[i], total + (estimate[i] - truth[i]) ** 2
    scores[SQUARED_ERROR] = total
