"""The detector of a change in the probes' flip rates."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.detectors.base import NOW, START, ProbeDetector, count_probe, keep_split, pooled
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
        self._masked = np.array([sensor.masked for sensor in setup.sensors])

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        if reading.probe is None:
            return False
        sent = check_reading(reading, self._size, len(self._tallies))
        sensor = reading.sensor
        sent, bit = pooled(self._masked[sensor], sent, int(reading.bit))
        return _take_probe(self._tallies[sensor], sent, bit, self._limit)


@kernel
def _take_probe(tallies: Floats, sent: int, bit: int, limit: float) -> bool:
    if not count_probe(tallies, sent, bit):
        return False
    moved = rates_moved(tallies, limit)
    keep_split(tallies)
    return moved


@formula
def rates_moved(tallies: Floats, limit: float) -> bool:
    """Whether, for the 0-probes or the 1-probes and at some split,

    marginal(before)·marginal(after) / max likelihood(all) ≥ 2·exp(limit).
    """
    limit += math.log(2.0)
    for sent in range(2):
        zeros, ones = tallies[NOW, sent, 0], tallies[NOW, sent, 1]
        total = zeros + ones
        for split in range(START + 1, len(tallies)):
            early_zeros, early_ones = tallies[split, sent, 0], tallies[split, sent, 1]
            early = early_zeros + early_ones
            # The log of the ratio is at most Pearson's χ², which is far cheaper.
            gap = early_ones * zeros - early_zeros * ones
            if total * gap * gap <= limit * zeros * ones * early * (total - early):
                continue
            before = log_marginal(early_zeros, early_ones)
            after = log_marginal(zeros - early_zeros, ones - early_ones)
            if before + after - log_max_likelihood(zeros, ones) >= limit:
                return True
    return False
