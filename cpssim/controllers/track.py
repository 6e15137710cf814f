"""Tracking a reference."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from cpssim import limits
from cpssim.controllers.base import Controller, fading
from cpssim.controllers.laws import CAUTION, cautious_input, published_input
from cpssim.errors import SettingError
from cpssim.estimators.base import Estimator, covariance_or
from cpssim.keys.settings import ANY_CASE, NonNegative, Positive, key, real
from cpssim.keys.signals import Constant, Varying, tabulated
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import BuiltIn, Setup, compiled, row_in

_LIMIT_OVER_TYPICAL = 10.0


@compiled
@dataclass
class Track(Controller, BuiltIn):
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
        # large a one drives the plant hard, so the guess errs on the small side.
        low, high = sorted((1.0, max(map(abs, self.reference.extremes())) or 1.0))
        guess = min(self.limit / _LIMIT_OVER_TYPICAL, high) if self.limit else low
        self.input_scale = self.input_scale or max(guess, 1 / limits.MAGNITUDE)

    def settle(self, setup: Setup) -> list[str]:
        if setup.inputs > 1:
            raise SettingError(
                "kind", f'"track" steers one input, and the plant has {setup.inputs}. Use "excite".'
            )
        self.limit = self.limit or self._generous_limit(setup)
        self._noise_variance = setup.sensors[0].noise.deviation(setup.steps) ** 2
        if self.law == "cautious" and self.dither == 0:
            return [
                "With controller.dither = 0 nothing explores, so a poor estimate may never mend. "
                "Leave it out unless the estimator starts near θ."
            ]
        return []

    def _generous_limit(self, setup: Setup) -> float:
        sensor = setup.sensors[0]
        levels = (*self.reference.extremes(), *sensor.planned.extremes())
        reach = max(1.0, setup.noise_deviation, *(abs(y - sensor.noise.loc) for y in levels))
        return min(_LIMIT_OVER_TYPICAL * reach, limits.MAGNITUDE)

    def prepare(self, setup: Setup) -> None:
        sensor = setup.sensors[0]
        self._noise, self._published = sensor.noise, self.law == "published"
        self._cost, self._no_covariance = np.zeros((setup.order + 1, setup.order)), np.zeros((0, 0))
        self._caution = np.zeros(1, CAUTION)
        state = self._caution[0]
        self._noise_fitted, self._loc = setup.noise_fitted, sensor.noise.loc
        self._mean_per_deviation = sensor.noise.standard.mean / sensor.noise.standard.spread
        # A steered threshold is taken to come to the output, so that no visit is needed.
        self._threshold = self.reference if sensor.steered else sensor.planned
        state["limit"] = self.limit
        state["dither"], state["dither_decay"] = self.dither, self.dither_decay
        state["theta_scale"], state["noise_variance"] = setup.theta_scale[0], self._noise_variance

    def target(self, steps: Integers) -> Floats:
        return self.reference.at(steps)

    def look_ahead(self, steps: range) -> None:
        noise, at = self._noise, np.arange(steps.start, steps.stop)
        steady = noise.steady_scale or not noise.standard.mean
        self._first_step, self._targets = steps.start, tabulated((self.reference,), steps).ravel()
        self._thresholds = tabulated((self._threshold,), steps).ravel()
        self._noise_means = noise.loc + noise.standard.mean * noise.scales(at[:1] if steady else at)

    def control(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> float:
        row, theta = step - self._first_step, np.asarray(estimator.theta, np.float64)
        target, mean = (
            self._targets[row_in(self._targets, row)],
            self._noise_means[row_in(self._noise_means, row)],
        )
        if self._noise_fitted:
            deviation = estimator.noise_std_hat
            mean = self._loc + self._mean_per_deviation * deviation
            self._caution[0]["noise_variance"] = deviation * deviation
        if self._published:
            return published_input(target - mean, regressor, theta, self._caution[0]["limit"])
        draw = rng.standard_normal() * fading(self.dither, self.dither_decay, step)
        covariance = covariance_or(estimator.theta_covariance, self._no_covariance)
        threshold = self._thresholds[row_in(self._thresholds, row)]
        return cautious_input(
            self._caution, self._cost, draw, target, threshold, mean, regressor, theta, covariance
        )
