"""An attack that comes and goes as a two-state Markov chain."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim import limits
from cpssim.attackers.base import BitRates, Message, RateAttacker, Slots
from cpssim.keys.settings import Probability, key, real
from cpssim.numerics.arrays import Flags, Floats, Integers
from cpssim.part import PublicKind, Setup

_CYCLES_AT_ONCE = 128  # fixed, so that the spells do not depend on how the slots are cut

Spell = Annotated[float, real(ge=1, le=limits.STEPS), f"a number from 1 to {limits.STEPS:,}"]


@dataclass
class Burst(RateAttacker, PublicKind):
    """Flips all bits alike in random bursts, and rests between. It knows only each bit's value.

    After each step a burst ends with probability 1/mean_on, and a rest with probability 1/mean_off.
    The first step is in a burst with the long-run probability, mean_on/(mean_on + mean_off).

    Examples
    --------
    Bursts fill a quarter of the time, so the centre sees a quarter of their rates.

    >>> attacker = cpssim.attackers.Burst(p=0.8, q=0.8, mean_on=5, mean_off=15)
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(4000)
    >>> np.round(simulation.estimator.flip_rates(0), 1)
    array([0.2, 0.2])
    """

    p: Probability = key(0.0, "The probability that a 1 becomes 0 during a burst.")
    q: Probability = key(0.0, "The probability that a 0 becomes 1 during a burst.")
    mean_on: Spell = key(200.0, "The mean length of a burst, in steps.")
    mean_off: Spell = key(800.0, "The mean length of a rest, in steps.")

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._step, self._in_burst = 0, False  # for bits taken one at a time
        self._starts: Integers = np.ones(1, np.int64)  # of spells, which alternate
        self._first_is_burst: bool | None = None

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[Floats, Floats]:
        bursting = self._bursting(slots.step, rng)
        return np.where(bursting, self.p, 0.0), np.where(bursting, self.q, 0.0)

    def _bit_rates(self, message: Message, rng: np.random.Generator) -> BitRates:
        if self._step == 0:
            self._step, self._in_burst = message.step, self._starts_in_burst(rng)
        while self._step < message.step:
            self._step += 1
            self._in_burst ^= rng.random() < 1 / (self.mean_on if self._in_burst else self.mean_off)
        return (self.p, self.q, 0.0) if self._in_burst else (0.0, 0.0, 0.0)

    def _starts_in_burst(self, rng: np.random.Generator) -> bool:
        return rng.random() < self.mean_on / (self.mean_on + self.mean_off)

    def _bursting(self, steps: Integers, rng: np.random.Generator) -> Flags:
        if self._first_is_burst is None:
            self._first_is_burst = self._starts_in_burst(rng)
        means = np.array([self.mean_off, self.mean_on])[:: -1 if self._first_is_burst else 1]
        pieces = [self._starts]
        while pieces[-1][-1] <= steps[-1]:
            lengths = rng.geometric(1 / means, (_CYCLES_AT_ONCE, 2))
            pieces.append(pieces[-1][-1] + lengths.cumsum())
        starts = np.concatenate(pieces)
        spells = starts.searchsorted(steps, side="right") - 1
        self._starts = starts[spells[-1] & ~1 :]  # forget whole cycles only
        bursting: Flags = (spells & 1) != self._first_is_burst
        return bursting
