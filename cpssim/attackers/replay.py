"""A recording played in a loop."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Attacker, Message
from cpssim.keys.settings import Count, key
from cpssim.part import BuiltIn, Setup


@dataclass
class Replay(Attacker, BuiltIn):
    """Records the link, then plays the recording in a loop. It knows values and timing.

    The recording is of the steps just before `start`. Where it has a gap, as when the attack
    starts at once, the live bit passes and fills the gap.
    """

    steps: Count = key(1000, "The length of the recording.")

    def settle(self, setup: Setup) -> list[str]:
        if self.steps < setup.steps:
            return []
        return [
            f"The replay attacker records {self.steps:,} steps and the run has {setup.steps:,}, so "
            "it never plays anything back. Lower its steps, or lengthen the run."
        ]

    def prepare(self, setup: Setup) -> None:
        self._tape: dict[float, int] = {}

    def listen(self, message: Message) -> None:
        self._tape[message.time % self.steps] = message.bit

    def tamper(self, message: Message, rng: np.random.Generator) -> int:
        return self._tape.setdefault(message.time % self.steps, message.bit)
