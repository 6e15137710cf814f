"""The paper's projected gradient estimator (GRP-TB-KP and GRP-TB-UP)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim.compiler.jit_linking import inner
from cpssim.estimators.base import RecursiveEstimator
from cpssim.estimators.region import project
from cpssim.estimators.state import GRADIENT, EstimatorState, prediction_error
from cpssim.keys.settings import Positive, key, real
from cpssim.numerics.arrays import Floats
from cpssim.numerics.instructions import fused
from cpssim.numerics.linalg import dot
from cpssim.part import Setup

_BETA, _GAMMA = range(2)


@dataclass
class Gradient(RecursiveEstimator):
    """The paper's projected stochastic gradient. It needs persistent excitation."""

    code = GRADIENT

    beta: Positive = key(80.0, "The first step size.")
    gamma: Annotated[float, real(ge=0, le=1), "a number from 0 to 1"] = key(
        1.0, "The step size falls as k^−gamma. It converges for gamma above 0.5."
    )

    def initial_state(self, setup: Setup) -> EstimatorState:
        return super().initial_state(setup)._replace(tuning=np.array([self.beta, self.gamma]))


@inner
def gradient_step(
    state: EstimatorState, sensor: int, step: int, regressor: Floats, bit: int, scale: float
) -> None:
    """θ̂ ← Π(θ̂ + β·k^−γ·c·e·φ), with Π the Euclidean projection onto Θ."""
    theta, route, gamma = state.theta, state.routes[sensor], state.tuning[_GAMMA]
    decay = 1 / step if gamma == 1 else step**-gamma
    gain = state.tuning[_BETA] * decay * (1 - route["p"] - route["q"])
    error = prediction_error(state, sensor, dot(regressor, theta), bit, scale)
    for i in range(len(theta)):
        theta[i] = fused(error, gain * regressor[i], theta[i])
    project(theta, state.region)
