"""The threshold that follows the predicted output."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.estimators.base import Estimator, covariance_or
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import dot, multiply
from cpssim.part import BuiltIn, Setup, compiled, row_in
from cpssim.sensors.base import Sensor
from cpssim.sensors.placement import best_place, candidates, shifts_for

# Further out, a small error in θ̂ could put the threshold beyond the edge of bounded noise.
_TAIL, _CANDIDATES = 0.05, 91
_LONGEST_STAY = 512  # steps, before the best place is sought again


@compiled
@dataclass
class Adaptive(Sensor, BuiltIn):
    """Puts the threshold where the next bit tells most: near the predicted output. No tuning."""

    def prepare(self, setup: Setup) -> None:
        noise = self._noise = setup.sensors[0].noise
        self._candidates = candidates(noise.standard.frozen, _TAIL, _CANDIDATES)
        self._loc, self._spread = noise.loc, noise.standard.spread
        self._shifts, self._noise_fitted = self._spread * shifts_for(setup), setup.noise_fitted
        self._place, self._next_search = 0.0, 0
        self._work, self._no_covariance = np.empty(setup.size), np.zeros((0, 0))

    def look_ahead(self, steps: range) -> None:
        at = np.arange(steps.start, steps.start + 1 if self._noise.steady_scale else steps.stop)
        self._first_step, self._scales = steps.start, self._noise.scales(at)

    def next_threshold(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> float:
        if step >= self._next_search:
            p, q = estimator.flip_rates(self.number)
            self._place = best_place(self._candidates, _or_nan(p), _or_nan(q))
            self._next_search = step + min(step // 4 + 1, _LONGEST_STAY)
        shift = self._shifts[int(rng.random() * len(self._shifts)) if len(self._shifts) > 1 else 0]
        scale = self._scales[row_in(self._scales, step - self._first_step)]
        if self._noise_fitted:
            scale = estimator.noise_std_hat / self._spread
        theta = np.asarray(estimator.theta, np.float64)
        covariance = covariance_or(estimator.theta_covariance, self._no_covariance)
        output = _plausible_output(regressor, theta, covariance, rng.standard_normal(), self._work)
        return float(output + self._loc + scale * (self._place + shift))


def _or_nan(rate: float | None) -> float:
    return math.nan if rate is None else float(rate)


@kernel
def _plausible_output(
    regressor: Floats, theta: Floats, covariance: Floats, draw: float, work: Floats
) -> float:
    """φᵀθ̂ + draw·√(φᵀPφ). Without the doubt, a wrong start might never see both bits."""
    doubt = max(multiply(covariance, regressor, work), 0.0)
    return dot(regressor, theta) + draw * math.sqrt(doubt)
