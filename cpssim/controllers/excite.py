"""Open-loop excitation."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import routine
from cpssim.controllers.base import Controller, fading
from cpssim.estimators.base import Estimator
from cpssim.keys.settings import NonNegative, Number, key
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn, Setup, compiled

_STEPS_AT_ONCE = 1024


@compiled
@dataclass
class Excite(Controller, BuiltIn):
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

    def prepare(self, setup: Setup) -> None:
        self._inputs = np.empty((_STEPS_AT_ONCE, setup.inputs))

    def control(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> Floats:
        row = (step - 1) % _STEPS_AT_ONCE
        if row == 0:
            _draw(self._inputs, step, self.mean, self.std, self.decay, rng)
        return self._inputs[row]


@routine
def _draw(
    inputs: Floats, first_step: int, mean: float, std: float, decay: float, rng: np.random.Generator
) -> None:
    """u_k = mean + std·k^−decay·ξ, a row a step and a column an input."""
    for row in range(len(inputs)):
        deviation = fading(std, decay, first_step + row)
        for source in range(inputs.shape[1]):
            inputs[row, source] = rng.standard_normal() * deviation + mean
