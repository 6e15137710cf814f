"""Denial of service."""

from dataclasses import dataclass

from cpssim.attackers.base import SteadyAttacker, SteadyRates
from cpssim.keys.settings import Probability, key


@dataclass
class Drop(SteadyAttacker):
    """Destroys bits at random, probes and measurements alike. It needs to know nothing.

    Examples
    --------
    The bits that do arrive are true, so the centre sees no flips.

    >>> attacker = cpssim.attackers.Drop(rate=0.3)
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(4000)
    >>> np.round(simulation.estimator.flip_rates(0), 1)
    array([0., 0.])
    """

    rate: Probability = key(0.5, "The probability that a bit is lost.")

    def steady_rates(self) -> SteadyRates:
        return SteadyRates(0.0, 0.0, self.rate)
