"""An attacker with many parameters, for a search to tune."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Insider, Message
from cpssim.attackers.constraints import CONSTRAINT, constraint_of, within_budget
from cpssim.compiler.jit import kernel
from cpssim.errors import SettingError
from cpssim.keys.settings import Number, Numbers, Probability, Switch, key, one_a_parameter
from cpssim.numerics.arrays import Floats
from cpssim.part import Setup, compiled, row_in


@compiled
@dataclass
class Flexible(Insider):
    """Flips by the slot, the bit, the time and the regressor, as a search may tune it.

    A bit's probability is the sum of these terms, clipped to [0, 1]. `aim`, `pull`, `near` and
    `side` are an insider's, and act on the slots that may hold a measurement. In them x is φ with
    each entry over its usual size, and g = (C − φᵀθ)/σ.
    """

    p: Number = key(0.0, "The term for a 1 at a whole step.")
    q: Number = key(0.0, "The term for a 0 at a whole step.")
    half_p: Number | None = key(None, "The term for a 1 at a half step. Default: `p`.")
    half_q: Number | None = key(None, "The term for a 0 at a half step. Default: `q`.")
    trend: Number = key(0.0, "Times a phase that rises from −1 at the run's start to 1 at its end.")
    aim: Numbers | None = key(None, "a, for the term aᵀx. Default: zero.")
    pull: Numbers | None = key(
        None,
        "b, for the term bᵀx on a 1 and −bᵀx on a 0, which pulls θ̂ along b. Under a mask it goes "
        "by the likelier bit. Default: zero.",
    )
    near: Number = key(0.0, "Times exp(−g²/2), which is 1 at the threshold.")
    side: Number = key(0.0, "Times g·exp((1 − g²)/2), which is ±1 at g = ±1.")
    budget: Probability = key(1.0, "The largest share of the bits so far that it may have flipped.")
    paced: Switch = key(
        False,
        "Whether it keeps adjusting a further term, so as to spend its budget evenly until the "
        "run's end. It then flips the bits whose terms are highest, and `trend` is lost.",
    )
    wait: Probability = key(
        0.0,
        "It saves up for the first wait·(1 − budget) of the run. At 1 it can flip all the rest.",
    )

    def _settle(self, setup: Setup) -> list[str]:
        if self.paced and self.budget == 1:
            raise SettingError("paced", "would flip every bit. Give it a budget below 1.")
        for name in ("aim", "pull", "near", "side") if setup.model else ():
            if np.any(getattr(self, name) or 0):
                raise SettingError(
                    name, 'rests on θ, and a plant with a state has none. Remove it, or use "bias".'
                )
        self.half_p = self.p if self.half_p is None else self.half_p
        self.half_q = self.q if self.half_q is None else self.half_q
        self.aim = one_a_parameter("aim", self.aim, setup.size)
        self.pull = one_a_parameter("pull", self.pull, setup.size)
        return []

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._terms = np.array([[self.q, self.p], [self.half_q, self.half_p]], float)
        sizes = np.where(setup.regressor_scale > 0, setup.regressor_scale, 1.0)
        self._slopes, self._steps = np.array([self.aim, self.pull]) / sizes, setup.steps
        self._inside = bool(self._slopes.any() or self.near or self.side)
        self._even = self._odd = self._likely = 0.0  # the insider's terms at the latest whole step
        self._account = np.array([constraint_of(self.budget, None, 1, setup.steps)], CONSTRAINT)
        self._offset, self._offered = 0.0, 0

    def listen(self, message: Message) -> None:
        self._account[0]["seen"] += 1
        if message.half_step or not self._inside:  # a pair's second slot shows the next step's φ
            return
        if len(message.regressor) != self._slopes.shape[1]:
            raise ValueError("message.regressor must have one entry for each parameter of θ")
        row = message.step - self._first_step
        self._even, self._odd, self._likely = _insiders_terms(
            self._slopes,
            self.near,
            self.side,
            message.regressor,
            message.threshold,
            self._truth[row_in(self._truth, row)],
            self._scales[row_in(self._scales, row)],
        )

    def tamper(self, message: Message, rng: np.random.Generator) -> int:
        self.listen(message)
        p_flip = self._terms[int(message.half_step), message.bit]
        p_flip += self.trend * (2 * message.step / self._steps - 1)
        if self._masked:
            p_flip += self._even + self._odd * self._likely
        elif not message.half_step:
            p_flip += self._even + self._odd * (2 * message.bit - 1)
        coin = rng.random()
        if message.step <= self.wait * (1 - self.budget) * self._steps:
            return message.bit
        flips = self._paced(message.step, p_flip - coin) if self.paced else coin < p_flip
        return within_budget(self._account[0], message.bit, message.bit ^ flips)

    def _paced(self, step: int, margin: float) -> bool:
        """Whether to flip. Then Robbins and Monro's step, to the rate that spends what is left."""
        account = self._account[0]
        bits = account["seen"] * self._steps / step  # in the whole run
        rate = (self.budget * bits - account["spent"]) / max(bits - account["seen"], 1.0)
        flips = rate >= 1 or margin + self._offset > 0
        self._offered += 1
        self._offset += (min(rate, 1.0) - flips) / math.sqrt(self._offered)
        return bool(flips)


@kernel
def _insiders_terms(
    slopes: Floats,
    near: float,
    side: float,
    regressor: Floats,
    threshold: float,
    truth: Floats,
    scale: float,
) -> tuple[float, float, float]:
    """aᵀx + (near + side·g·√e)·exp(−g²/2), bᵀx, and the sign of g."""
    aimed, pulled, gap = 0.0, 0.0, threshold
    for i in range(len(regressor)):
        aimed += slopes[0, i] * regressor[i]
        pulled += slopes[1, i] * regressor[i]
        gap -= truth[i] * regressor[i]
    gap /= scale
    aimed += (near + side * gap * math.sqrt(math.e)) * math.exp(-gap * gap / 2)
    return aimed, pulled, 1.0 if gap > 0 else -1.0
