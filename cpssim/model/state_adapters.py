"""The adapters of a plant with a state, and of its estimator."""

import math
from typing import Any

import numpy as np

from cpssim.compiler.jit import FAILED, apart, kernel, lent
from cpssim.model.adapters import Adapter, LossAwareAdapter
from cpssim.model.answers import (
    fits_state,
    store_derivative,
    store_next_state,
    store_outputs,
    store_state,
)
from cpssim.model.calls import DONE
from cpssim.model.draws import ProcessNoise
from cpssim.model.history import History
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy
from cpssim.scenario.dynamics import Dynamics

_RUNGE_KUTTA = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))
"""For each slope, its weight in the step, and how far along it the next slope is taken."""


class DiscretePlantAdapter(Adapter):
    entries = ("call_output",)

    def __init__(
        self, part: Any, history: History, outputs: Floats, dynamics: Dynamics, noise: ProcessNoise
    ) -> None:
        super().__init__(part, history)
        self.noiseless, self.disturbance = outputs, noise
        self.resting, self.reach = dynamics.model.operating_state, dynamics.divergence_limit
        self.following, self.spare_state = np.empty((2, len(self.resting)))

    def call_output(self, step: int) -> int:
        """Work out y_k and x_{k+1}, and answer whether that state has diverged."""
        row, noise = step & self.step_history.ring_mask, self.disturbance
        state = self.step_history.states[row]
        copy(self.part.state, state)
        shown = lent(self, state, self.spare_state)
        outputs = self.part.output(step, shown, self.shown_regressor(step))
        if not (store_outputs(outputs, self.noiseless[row]) and self.moves_on(step, state)):
            return FAILED
        _disturb(self.following, noise.factor, noise.draws[step - noise.first_step])
        copy(self.following, self.part.state)
        return DONE + (not _is_within(self.following, self.resting, self.reach))

    def moves_on(self, step: int, state: Floats) -> bool:
        """Put the next state into `following`. False stands for a bad answer."""
        shown = lent(self, state, self.spare_state)
        answer = self.part.dynamics(step, shown, self.shown_regressor(step))
        return store_next_state(answer, self.following)


class ContinuousPlantAdapter(DiscretePlantAdapter):
    def __init__(
        self, part: Any, history: History, outputs: Floats, dynamics: Dynamics, noise: ProcessNoise
    ) -> None:
        super().__init__(part, history, outputs, dynamics, noise)
        self.strides, self.stride = dynamics.substeps, part.sample_time / dynamics.substeps
        self.begun, self.stage, self.slope = np.empty((3, len(self.resting)))

    @apart
    def moves_on(self, step: int, state: Floats) -> bool:
        """By the classical Runge–Kutta method. It stops where a stage has already diverged."""
        copy(state, self.following)
        for _ in range(self.strides):
            copy(self.following, self.begun)
            copy(self.following, self.stage)
            for weight, ahead in _RUNGE_KUTTA:
                shown = lent(self, self.stage, self.spare_state)
                answer = self.part.derivative(step, shown, self.shown_regressor(step))
                if not store_derivative(answer, self.slope):
                    return False
                _add(self.following, weight * self.stride, self.slope, self.following)
                _add(self.begun, ahead * self.stride, self.slope, self.stage)
                if not _is_within(self.stage, self.resting, self.reach):
                    copy(self.stage, self.following)
                    return True
        return True


@kernel
def _add(start: Floats, weight: float, slope: Floats, target: Floats) -> None:
    for i in range(len(start)):
        target[i] = start[i] + weight * slope[i]


@kernel
def _disturb(state: Floats, factor: Floats, draws: Floats) -> None:
    """x ← x + F·ξ, where FFᵀ is the process noise's covariance."""
    for i in range(len(state)):
        for j in range(len(draws)):
            state[i] += factor[i, j] * draws[j]


@kernel
def _is_within(state: Floats, centre: Floats, reach: float) -> bool:
    total = 0.0
    for i in range(len(state)):
        total += (state[i] - centre[i]) * (state[i] - centre[i])
    return math.sqrt(total) <= reach


class StateEstimatorAdapter(LossAwareAdapter):
    entries = (*LossAwareAdapter.entries, "call_predict")  # type: ignore[assignment]

    def call_predict(self, step: int) -> int:
        """Have x̂_k made, and keep it in the centre's history."""
        if step > 1:
            self.part.predict(step - 1, self.shown_regressor(step - 1))
        kept = self.step_history.states[step & self.step_history.ring_mask]
        valid = store_state(self.part.state, kept) and fits_state(self.part.state_covariance, kept)
        return DONE if valid else FAILED
