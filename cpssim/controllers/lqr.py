"""The linear-quadratic regulator, acting on the estimate of the state."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.controllers.base import Controller
from cpssim.errors import SettingError
from cpssim.keys.matrices import one_each, read_box
from cpssim.keys.settings import Positive, checked, key, parsed_by
from cpssim.numerics.arrays import Floats
from cpssim.numerics.state_model import in_figures, pole_in_words, unreachable_pole
from cpssim.part import BuiltIn, Setup, compiled, row_in

Limit = Annotated[
    Any,
    parsed_by(
        lambda value: read_box(value) if isinstance(value, list) else checked(Positive, value)
    ),
    "a number above 0, a pair [low, high], or one pair an input",
]


@compiled
@dataclass
class Lqr(Controller, BuiltIn):
    """Steers a plant with a state by its estimate: u = u* − K·(x̂ − x*), with the optimal gain K."""

    limit: Limit | None = key(
        None, "The largest size of the inputs, or their range. Default: none."
    )

    def settle(self, setup: Setup) -> list[str]:
        model, objective = setup.model, setup.objective
        assert model is not None and objective is not None
        if pole := unreachable_pole(model.a, model.b):
            raise SettingError(
                "kind",
                f'"lqr" needs a plant that is stabilisable, but no input can move its pole at '
                f"z = {pole_in_words(pole)}. Check b, or add an input that reaches that mode.",
            )
        self._gain = optimal_gain(model.a, model.b, objective.state_weight, objective.input_weight)
        self._ranges, self._objective = input_ranges(self.limit, setup.inputs), objective
        held = objective.set_points(range(setup.steps, setup.steps + 1))[0, len(model.a) :]
        warnings = []
        if not np.all((self._ranges[:, 0] <= held) & (held <= self._ranges[:, 1])):
            warnings.append(
                f"The set point needs the input {in_figures(held)}, which lies outside "
                "controller.limit, so it cannot be held. Widen the limit, or move the reference."
            )
        loop = np.eye(len(model.a)) - model.a + model.b @ self._gain
        offset = np.asarray(np.linalg.solve(loop, model.drift), float)
        moved = (
            abs(model.c[one.output] @ offset) > one.noise.deviation(setup.steps)
            for one in setup.sensors
        )
        if not objective.reference and any(moved):
            warnings.append(
                "The operating point is no equilibrium, so lqr leaves the state about "
                f"{in_figures(offset)} away from it, which counts in the cost. Give the "
                "plant.operating_state and plant.operating_input at which it rests, or a "
                "controller.reference."
            )
        return warnings

    def prepare(self, setup: Setup) -> None:
        self._inputs = np.empty(setup.inputs)

    def look_ahead(self, steps: range) -> None:
        self._first_step, self._set_points = steps.start, self._objective.set_points(steps)

    def control(
        self, step: int, regressor: Floats, estimator: Any, rng: np.random.Generator
    ) -> Floats:
        point = self._set_points[row_in(self._set_points, step - self._first_step)]
        state = np.asarray(estimator.state, np.float64).reshape(self._gain.shape[1])
        _feed_back(self._gain, self._ranges, point, state, self._inputs)
        return self._inputs


def input_ranges(limit: Any, inputs: int) -> Floats:
    """[low, high] for each input."""
    size = math.inf if limit is None else limit
    ranges = size if isinstance(size, list) else [[-size, size]]
    return one_each("limit", ranges * inputs if len(ranges) == 1 else ranges, inputs, "input")


def optimal_gain(a: Floats, b: Floats, state_weight: Floats, input_weight: Floats) -> Floats:
    """K = (R + BᵀSB)⁻¹BᵀSA, where S solves the discrete algebraic Riccati equation."""
    from scipy import linalg

    try:
        cost = linalg.solve_discrete_are(a, b, state_weight, input_weight)
        gain = np.linalg.solve(input_weight + b.T @ cost @ b, b.T @ cost @ a)
        if np.abs(np.linalg.eigvals(a - b @ gain)).max() < 1:
            return np.ascontiguousarray(gain)
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise SettingError(
        "state_weight",
        "gives no gain that stabilises the plant. Give weight to every state that integrates or "
        "oscillates, and check that the inputs reach each unstable mode well.",
    )


@kernel
def _feed_back(gain: Floats, ranges: Floats, point: Floats, state: Floats, inputs: Floats) -> None:
    """u = u* − K·(x̂ − x*), within its range. `point` is [x*, u*]."""
    for source in range(len(inputs)):
        value = point[len(state) + source]
        for i in range(len(state)):
            value -= gain[source, i] * (state[i] - point[i])
        inputs[source] = min(max(value, ranges[source, 0]), ranges[source, 1])
