"""The threshold that is settled before the run."""

from dataclasses import dataclass

import numpy as np

from cpssim.estimators.base import Estimator
from cpssim.keys.signals import tabulated
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn, Setup, compiled, row_in
from cpssim.sensors.base import Sensor


@compiled
@dataclass
class Fixed(Sensor, BuiltIn):
    """Keeps to `threshold`, a number or a signal, whatever the estimate."""

    def prepare(self, setup: Setup) -> None:
        self._planned = setup.sensors[0].planned

    def look_ahead(self, steps: range) -> None:
        self._first_step, self._values = steps.start, tabulated((self._planned,), steps).ravel()

    def next_threshold(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> float:
        return float(self._values[row_in(self._values, step - self._first_step)])
