"""The detector's role, and what the built-in detectors share.

Each of their tests is a likelihood ratio: a marginal likelihood of the bits, over the most that the
null hypothesis can give them. Under the null that lies below a martingale of mean 1, so by Ville's
inequality it ever reaches 1/α with probability at most α.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.estimators.base import Estimator
from cpssim.keys.settings import key, real
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn, Reading, Role, Setup

Fraction = Annotated[float, real(gt=0, lt=1), "a number above 0 and below 1"]
SPACING = 16
NOW, START = range(2)


class Detector(Role):
    """Watches the bits that arrive for signs of an attack.

    A subclass defines `alarm`, which is called with each bit until it first returns True.

    Examples
    --------
    >>> class FirstFlip(cpssim.Detector):  # for a link that never flips a bit by itself
    ...     def alarm(self, reading, estimator):
    ...         return reading.probe is not None and reading.bit != reading.probe
    >>> attacker = {"p": 1.0, "q": 1.0, "start": 101}
    >>> scenario = cpssim.load_scenario("quickstart")
    >>> simulation = cpssim.Simulation(scenario.replace(attacker=attacker, detectors=FirstFlip))
    >>> simulation.step(200)
    >>> simulation.alarms
    (101,)
    """

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        """Whether to raise the alarm. The estimator has not yet taken in `reading`.

        Parameters
        ----------
        reading : Reading
            The measurement or probe that has just arrived.
        estimator : Estimator
            Read its `theta`, or its `state`, to predict the bit.

        Returns
        -------
        bool
            True for an alarm. Only the first of a run is scored.
        """
        raise NotImplementedError(f"{type(self).__name__} must define alarm(reading, estimator)")


class StatisticDetector(Detector):
    """A detector that also keeps a statistic, so that one study gives its ROC curve.

    `alarm` is called with every bit that arrives, even after the first alarm, and must bring
    `statistic` up to date. That must not depend on the detector's own limit, so do not reset it
    after an alarm.

    Attributes
    ----------
    statistic : float
        The larger, the more suspicious. It starts at −inf, and must never be NaN.

    Examples
    --------
    >>> class Cusum(cpssim.StatisticDetector):
    ...     def prepare(self, setup):
    ...         self.statistic = 0.0
    ...     def alarm(self, reading, estimator):
    ...         if reading.probe is not None:
    ...             self.statistic = max(0.0, self.statistic + (reading.bit != reading.probe) - 0.3)
    ...         return self.statistic >= 8.0
    >>> cpssim.check_part(Cusum)
    """

    statistic: float = -math.inf


@dataclass
class SequentialDetector(Detector, BuiltIn):
    """A built-in detector: a sequential test, whose level holds however long the run is."""

    false_alarm: Fraction = key(0.01, "The probability of any false alarm in a whole run, at most.")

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


@dataclass
class ProbeDetector(SequentialDetector, StatisticDetector):
    """A built-in detector that reads only probes. It keeps their counts now and at past *splits*.

    Tally 0 holds the present counts, and tally 1 those of the start. A split is made after every
    SPACING probes. The older the splits, the fewer are kept, so memory grows as log(steps), and a
    kept split lies near any past moment, relative to its age. The statistic is the log ratio of the
    route that was tested last.
    """

    def prepare(self, setup: Setup) -> None:
        splits = setup.steps // SPACING + 1
        self._size = setup.size
        self._limit = self._log_threshold(setup) + math.log(splits)
        self._tallies = np.zeros((len(setup.sensors), START + 1 + 2 * splits.bit_length(), 2, 2))


@formula
def count_probe(tallies: Floats, sent: int, bit: int) -> bool:
    """Count a probe by the values sent and received, and say whether a split is due."""
    tallies[NOW, sent, bit] += 1
    return _counted(tallies) % SPACING == 0


@formula
def keep_split(tallies: Floats) -> None:
    """Copy the present counts. Of the splits numbered odd·2^level, the latest two are kept."""
    number, level = _counted(tallies) // SPACING, 0
    while not number >> level & 1:
        level += 1
    row = min(START + 1 + 2 * level + (number >> (level + 1) & 1), len(tallies) - 1)
    for sent in range(2):
        for bit in range(2):
            tallies[row, sent, bit] = tallies[NOW, sent, bit]


@formula
def least_penalty(first: float, second: float) -> float:
    """½·log(π²·n₁n₂/4). For n tosses, marginal/maximum ≤ √(2/(πn)), so two runs lose this much."""
    return 0.5 * math.log(math.pi * math.pi / 4 * first * second)


@formula
def _counted(tallies: Floats) -> int:
    return int(tallies[NOW, 0, 0] + tallies[NOW, 0, 1] + tallies[NOW, 1, 0] + tallies[NOW, 1, 1])
