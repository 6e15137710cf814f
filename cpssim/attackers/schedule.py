"""Flip rates that change with time."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import BitRates, Message, RateAttacker, Slots
from cpssim.keys.settings import key
from cpssim.keys.signals import Constant, VaryingRate
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import PublicKind


@dataclass
class Schedule(RateAttacker, PublicKind):
    """Flips all bits alike, at rates that step, ramp or oscillate. It knows values and the time.

    Examples
    --------
    The probability of flipping a 1 oscillates about 0.3, which is what the centre sees on average.

    >>> wave = {"kind": "sine", "mean": 0.3, "amplitude": 0.2, "period": 50}
    >>> attacker = cpssim.attackers.Schedule(p=wave)
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(4000)
    >>> np.round(simulation.estimator.flip_rates(0), 1)
    array([0.3, 0. ])
    """

    p: VaryingRate = key(Constant(value=0.0), "The probability that a 1 becomes 0.")
    q: VaryingRate = key(Constant(value=0.0), "The probability that a 0 becomes 1.")

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self._rates_at(slots.step)

    def look_ahead(self, steps: range) -> None:
        self._first_step, self._table = steps.start, np.array(self._rates_at(np.array(steps)))

    def _bit_rates(self, message: Message, rng: np.random.Generator) -> BitRates:
        column = message.step - self._first_step
        return self._table[0, column], self._table[1, column], 0.0

    def _rates_at(self, steps: Integers) -> tuple[Floats, Floats]:
        return self.p.at(steps).clip(0, 1), self.q.at(steps).clip(0, 1)
