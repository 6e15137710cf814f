"""What the processes of one run share."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
import simpy

from cpssim.detectors.base import bank_of
from cpssim.engines.draws import Timetable, prepared, timetables
from cpssim.engines.events.channel import TICKS_PER_STEP
from cpssim.engines.faults import USER_FAULTS, BadAnswer, as_numbers, blame
from cpssim.engines.record import new_record
from cpssim.numerics.arrays import Floats, Integers
from cpssim.scenario.system import System

Process = Generator[simpy.Event, Any, None]

_NO_COVARIANCE = np.zeros((0, 0))


class World:
    def __init__(self, system: System, run: int, marks: Integers, block: int) -> None:
        self.system, self.run, self._block = system, run, block
        # The controller plans ahead by the uplink's delay, so that u₁ acts at time 1.
        self.env = simpy.Environment((1 - system.downlink.uplink_delay) * TICKS_PER_STEP)
        self.estimator = prepared(system.estimator, system.setup, run)
        self.detectors = [prepared(part, system.setup, run) for part in system.detectors]
        self.bank = bank_of(self.detectors, system.setup)
        self.record = new_record(system, marks)
        self.rows = {step: row for row, step in enumerate(marks.tolist())}
        self.regressor: Floats = np.zeros(system.setup.size)
        """φ of the step under way."""
        # Counts are kept in lists, which Python updates faster than arrays.
        self.delivered = self.record.delivered.tolist()
        self.carried = self.record.carried.tolist()
        self.belief = self._belief_reader()

    def timetables(self) -> Iterator[Timetable]:
        return timetables(self.system, self._block)

    @property
    def step(self) -> int:
        return min(max(int(self.env.now) // TICKS_PER_STEP, 1), self.system.steps)

    def _belief_reader(self) -> Callable[[], tuple[Floats, Floats]]:
        """A function that gives θ̂ and its covariance, which is empty if there is none."""
        if not self.system.estimator.built_in:
            return self._users_belief
        covariance = self.estimator.theta_covariance
        belief = self.estimator.theta, _NO_COVARIANCE if covariance is None else covariance
        return lambda: belief

    def _users_belief(self) -> tuple[Floats, Floats]:
        size = self.system.setup.size
        try:
            if np.shape(getattr(self.estimator, "theta", ())) != (size,):
                raise BadAnswer(f"its theta must be {size} numbers, set in prepare(setup)")
            theta = as_numbers(self.estimator.theta, size, "its theta")
            covariance = self.estimator.theta_covariance
            if covariance is None:
                return theta, _NO_COVARIANCE
            flat = as_numbers(np.ravel(covariance), size * size, "its theta_covariance")
            return theta, flat.reshape(size, size)
        except USER_FAULTS as error:
            raise blame(self.estimator, self.run, self.step, error) from error


def each(values: np.ndarray, count: int) -> list[Any]:
    """One value a step, from an array that holds either that many or a single one."""
    items = values.tolist() if values.ndim == 1 else list(values)
    return items if len(items) == count else items * count
