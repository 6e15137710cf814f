"""A link held at one value."""

from dataclasses import dataclass
from typing import Annotated

from cpssim.attackers.base import SteadyAttacker, SteadyRates
from cpssim.keys.settings import key, whole


@dataclass
class Stuck(SteadyAttacker):
    """Overwrites every bit with one value, so that p + q = 1. It needs to know nothing.

    Examples
    --------
    Every 1 arrives as 0.

    >>> attacker = cpssim.attackers.Stuck(value=0)
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(4000)
    >>> np.round(simulation.estimator.flip_rates(0), 1)
    array([1., 0.])
    """

    value: Annotated[int, whole(0, 1), "0 or 1"] = key(0, "The bit that always arrives.")

    def steady_rates(self) -> SteadyRates:
        return SteadyRates(1.0 - self.value, float(self.value), 0.0)
