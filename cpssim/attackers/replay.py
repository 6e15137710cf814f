"""A recording played in a loop."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Attacker, Message
from cpssim.keys.settings import Count, key
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import PublicKind, Setup, compiled


@compiled
@dataclass
class Replay(Attacker, PublicKind):
    """Records the link, then plays the recording in a loop. It knows values and timing.

    The recording is of the steps just before `start`. Where it has a gap, as when the attack
    starts at once, the live bit passes and fills the gap.

    Examples
    --------
    It records steps 400 to 499, and plays them from step 500 on.

    >>> attacker = {"kind": cpssim.attackers.Replay, "steps": 100, "start": 500}
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> cpssim.Simulation(scenario).step(1000)
    """

    steps: Count = key(1000, "The length of the recording.")

    def _settle(self, setup: Setup) -> list[str]:
        if self.steps < setup.steps:
            return []
        return [
            f"The replay attacker records {self.steps:,} steps and the run has {setup.steps:,}, so "
            "it never plays anything back. Lower its steps, or lengthen the run."
        ]

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._width = setup.sensors[0].width
        self._tape = np.full(2 * self._width * min(self.steps, setup.steps + 2), NO_BIT, np.int8)

    def listen(self, message: Message) -> None:
        self._tape[self._place(message)] = message.bit

    def tamper(self, message: Message, rng: np.random.Generator) -> int:
        place = self._place(message)
        if self._tape[place] == NO_BIT:
            self._tape[place] = message.bit
        return int(self._tape[place])

    def _place(self, message: Message) -> int:
        return (int(2 * message.time) * self._width + message.place) % len(self._tape)
