"""The controller whose input is set from outside, while the run goes on."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cpssim.controllers.base import Controller
from cpssim.controllers.lqr import Limit, input_ranges
from cpssim.keys.settings import Positive, key
from cpssim.keys.signals import Varying
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import BuiltIn, Setup, compiled


@compiled
@dataclass
class ExternalController(Controller, BuiltIn):
    """Applies the input that your own program gives to `Simulation.step` or an environment."""

    policy: ClassVar[Any] = None
    """An instance may have one, which then plays in the program's place."""

    limit: Limit | None = key(
        None, "The largest size of the inputs that it takes, or their range. Default: none."
    )

    def settle(self, setup: Setup) -> list[str]:
        input_ranges(self.limit, setup.inputs)
        return []

    def prepare(self, setup: Setup) -> None:
        self.ranges = input_ranges(self.limit, setup.inputs)
        resting = setup.model.operating_input if setup.model else np.zeros(setup.inputs)
        self.resting = resting.clip(*self.ranges.T)
        self.held, self.lead = self.resting.copy(), 0
        """The first `lead` inputs, an uplink's delay, are on their way before any can be given."""

    def control(
        self, step: int, regressor: Floats, estimator: Any, rng: np.random.Generator
    ) -> Floats:
        return self.held if step > self.lead else self.resting


@compiled
@dataclass
class ExternalTracker(ExternalController):
    """Applies the input that your own program gives to `Simulation.step` or an environment."""

    reference: Varying | None = key(
        None, "y*, against which the tracking cost is measured. Default: there is none."
    )
    input_scale: Positive = key(
        1.0, "The input's typical size, from which estimators take their default scale."
    )

    def target(self, steps: Integers) -> Floats | None:
        return None if self.reference is None else self.reference.at(steps)
