"""The detector's role, and the state that the built-in detectors keep."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from cpssim.estimators.base import Estimator
from cpssim.keys.settings import key, real
from cpssim.numerics.arrays import Floats, Integers, Records
from cpssim.part import BuiltIn, Reading, Role, Setup
from cpssim.sensors.threshold import Sensing

PLUG_IN, CHANGE, CONSISTENCY, BLINDING = range(-1, 3)

Fraction = Annotated[float, real(gt=0, lt=1), "a number above 0 and below 1"]

WATCH = np.dtype(
    [
        ("limit", "f8"),  # log(sensors / false_alarm), as the routes share the level
        ("trials", "f8"),  # the most splits or epochs that a run can have, which share it too
        ("margin", "f8"),
        ("seen", "i8"),  # bits taken in
        ("kept", "i8"),  # measurements in memory
        ("scored", "i8"),  # those of them that `fit` covers
        ("fit", "f8"),  # their log-likelihood under the route's account
    ]
)


class Detector(Role):
    """Watches the bits that arrive for signs of an attack."""

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        """Whether to raise the alarm. The estimator has not yet taken in `reading`."""
        raise NotImplementedError(f"{type(self).__name__} must define alarm(reading, estimator)")


class Needs(NamedTuple):
    """What a built-in detector asks of the bank, for each route."""

    trials: int
    tallies: int
    measurements: int = 0
    margin: float = 0.0


@dataclass
class SequentialDetector(Detector, BuiltIn):
    """A built-in detector, whose memory the compiled formulas advance."""

    code: ClassVar[int]

    false_alarm: Fraction = key(0.01, "The chance of any false alarm in a whole run, at most.")

    def needs(self, setup: Setup) -> Needs:
        raise NotImplementedError

    def tolerates(self, p: float, q: float) -> bool:
        """Whether an alarm is false while all bits are flipped at these constant rates."""
        return True


class DetectorBank(NamedTuple):
    """All detectors of a run. Arrays past `alarms` are indexed by detector, then by sensor."""

    kinds: Integers
    alarms: Integers
    """Each detector's first alarm step, or 0."""
    watches: Records
    tallies: Floats
    """Tables of 3 × 2. Most count bits by what was sent (0, 1, NO_BIT) and what was received."""
    measurements: Floats
    """Rows of φ, 1 / the noise's scale, and the bit."""
    accounts: Floats
    """The (θ, p, q) that has explained the route's bits so far."""
    sensing: Sensing


def bank_of(detectors: Sequence[Detector], setup: Setup) -> DetectorBank:
    routes = len(detectors), len(setup.sensors)
    kinds, watches = np.full(len(detectors), PLUG_IN, np.int64), np.zeros(routes, WATCH)
    tallies = measurements = 0
    for index, detector in enumerate(detectors):
        if isinstance(detector, SequentialDetector):
            needs, watch = detector.needs(setup), watches[index]
            kinds[index] = detector.code
            watch["limit"] = math.log(len(setup.sensors)) - math.log(detector.false_alarm)
            watch["trials"], watch["margin"] = needs.trials, needs.margin
            tallies = max(tallies, needs.tallies)
            measurements = max(measurements, needs.measurements)
    return DetectorBank(
        kinds,
        np.zeros(len(detectors), np.int64),
        watches,
        np.zeros((*routes, tallies, 3, 2)),
        np.empty((*routes, measurements, setup.size + 2)),
        np.zeros((*routes, setup.size + 2)),
        setup.sensing,
    )
