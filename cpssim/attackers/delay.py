"""Bits that arrive late, and are taken for those of a later step."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Attacker, Message
from cpssim.keys.settings import Count, key
from cpssim.part import BuiltIn, Setup


@dataclass
class Delay(Attacker, BuiltIn):
    """Holds bits back, so that each is paired with a later regressor. It knows values and timing.

    A slot stays silent if nothing was held back for it, as in the first steps of the attack.
    """

    steps: Count = key(1, "How long each bit is held.")

    def prepare(self, setup: Setup) -> None:
        self._held: dict[float, tuple[float, int]] = {}

    def tamper(self, message: Message, rng: np.random.Generator) -> int | None:
        place = message.time % self.steps
        due, bit = self._held.get(place, (None, None))
        self._held[place] = message.time + self.steps, message.bit
        return bit if due == message.time else None
