"""The paper's quasi-Newton estimator (NRP-TB-KP and NRP-TB-UP)."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.compiler.jit_linking import inner
from cpssim.errors import SettingError
from cpssim.estimators.base import RecursiveEstimator
from cpssim.estimators.region import project_weighted
from cpssim.estimators.state import NEWTON, EstimatorState, prediction_error
from cpssim.keys.settings import ANY_CASE, Positive, key
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import dot, multiply, subtract_outer
from cpssim.part import Setup
from cpssim.sensors.distribution import pdf
from cpssim.sensors.threshold import Sensing

_DENSITY_FLOOR, _PUBLISHED, _OUTPUT_BOUND = range(3)


@dataclass
class Newton(RecursiveEstimator):
    """The paper's quasi-Newton recursion. It does without persistent excitation."""

    code = NEWTON

    covariance: Positive = key(100.0, "The gain matrix P starts as this times the identity.")
    density_floor: Positive | None = key(
        None, "The gain is (1 − p − q) times this. Default: 0.1 / noise deviation."
    )
    gain: Annotated[Literal["floor", "published"], ANY_CASE, '"floor" or "published"'] = key(
        "floor", '"published" is the paper\'s rule, from the least density within reach.'
    )
    regressor_bound: Positive | None = key(None, "The largest ‖φ‖, which the paper's rule needs.")

    def settle(self, setup: Setup) -> list[str]:
        warnings = super().settle(setup)
        self.density_floor = self.density_floor or 0.1 / setup.noise_deviation
        if self.gain == "floor":
            return warnings
        if self.regressor_bound is None:
            raise SettingError(
                "regressor_bound",
                'is missing. gain = "published" needs a bound on ‖φ‖, and a Gaussian input has '
                "none of its own. Give one, or leave out gain.",
            )
        return warnings + self._published_gain_warnings(setup, self.regressor_bound)

    def _published_gain_warnings(self, setup: Setup, bound: float) -> list[str]:
        scale = setup.sensors[0].noise.typical_scale(setup.steps)
        density = least_density(setup.sensing, 0, self.region.reach() * bound, scale)
        # No step is longer than g·‖P‖·‖φ‖, and a random walk of them covers about √steps times it.
        travel = density * self.covariance * bound * math.sqrt(setup.steps)
        if travel < 0.01 * self.region.reach():
            return [
                f'With gain = "published" the gain is at most {density:.1e}, so the estimate '
                "cannot move. Leave out estimator.gain, or tighten bounds and regressor_bound."
            ]
        if self.rates == "probes":
            return [
                'With gain = "published", an early p̂ + q̂ = 1 sets the gain to zero for good, '
                "and such a run's estimate cannot move. Leave out estimator.gain to avoid that."
            ]
        return []

    def initial_state(self, setup: Setup) -> EstimatorState:
        state = super().initial_state(setup)
        state.routes["gain"] = 1.0
        np.fill_diagonal(state.covariance, self.covariance)
        output_bound = self.region.reach() * self.regressor_bound if self.regressor_bound else 0.0
        tuning = [self.density_floor, self.gain == "published", output_bound]
        return state._replace(tuning=np.array(tuning, dtype=float))


@kernel
def least_density(sensing: Sensing, sensor: int, output_bound: float, scale: float) -> float:
    """inf f(x) over |x| ≤ LM + |C|, which a density with one peak takes at an end."""
    model = sensing.sensors[sensor]
    edge = (output_bound + abs(model["level"])) / scale
    table = model["table"]
    return min(pdf(sensing.tables, table, -edge), pdf(sensing.tables, table, edge)) / scale


@inner
def newton_step(
    state: EstimatorState, sensor: int, regressor: Floats, bit: int, scale: float
) -> None:
    """With a = 1/(1 + g²φᵀPφ): θ̂ ← θ̂ + a·g·e·Pφ; P ← P − g²·a·PφφᵀP; then θ̂ is projected
    onto Θ in the norm of the new P⁻¹.

    g = c·density_floor, or as published, g_k = sign(c)·min(|g_{k−1}|, |c|·inf f).
    """
    theta, route, direction = state.theta, state.routes[sensor], state.work
    contrast = 1 - route["p"] - route["q"]
    gain = contrast * state.tuning[_DENSITY_FLOOR]
    if state.tuning[_PUBLISHED]:
        density = least_density(state.sensing, sensor, state.tuning[_OUTPUT_BOUND], scale)
        route["gain"] = min(route["gain"], abs(contrast) * density)
        gain = math.copysign(route["gain"], contrast)
    damping = 1 / (1 + gain * gain * multiply(state.covariance, regressor, direction))
    move = damping * gain * prediction_error(state, sensor, dot(regressor, theta), bit, scale)
    for i in range(len(theta)):
        theta[i] += move * direction[i]
    subtract_outer(state.covariance, gain * gain * damping, direction)
    project_weighted(theta, state.covariance, state.region)
