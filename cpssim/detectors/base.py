"""The detector's role, and the key that the built-in detectors share.

Each of their tests is a likelihood ratio: a marginal likelihood of the bits, over the most that the
null hypothesis can give them. Under the null that lies below a martingale of mean 1, so by Ville's
inequality it ever reaches 1/α with a chance of at most α.
"""

import math
from dataclasses import dataclass
from typing import Annotated

from cpssim.compiler.jit import formula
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


@formula
def pooled(masked: bool, sent: int, bit: int) -> tuple[int, int]:
    """A probe as it is counted. Under a mask both values suffer alike, so all count as 0-probes."""
    return (0, bit ^ sent) if masked else (sent, bit)
