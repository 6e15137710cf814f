"""Tracking a reference: the keys, and the law that they make."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from cpssim import limits
from cpssim.controllers.base import (
    CAUTIOUS,
    LAW_STATE,
    PUBLISHED,
    Law,
    PlannedController,
    fading_noise,
)
from cpssim.errors import SettingError
from cpssim.keys.settings import ANY_CASE, NonNegative, Positive, key, real
from cpssim.keys.signals import Constant, Varying
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Setup

_LAWS = {"cautious": CAUTIOUS, "published": PUBLISHED}
_LIMIT_OVER_TYPICAL = 10.0
_MOST_NOISE_MEANS = 1 << 20


@dataclass
class Track(PlannedController):
    """Steers the output along a reference, using the current estimate."""

    reference: Varying = key(Constant(value=0.0), "y*, the wanted output.")
    limit: Positive | None = key(
        None,
        "The largest size of the input. Default: 10 times the largest of 1, the noise deviation, "
        "and the distances of y* and the threshold from the noise's location.",
    )
    law: Annotated[Literal["cautious", "published"], ANY_CASE, '"cautious" or "published"'] = key(
        "cautious", '"published" is the paper\'s law: no caution, guard or dither.'
    )
    dither: NonNegative = key(
        1.5, "What the dither adds to the output at step 1, in noise deviations. 0 ends exploring."
    )
    dither_decay: Annotated[float, real(ge=0, le=1), "a number from 0 to 1"] = key(
        0.25, "The dither falls as k^−dither_decay."
    )
    input_scale: Positive | None = key(  # type: ignore[assignment]
        None,
        "The input's typical size, from which estimators take their default scale. Default: a "
        "tenth of the limit, up to the greater of 1 and the largest |y*|; with no limit, the "
        "lesser of those two.",
    )

    def __post_init__(self) -> None:
        # A limit may be only a generous ceiling. Too small a scale slows learning, whereas too
        # large a one drives the plant hard, so the doubt is settled on the small side.
        low, high = sorted((1.0, max(map(abs, self.reference.extremes())) or 1.0))
        guess = min(self.limit / _LIMIT_OVER_TYPICAL, high) if self.limit else low
        self.input_scale = self.input_scale or max(guess, 1 / limits.MAGNITUDE)

    def settle(self, setup: Setup) -> list[str]:
        if setup.inputs > 1:
            raise SettingError(
                "kind", f'"track" steers one input, and the plant has {setup.inputs}. Use "excite".'
            )
        self.limit = self.limit or self._generous_limit(setup)
        self._start = self._first_law(setup)
        if self.law == "cautious" and self.dither == 0:
            return [
                "With controller.dither = 0 nothing explores, so a poor estimate may never mend. "
                "Leave it out unless the estimator starts near θ."
            ]
        return []

    def _generous_limit(self, setup: Setup) -> float:
        sensor = setup.sensors[0]
        levels = (*self.reference.extremes(), sensor.threshold)
        reach = max(1.0, setup.noise_deviation, *(abs(y - sensor.noise.loc) for y in levels))
        return min(_LIMIT_OVER_TYPICAL * reach, limits.MAGNITUDE)

    def _first_law(self, setup: Setup) -> Law:
        sensor = setup.sensors[0]
        noise, state = sensor.noise, np.zeros(1, LAW_STATE)
        steady = noise.steady_scale or not noise.standard.mean
        stride = setup.steps if steady else math.ceil(setup.steps / _MOST_NOISE_MEANS)
        scales = noise.scales(np.arange(1, setup.steps + 1, stride))
        state["limit"], state["stride"] = self.limit, stride
        state["dither"], state["dither_decay"] = self.dither, self.dither_decay
        state["threshold"], state["theta_scale"] = sensor.threshold, setup.theta_scale[0]
        state["noise_variance"] = noise.deviation(setup.steps) ** 2
        cost = np.zeros((setup.order + 1, setup.order))
        return Law(_LAWS[self.law], state, noise.loc + noise.standard.mean * scales, cost)

    def feedback(self) -> Law:
        return self._start._replace(state=self._start.state.copy(), cost=self._start.cost.copy())

    def target(self, steps: Integers) -> Floats:
        return self.reference.at(steps)

    def drive(self, steps: Integers, inputs: int, rng: np.random.Generator) -> Floats:
        if self.law == "published":
            return np.zeros((len(steps), inputs))
        return fading_noise(steps, inputs, self.dither, self.dither_decay, rng)
