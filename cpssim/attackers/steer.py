"""The insider who makes the plant look like another."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Insider, Message
from cpssim.compiler.jit import bind
from cpssim.errors import SettingError
from cpssim.keys.settings import Numbers, Probability, key
from cpssim.part import BuiltIn, Setup
from cpssim.sensors.threshold import chance_below

_STEPS_AT_ONCE = 1024
_STEPS_REMEMBERED = 64  # a link's jitter may reorder the slots


@dataclass
class Steer(Insider, BuiltIn):
    """Drags θ̂ towards a target. It knows the regressor, θ, the sensor and the timing, but no key.

    It spares the probes where their timing shows them. Under a mask it cannot, and gives both
    slots of a step the same rate.
    """

    target: Numbers | None = key(None, "The θ that it imitates. Default: zero.")
    budget: Probability = key(
        1.0, "The largest share of the bits so far in its window that it may have flipped."
    )

    def settle(self, setup: Setup) -> list[str]:
        self.target = self.target or [0.0] * setup.size
        if len(self.target) != setup.size:
            raise SettingError(
                "target",
                f"has {len(self.target)} values, but θ has {setup.size}. Give one for each "
                "parameter.",
            )
        return []

    def prepare(self, setup: Setup) -> None:
        self._sensor, self._sensing = setup.sensors[0], setup.sensing
        self._below = bind(chance_below, self._sensing, 0, 0.0, 1.0)
        self._target = np.array(self.target)
        self._steps = range(0)
        self._plans = [(0, 0.0, 0.0)] * _STEPS_REMEMBERED
        self._seen = self._flipped = 0

    def listen(self, message: Message) -> None:
        if not message.half_step:
            self._plans[message.step % _STEPS_REMEMBERED] = message.step, *self._rates(message)

    def tamper(self, message: Message, rng: np.random.Generator) -> int:
        self.listen(message)
        self._seen += 1
        if message.half_step and not self._sensor.masked:
            return message.bit
        step = message.step - message.half_step  # a disguised pair ends in the next step's slot
        planned, p, q = self._plans[step % _STEPS_REMEMBERED]
        wanted = rng.random() < (p if message.bit else q) and planned == step
        if wanted and self._flipped + 1 <= self.budget * self._seen:
            self._flipped += 1
            return 1 - message.bit
        return message.bit

    def _rates(self, message: Message) -> tuple[float, float]:
        if message.step not in self._steps:
            self._steps = range(message.step, message.step + _STEPS_AT_ONCE)
            steps = np.array(self._steps)
            self._truth = np.broadcast_to(self.truth(steps), (len(steps), len(self._target)))
            self._scales = self._sensor.noise.scales(steps).tolist()
        row, regressor = message.step - self._steps.start, message.regressor
        true = self._below(self._sensing, 0, regressor.dot(self._truth[row]), self._scales[row])
        wanted = self._below(self._sensing, 0, regressor.dot(self._target), self._scales[row])
        return steering_rates(true, wanted, self._sensor.masked)


def steering_rates(true: float, wanted: float, masked: bool) -> tuple[float, float]:
    """The least (p, q) that turn the chance F of a 1 into F*, or come nearest.

    In the clear p = max(0, 1 − F*/F) and q = max(0, (F* − F)/(1 − F)). Under a mask only
    p = q = (F* − F)/(1 − 2F) is possible, clipped to [0, 1].
    """
    if masked:
        rate = min(max((wanted - true) / (1 - 2 * true), 0.0), 1.0) if true != 0.5 else 0.0
        return rate, rate
    if wanted < true:
        return 1 - wanted / true, 0.0
    return 0.0, (wanted - true) / (1 - true) if wanted > true else 0.0
