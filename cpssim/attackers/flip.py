"""The paper's attacker."""

from dataclasses import dataclass

from cpssim.attackers.base import SteadyAttacker, SteadyRates
from cpssim.keys.settings import Probability, key


@dataclass
class Flip(SteadyAttacker):
    """Flips bits at random, probes and measurements alike. It knows only each bit's value."""

    p: Probability = key(0.0, "The probability that a 1 becomes 0.")
    q: Probability = key(0.0, "The probability that a 0 becomes 1.")

    def steady_rates(self) -> SteadyRates:
        return SteadyRates(self.p, self.q, 0.0)
