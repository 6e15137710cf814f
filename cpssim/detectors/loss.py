"""The detector of more missing bits than the links lose by themselves."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.detectors.base import SequentialDetector, StatisticDetector
from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.part import Reading, Setup, compiled

_DROPPED_SHARES = 0.5 ** np.arange(1, 9)
"""The alternatives: of the bits that the links would deliver, an attacker drops such a share."""


@compiled
@dataclass
class Loss(SequentialDetector, StatisticDetector):
    """Alarms when more bits go missing than the links lose by themselves."""

    def prepare(self, setup: Setup) -> None:
        self._losses = np.array([sensor.loss for sensor in setup.sensors], float)
        self._ratios = np.zeros((len(setup.sensors), len(_DROPPED_SHARES)))
        bits = 2 * setup.steps * max(one.width for one in setup.sensors)  # two slots a step
        self._weight = 1 / (bits * len(_DROPPED_SHARES))
        self._limit = math.exp(self._log_threshold(setup))

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        """Unlike other detectors, this one also gets the bits that did not come, as NO_BIT."""
        ratios, loss = self._ratios[reading.sensor], self._losses[reading.sensor]
        ratio = _take_slot(ratios, reading.bit == NO_BIT, loss, self._weight)
        self.statistic = math.log(ratio)
        return ratio >= self._limit


@kernel
def _take_slot(ratios: Floats, missing: bool, loss: float, weight: float) -> float:
    """R ← (R + weight)·L for each dropped share d, and return ΣR (Shiryaev and Roberts).

    L is 1 + d·(1 − loss)/loss for a missing bit, and 1 − d for one that came. So ΣR mixes the
    likelihood ratios over d and over the slot at which the dropping began.
    """
    if missing and loss == 0:
        return math.inf
    slope, total = (1 - loss) / loss if missing else -1.0, 0.0
    for i in range(len(ratios)):
        ratios[i] = (ratios[i] + weight) * (1 + slope * _DROPPED_SHARES[i])
        total += ratios[i]
    return total
