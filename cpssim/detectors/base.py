"""The detector's role, and the key that the built-in detectors share."""

import math
from dataclasses import dataclass
from typing import Annotated

from cpssim.estimators.base import Estimator
from cpssim.keys.settings import key, real
from cpssim.part import BuiltIn, Reading, Role, Setup

Fraction = Annotated[float, real(gt=0, lt=1), "a number above 0 and below 1"]


class Detector(Role):
    """Watches the bits that arrive for signs of an attack."""

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        """Whether to raise the alarm. The estimator has not yet taken in `reading`."""
        raise NotImplementedError(f"{type(self).__name__} must define alarm(reading, estimator)")


@dataclass
class SequentialDetector(Detector, BuiltIn):
    """A built-in detector: a sequential test, whose level holds however long the run is."""

    false_alarm: Fraction = key(0.01, "The chance of any false alarm in a whole run, at most.")

    def tolerates(self, p: float, q: float) -> bool:
        """Whether an alarm is false while all bits are flipped at these constant rates."""
        return True

    def _log_threshold(self, setup: Setup) -> float:
        """log(sensors / false_alarm), as the routes share the level."""
        return math.log(len(setup.sensors)) - math.log(self.false_alarm)
