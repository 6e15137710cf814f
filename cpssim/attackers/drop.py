"""Denial of service."""

from dataclasses import dataclass

from cpssim.attackers.base import SteadyAttacker, SteadyRates
from cpssim.keys.settings import Probability, key


@dataclass
class Drop(SteadyAttacker):
    """Destroys bits at random, probes and measurements alike. It needs to know nothing."""

    rate: Probability = key(0.5, "The probability that a bit is lost.")

    def steady_rates(self) -> SteadyRates:
        return SteadyRates(0.0, 0.0, self.rate)
