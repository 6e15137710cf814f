"""Bits that arrive late, and are taken for those of a later step."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Attacker, Message
from cpssim.keys.settings import Count, key
from cpssim.part import PublicKind, Setup, compiled


@compiled
@dataclass
class Delay(Attacker, PublicKind):
    """Holds bits back, so that each is paired with a later regressor. It knows values and timing.

    A slot stays silent if nothing was held back for it, as in the first steps of the attack.

    Examples
    --------
    The probes of this scenario alternate, so most that come a step late look flipped.

    >>> attacker = cpssim.attackers.Delay(steps=1)
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(1000)
    >>> min(simulation.estimator.flip_rates(0)) > 0.5
    True
    """

    steps: Count = key(1, "How long each bit is held.")

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._width = setup.sensors[0].width
        slots = 2 * self._width * min(self.steps, setup.steps + 2)
        self._due, self._held = np.zeros(slots), np.zeros(slots, np.int8)

    def tamper(self, message: Message, rng: np.random.Generator) -> int | None:
        place = (int(2 * message.time) * self._width + message.place) % len(self._held)
        due, bit = self._due[place], int(self._held[place])
        self._due[place], self._held[place] = message.time + self.steps, message.bit
        return bit if due == message.time else None
