"""Flip rates that change with time."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import RateAttacker, Slots
from cpssim.keys.settings import key
from cpssim.keys.signals import Constant, VaryingRate
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn


@dataclass
class Schedule(RateAttacker, BuiltIn):
    """Flips all bits alike, at rates that step, ramp or oscillate. It knows values and the time."""

    p: VaryingRate = key(Constant(value=0.0), "The chance that a 1 becomes 0.")
    q: VaryingRate = key(Constant(value=0.0), "The chance that a 0 becomes 1.")

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[Floats, Floats]:
        steps = slots.step
        return self.p.at(steps).clip(0, 1), self.q.at(steps).clip(0, 1)
