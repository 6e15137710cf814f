"""Open-loop excitation."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.controllers.base import PlannedController, fading_noise
from cpssim.keys.settings import NonNegative, Number, key
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Setup


@dataclass
class Excite(PlannedController):
    """Random inputs, whatever the estimate: u_k ~ N(mean, (std·k^−decay)²)."""

    std: NonNegative = key(1.0, "The input's deviation at step 1.")
    decay: NonNegative = key(0.0, "How fast the excitation fades.")
    mean: Number = key(0.0, "The input's mean.")

    def __post_init__(self) -> None:
        self.input_scale = math.hypot(self.std, self.mean) or 1.0

    def settle(self, setup: Setup) -> list[str]:
        if self.std == 0 and self.mean != 0 and setup.size > 1:
            return ["The input is constant, so θ cannot be identified. Raise controller.std."]
        return []

    def drive(self, steps: Integers, inputs: int, rng: np.random.Generator) -> Floats:
        draws = fading_noise(steps, inputs, self.std, self.decay, rng)
        return draws + self.mean if self.mean else draws
