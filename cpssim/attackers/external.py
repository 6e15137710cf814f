"""The attacker whose probabilities are set from outside, while the run goes on."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cpssim.attackers.base import BitRates, Message, RateAttacker
from cpssim.part import BuiltIn, Setup, compiled

RATES = ("p", "q", "drop", "half_p", "half_q", "half_drop")
"""The entries of `held`: those for the slots at whole steps, and then at half steps."""


@compiled
@dataclass
class ExternalAttacker(RateAttacker, BuiltIn):
    """Flips and drops as your own program says, through `Simulation.step` or an environment."""

    policy: ClassVar[Any] = None
    """An instance may have one, which then plays in the program's place."""

    def prepare(self, setup: Setup) -> None:
        self.held = np.zeros(len(RATES))
        self.tally = np.zeros((2, 2), np.int64)
        """The bits that have passed, by kind of slot and by value."""

    def listen(self, message: Message) -> None:
        self.tally[int(message.half_step), message.bit] += 1

    def tamper(self, message: Message, rng: np.random.Generator) -> int | None:
        self.listen(message)
        return super().tamper(message, rng)

    def _bit_rates(self, message: Message, rng: np.random.Generator) -> BitRates:
        first = 3 * message.half_step
        return self.held[first], self.held[first + 1], self.held[first + 2]
