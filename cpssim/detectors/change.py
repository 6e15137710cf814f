"""The detector of a change in the probes' flip rates."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.detectors.base import (
    NOW,
    START,
    ProbeDetector,
    count_probe,
    keep_split,
    least_penalty,
    pooled,
)
from cpssim.estimators.base import Estimator, check_reading
from cpssim.numerics.arrays import Floats
from cpssim.numerics.binomial import log_marginal, log_max_likelihood
from cpssim.part import Reading, Setup, compiled


@compiled
@dataclass
class Change(ProbeDetector):
    """Alarms when p or q, as the probes show them, has moved. A steady attack never does that."""

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._limit += math.log(2.0)  # the 0-probes and the 1-probes share the level
        self._masked = np.array([sensor.masked for sensor in setup.sensors])

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        if reading.probe is None:
            return False
        sent = check_reading(reading, self._size, len(self._tallies))
        sensor = reading.sensor
        sent, bit = pooled(self._masked[sensor], sent, int(reading.bit))
        self.statistic = _take_probe(self._tallies[sensor], sent, bit, self.statistic)
        return self.statistic >= self._limit


@kernel
def _take_probe(tallies: Floats, sent: int, bit: int, statistic: float) -> float:
    if count_probe(tallies, sent, bit):
        statistic = change_log_ratio(tallies)
        keep_split(tallies)
    return statistic


@formula
def change_log_ratio(tallies: Floats) -> float:
    """log[marginal(before)·marginal(after) / max likelihood(all)], at the best split of the
    0-probes or the 1-probes.
    """
    best = -math.inf
    for split in range(START + 1, len(tallies)):
        for sent in range(2):
            zeros, ones = tallies[NOW, sent, 0], tallies[NOW, sent, 1]
            early_zeros, early_ones = tallies[split, sent, 0], tallies[split, sent, 1]
            late_zeros, late_ones = zeros - early_zeros, ones - early_ones
            early, late = early_zeros + early_ones, late_zeros + late_ones
            if early == 0 or late == 0:
                continue
            gain = _most_gain(early_zeros, early_ones, late_zeros, late_ones)
            if gain - least_penalty(early, late) > best:  # which is rare, and far cheaper to know
                parts = log_marginal(early_zeros, early_ones) + log_marginal(late_zeros, late_ones)
                best = max(best, parts - log_max_likelihood(zeros, ones))
    return best


@formula
def _most_gain(a: float, b: float, c: float, d: float) -> float:
    """Σ (O − E)²/(E + min(O, E)) over the table [[a, b], [c, d]], which is at least Σ O·log(O/E).

    That is what a rate for each row adds to the log-likelihood. |O − E| is the same in every cell.
    """
    if a * d < b * c:
        a, b, c, d = b, a, d, c
    excess = (a * d - b * c) / (a + b + c + d)
    if excess == 0:
        return 0.0
    above, below = (
        0.5 / (a - excess) + 0.5 / (d - excess),
        1 / (2 * b + excess) + 1 / (2 * c + excess),
    )
    return excess * excess * (above + below)
