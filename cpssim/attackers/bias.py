"""False data injection: the insider who sends the bits of a shifted output."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Attacker, Message
from cpssim.errors import SettingError
from cpssim.keys.settings import key
from cpssim.keys.signals import Constant, Signal, Varyings, tabulated
from cpssim.part import PublicKind, Setup, compiled, row_in
from cpssim.sensors.words import bit_at, codes_of, quantise

_STEPS_REMEMBERED = 64  # a link's jitter may reorder the slots


@compiled
@dataclass
class Bias(Attacker, PublicKind):
    """Sends the bits that a shifted output would give. It reads the output and the threshold, so no
    watermark shows it, but it has no key.

    It spares the probes where their timing shows them. Under a mask it cannot, and so flips both
    bits of a step whenever the measurement is to change.
    """

    shift: Varyings = key(
        Constant(value=0.0), "What it adds to the output, or a list with one for each output."
    )

    def _settle(self, setup: Setup) -> list[str]:
        outputs = len(setup.model.c) if setup.model else 1
        if not isinstance(self.shift, Signal) and len(self.shift) != outputs:
            raise SettingError(
                "shift", f"must be one value, or a list of {outputs}: one for each output."
            )
        return []

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        sensor, shift = setup.sensors[0], self.shift
        self._signal = shift if isinstance(shift, Signal) else shift[sensor.output]
        self._codes = codes_of(setup.sensors[:1])
        self._masked, self._plans = sensor.masked, np.zeros((_STEPS_REMEMBERED, 2), np.int64)

    def look_ahead(self, steps: range) -> None:
        self._first_step, self._shifts = steps.start, tabulated((self._signal,), steps).ravel()

    def listen(self, message: Message) -> None:
        if not message.half_step:
            shift = self._shifts[row_in(self._shifts, message.step - self._first_step)]
            code, plan = self._codes[0], self._plans[message.step % _STEPS_REMEMBERED]
            true = quantise(code, message.output, message.threshold, message.spacing)
            forged = quantise(code, message.output + shift, message.threshold, message.spacing)
            plan[0], plan[1] = message.step, code["words"][forged] ^ code["words"][true]

    def tamper(self, message: Message, rng: np.random.Generator) -> int:
        self.listen(message)
        step = message.step - message.half_step  # a disguised pair ends in the next step's slot
        plan = self._plans[step % _STEPS_REMEMBERED]
        if plan[0] != step or (message.half_step and not self._masked):
            return message.bit
        return int(message.bit ^ bit_at(plan[1], self._codes[0]["width"], message.place))
