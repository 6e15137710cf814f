"""Forged packets in silent slots."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim.attackers.base import InjectingAttacker, Message
from cpssim.keys.settings import Probability, key, whole
from cpssim.part import PublicKind, Setup, compiled


@compiled
@dataclass
class Inject(InjectingAttacker, PublicKind):
    """Puts packets into the slots that an event trigger leaves silent. It knows only the timing.

    Examples
    --------
    >>> sensor = {"threshold": 1.0, "event_trigger": "prediction"}
    >>> attacker = cpssim.attackers.Inject(rate=0.5)
    >>> scenario = cpssim.load_scenario("quickstart").replace(sensor=sensor, attacker=attacker)
    >>> result = cpssim.run(scenario, steps=400, runs=2, engine="events")
    >>> result.runs.q_hat.round(1).between(0.3, 0.7).tolist()
    [True, True]
    """

    rate: Probability = key(0.05, "The probability that a silent slot gets a packet.")
    value: Annotated[int, whole(0, 1), "0 or 1"] | None = key(
        None, "The bit in it. Default: a fair coin."
    )

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._ones = self.rate * (0.5 if self.value is None else self.value)
        self._probed = setup.sensors[0].probed  # or else nobody listens at the half steps

    def inject(self, message: Message, rng: np.random.Generator) -> int | None:
        coin = rng.random()
        if coin >= self.rate or (message.half_step and not self._probed):
            return None
        return 1 if coin < self._ones else 0
