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
    """Flips all bits alike, at rates that step, ramp or oscillate. It knows values and the time."""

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
