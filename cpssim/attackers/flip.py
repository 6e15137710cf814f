"""The paper's attacker."""

from dataclasses import dataclass

from cpssim.attackers.base import SteadyAttacker, SteadyRates
from cpssim.keys.settings import Probability, key


@dataclass
class Flip(SteadyAttacker):
    """Flips bits at random, probes and measurements alike. It knows only each bit's value.

    Examples
    --------
    The centre learns these rates from its probes.

    >>> attacker = cpssim.attackers.Flip(p=0.4, q=0.1)
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(4000)
    >>> np.round(simulation.estimator.flip_rates(0), 1)
    array([0.4, 0.1])
    """

    p: Probability = key(0.0, "The probability that a 1 becomes 0.")
    q: Probability = key(0.0, "The probability that a 0 becomes 1.")

    def steady_rates(self) -> SteadyRates:
        return SteadyRates(self.p, self.q, 0.0)
