"""The detector of bits that the filter did not expect."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.detectors.base import SequentialDetector, StatisticDetector
from cpssim.numerics.arrays import Floats
from cpssim.part import Reading, Setup, compiled

_COIN, _MORE_ONES, _MORE_ZEROS = range(3)
_TILT = math.e  # of the odds
_LEAST_FORECAST = 0.01  # the filter's Gaussian approximation is poor in the tails
_LARGEST = 1e200


@compiled
@dataclass
class Residual(SequentialDetector, StatisticDetector):
    """Alarms when the measurements contradict the filter's forecast: they lean to one side, or
    ignore the watermark.
    """

    def settle(self, setup: Setup) -> list[str]:
        self._probed = all(sensor.probed for sensor in setup.sensors)
        if all(sensor.noise.kind in ("gaussian", "norm") for sensor in setup.sensors):
            return []
        return [
            "The built-in filters take the noise for Gaussian, and this is not. So residual may "
            "alarm with no attack more often than false_alarm says, above all if the noise is "
            "skewed. Measure that in a study with no attacker."
        ]

    def tolerates(self, p: float, q: float) -> bool:
        return self._probed or p == q == 0  # the forecast allows for the rates that probes show

    def prepare(self, setup: Setup) -> None:
        sensors = len(setup.sensors)
        self._ratios = np.ones((sensors + 1, 3))
        # Each test may begin at any of its bits, and all those beginnings share the level.
        self._limit = self._log_threshold(setup) + math.log(setup.steps * (3 + (sensors > 1)))
        self.statistic = 0.0

    def alarm(self, reading: Reading, estimator: Any) -> bool:
        if reading.probe is not None or reading.lost:
            return False
        one = estimator.forecast(reading)
        if not 0 <= one <= 1:
            raise ValueError("the estimator's forecast must be a probability, from 0 to 1")
        self.statistic = _take_bit(self._ratios, reading.sensor, reading.bit, float(one))
        return self.statistic >= self._limit


@kernel
def _take_bit(ratios: Floats, sensor: int, bit: int, one: float) -> float:
    """Page's CUSUM, R ← max(1, R·L′/L), and the largest log R that this bit has touched.

    L is the forecast of the bit received. L′ is ½ for a fair coin, or has the odds of a 1
    multiplied or divided by e. The last row has one more test for a coin, over all sensors.
    """
    likelihood = one if bit else 1 - one
    odds, weight = (_TILT if bit else 1 / _TILT), 1 / max(likelihood, _LEAST_FORECAST)
    more_ones = odds * likelihood / (odds * likelihood + 1 - likelihood)
    more_zeros = likelihood / (likelihood + odds * (1 - likelihood))
    largest = 1.0
    for row, test, other in (
        (sensor, _COIN, 0.5),
        (sensor, _MORE_ONES, more_ones),
        (sensor, _MORE_ZEROS, more_zeros),
        (len(ratios) - 1, _COIN, 0.5),
    ):
        ratios[row, test] = min(max(ratios[row, test] * other * weight, 1.0), _LARGEST)
        largest = max(largest, ratios[row, test])
    return math.log(largest)
