"""Two attackers to copy from. A scenario names one as kind = "my_attacks.py:EveryNth"."""

import numpy as np

import cpssim


@cpssim.compiled  # without this it runs as Python, where a debugger can follow it
class EveryNth(cpssim.Attacker):
    """Inverts the bits of every n-th step. It decides bit by bit."""

    def __init__(self, n: int = 3) -> None:
        self.n = n

    def tamper(self, message: cpssim.Message, rng: np.random.Generator) -> int | None:
        return 1 - message.bit if message.step % self.n == 0 else message.bit


class Tiring(cpssim.RateAttacker):
    """Flips less and less often. It is a probability for each slot, and is drawn ahead."""

    def __init__(self, rate: float = 0.4, half_life: float = 2000.0) -> None:
        self.rate, self.half_life = rate, half_life

    def rates(self, slots: cpssim.Slots, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        rate = self.rate * 0.5 ** (slots.step / self.half_life)
        return rate, rate
