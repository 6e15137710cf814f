"""The clock, and what the processes of one run share.

The clock counts ticks. At a whole tick, bits are sent and arrive, in the order in which that was
scheduled. A moment later the estimate is written down, and then the controller acts.
"""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
import simpy

from cpssim.engines.draws import Timetable, timetables
from cpssim.engines.parts import Parts
from cpssim.engines.record import new_record
from cpssim.engines.route_draws import TICKS_PER_STEP
from cpssim.numerics.arrays import Floats, Integers
from cpssim.scenario.system import System

Process = Generator[simpy.Event, Any, None]

STEP, HALF_STEP = TICKS_PER_STEP, TICKS_PER_STEP // 2
OBSERVATION, CONTROL = 0.25, 0.5
"""The moments within a tick."""


class World:
    def __init__(self, system: System, run: int, marks: Integers, block: int) -> None:
        self.system, self.run, self._block = system, run, block
        # The controller plans ahead by the uplink's delay, so that u₁ acts at time 1.
        self.env = simpy.Environment((1 - system.downlink.uplink_delay) * STEP)
        self.parts = Parts(system, run)
        self.alarms = [0] * len(system.detectors)
        self.regressor: Floats = self.parts.first_regressor
        """φ of the step under way."""
        self.thresholds = [sensor.threshold for sensor in system.sensors]
        """Each sensor's, at that step."""
        self.record = new_record(system, marks)
        self.rows = {step: row for row, step in enumerate(marks.tolist())}
        # Counts are kept in lists, which Python updates faster than arrays.
        self.delivered = self.record.delivered.tolist()
        self.carried = self.record.carried.tolist()

    def timetables(self) -> Iterator[Timetable]:
        return timetables(self.system, self._block)

    def until(self, time: float) -> simpy.Timeout:
        return simpy.Timeout(self.env, time - self.env.now)


def each(values: np.ndarray, count: int) -> list[Any]:
    """One value a step, from an array that holds either that many or a single one."""
    items = values.tolist() if values.ndim == 1 else list(values)
    return items if len(items) == count else items * count
