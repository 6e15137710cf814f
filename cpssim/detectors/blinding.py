"""The detector of a link that passes next to no information."""

import math
from dataclasses import dataclass

from cpssim.compiler.jit import formula, kernel
from cpssim.detectors.base import (
    NOW,
    START,
    Fraction,
    ProbeDetector,
    count_probe,
    keep_split,
    least_penalty,
)
from cpssim.estimators.base import Estimator, check_reading
from cpssim.keys.settings import key
from cpssim.numerics.arrays import Floats
from cpssim.numerics.binomial import log_marginal, log_max_likelihood
from cpssim.part import Reading, compiled


@compiled
@dataclass
class Blinding(ProbeDetector):
    """Alarms when the probes show that p + q is too near 1 for θ to be learnt."""

    margin: Fraction = key(0.2, "How near: it looks for |1 − p − q| below this.")

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        if reading.probe is None:
            return False
        sent = check_reading(reading, self._size, len(self._tallies))
        tallies, bit = self._tallies[reading.sensor], int(reading.bit)
        self.statistic = _take_probe(tallies, sent, bit, self.margin, self.statistic)
        return self.statistic >= self._limit

    def tolerates(self, p: float, q: float) -> bool:
        return abs(1 - p - q) >= self.margin - 1e-12


@kernel
def _take_probe(tallies: Floats, sent: int, bit: int, margin: float, statistic: float) -> float:
    if count_probe(tallies, sent, bit):
        statistic = blinding_log_ratio(tallies, margin)
        keep_split(tallies)
    return statistic


@formula
def blinding_log_ratio(tallies: Floats, margin: float) -> float:
    """The evidence against |c| ≥ margin, in the n₀ 0-probes and n₁ 1-probes since the best split.

    By Pinsker's inequality, such rates fall short of the maximum log-likelihood by at least
    d = 2·(margin − |ĉ|)²·n₀n₁/(n₀ + n₁), so it is log(marginal/maximum) + d.
    """
    best = -math.inf
    for split in range(START, len(tallies)):
        intact_zeros = tallies[NOW, 0, 0] - tallies[split, 0, 0]
        raised = tallies[NOW, 0, 1] - tallies[split, 0, 1]
        lowered = tallies[NOW, 1, 0] - tallies[split, 1, 0]
        intact_ones = tallies[NOW, 1, 1] - tallies[split, 1, 1]
        zeros, ones = intact_zeros + raised, intact_ones + lowered
        if zeros == 0 or ones == 0:
            continue
        gap = max(margin - abs(1 - lowered / ones - raised / zeros), 0.0)
        log_ratio = 2 * gap * gap * zeros * ones / (zeros + ones)
        if log_ratio - least_penalty(zeros, ones) > best:
            log_ratio += log_marginal(intact_zeros, raised) - log_max_likelihood(
                intact_zeros, raised
            )
            log_ratio += log_marginal(intact_ones, lowered) - log_max_likelihood(
                intact_ones, lowered
            )
            best = max(best, log_ratio)
    return best
