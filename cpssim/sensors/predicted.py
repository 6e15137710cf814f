"""The kind `adaptive` for a plant with a state."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.estimators.base import covariance_or
from cpssim.keys.settings import NonNegative, key
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import dot, multiply
from cpssim.part import BuiltIn, Setup, compiled, row_in
from cpssim.sensors.base import Sensor


@compiled
@dataclass
class Predicted(Sensor, BuiltIn):
    """Puts the threshold at the predicted output, so that honest bits are fair coins."""

    watermark: NonNegative = key(
        0.0,
        "It moves each threshold up or down by a secret coin, by this many deviations of the "
        "forecast. Honest bits follow the coin, and replayed or forged ones do not.",
    )

    def prepare(self, setup: Setup) -> None:
        model, sensor = setup.model, setup.sensors[0]
        assert model is not None
        self._row, self._direct = model.c[sensor.output].copy(), model.d[sensor.output].copy()
        at_rest = self._row @ model.operating_state + self._direct @ model.operating_input
        self._level = float(model.operating_output[sensor.output] - at_rest + sensor.noise.loc)
        self._noise, standard = sensor.noise, sensor.noise.standard
        self._mean, self._spread = standard.mean, standard.spread
        self._needs_deviation, self.spacing = bool(self.watermark or sensor.levels > 2), 1.0
        self._work, self._no_covariance = np.empty(len(self._row)), np.zeros((0, 0))

    def look_ahead(self, steps: range) -> None:
        at = np.arange(steps.start, steps.stop)
        self._first_step, self._scales = steps.start, self._noise.scale_table(at)

    def next_threshold(
        self, step: int, regressor: Floats, estimator: Any, rng: np.random.Generator
    ) -> float:
        """C = hᵀx̂ + dᵀu + the noise's mean ± watermark·√(hᵀPh + r)."""
        scale = self._scales[row_in(self._scales, step - self._first_step)]
        state = np.asarray(estimator.state, np.float64).reshape(len(self._row))
        threshold = dot(self._row, state) + dot(self._direct, regressor)
        threshold += self._level + self._mean * scale
        if self._needs_deviation:
            covariance = covariance_or(estimator.state_covariance, self._no_covariance)
            self.spacing = _deviation(covariance, self._row, self._spread * scale, self._work)
            threshold += (2 * (rng.random() < 0.5) - 1) * self.watermark * self.spacing
        return float(threshold)


@kernel
def _deviation(covariance: Floats, row: Floats, noise: float, work: Floats) -> float:
    return math.sqrt(max(multiply(covariance, row, work), 0.0) + noise * noise)
