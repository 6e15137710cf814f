"""The plant that is a transfer function or a state-space model, known by its θ or by its state."""

from dataclasses import dataclass

import numpy as np

from cpssim import limits
from cpssim.compiler.jit import kernel
from cpssim.errors import SettingError
from cpssim.keys.settings import inside
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.state_model import StateModel
from cpssim.part import BuiltIn, Setup, compiled
from cpssim.plants import stability
from cpssim.plants.base import ESTIMATE_THE_STATE, Layout, ModelPlant
from cpssim.plants.linear_keys import LinearKeys, check_magnitude
from cpssim.plants.state import StatePlant
from cpssim.plants.state_space import StateSpace, advance

_DEFAULT_CUT_OFF = 1e-4  # of the response's energy
_LARGEST_DEFAULT_ORDER = 64
_NEGLIGIBLE = 0.1  # noise deviations


@compiled
@dataclass
class Linear(LinearKeys, ModelPlant):
    """A linear system. If its state is not estimated, it must be stable and have one output, and it
    starts at rest. θ is then its impulse response, cut at the order.
    """

    def __post_init__(self) -> None:
        guessed = self.time is None
        a, b, c, d = self._realised()
        if len(c) > 1:
            raise SettingError(
                "c",
                f"has {len(c)} outputs, and θ is the response of one output. Keep one row, or "
                f"{ESTIMATE_THE_STATE}.",
            )
        form = self._form()
        self._warnings: list[str] = []
        with np.errstate(all="ignore"):
            model = StateSpace(a, b, c[0], d[0])
            self.model = model.without_idle_states()
            if len(self.model.a):  # a static gain is the same in any time
                self._check_poles(form, guessed)
                self.model = self._sampled(form) if self._continuous else self.model
            self._response, self._remaining = self.model.response(limits.PARAMETERS)
            self._energy = float(self.model.d @ self.model.d + self._remaining[0])
        check_magnitude(self._energy < limits.MAGNITUDE**2)

    def _check_poles(self, form: str, guessed_time: bool) -> None:
        if form != "poles":
            with inside(form):
                self._warnings = stability.check_precision(self.model, self._continuous)
        if stability.is_stable(self.model, self._continuous):
            return
        problem = stability.unsupported(self.model, self._continuous)
        if guessed_time and stability.is_stable(self.model, not self._continuous):
            problem += (
                ' It was taken as continuous; if it is in z, set time = "discrete".'
                if self._continuous
                else " It was taken as discrete; if it is in s, give its sample_time."
            )
        raise SettingError(form, problem)

    def _sampled(self, form: str) -> StateSpace:
        sampled = self.model.held(self.sample_time) if self.sample_time else None
        if sampled and np.isfinite(sampled.a).all() and stability.is_stable(sampled, False):
            return sampled
        if stability.integrates(self.model, True):  # rounding had put its pole just inside
            raise SettingError(form, stability.unsupported(self.model, True))
        if sampled is None:
            raise SettingError("sample_time", "is missing, and a continuous model needs it.")
        raise SettingError(
            "sample_time", "is out of all proportion to the model's time constants. Check its unit."
        )

    def lay_out(self, order: int | None) -> Layout:
        inputs = len(self.model.d)
        most = max(1, min(_LARGEST_DEFAULT_ORDER, (limits.PARAMETERS - 1) // inputs))
        enough = self._remaining <= _DEFAULT_CUT_OFF * self._energy
        self._order = order or min(int(np.argmax(np.append(enough, True))) + 1, most)
        return Layout(self._order, inputs, self.offset is not None)

    def settle(self, setup: Setup) -> list[str]:
        # The terms cut off act as more noise under a random input, and as a bias under its mean.
        missed = np.abs(self.model.static_gain() - np.cumsum(self._response, axis=0)).sum(axis=1)
        sizes = np.maximum(np.sqrt(self._remaining), missed) * setup.regressor_scale[0]
        matters = sizes > _NEGLIGIBLE * setup.noise_deviation
        self._inexact = bool(matters[self._order - 1])
        if not self._inexact:
            return list(self._warnings)
        needed = int(np.flatnonzero(matters)[-1]) + 2
        hint = f"Raise estimator.order to {needed}"
        if needed * setup.inputs + setup.offset > limits.PARAMETERS:
            hint = "Sample it more slowly"
        return [
            *self._warnings,
            f"The order {self._order} cuts off {100 * self.cut_off:.2g}% of the impulse response's "
            f"energy, which is not small beside the noise and can bias the estimate. {hint}.",
        ]

    @property
    def cut_off(self) -> float:
        """Σ_{i ≥ order}‖h_i‖² / Σ‖h_i‖²: the share of the response's energy that θ leaves out."""
        return float(self._remaining[self._order - 1] / self._energy) if self._energy else 0.0

    def response(self, terms: int) -> Floats:
        """The start of the impulse response, a row an input."""
        return self._response[:terms].T

    def truth(self, steps: Integers) -> Floats:
        offset = [] if self.offset is None else [self.offset]
        return np.append(self.response(self._order), offset)[None]

    def prepare(self, setup: Setup) -> None:
        model = self.model
        matrices = model.a, model.b, model.c, model.d
        self._matrices = tuple(np.require(matrix, float, ["C", "W"]) for matrix in matrices)
        self._state, self._level = np.zeros((2, len(model.a))), self.offset or 0.0

    def output(self, step: int, regressor: Floats) -> float:
        a, b, c, d = self._matrices
        return advance(a, b, c, d, self._state, regressor, self._order) + self._level

    def why_inexact(self) -> str | None:
        return "the order cuts off much of the impulse response" if self._inexact else None


@compiled
@dataclass
class LinearWithState(LinearKeys, StatePlant, BuiltIn):
    """The kind `linear` where the state is estimated. It may be unstable, or integrate."""

    def __post_init__(self) -> None:
        self._own = a, b, c, d = self._realised()
        if not len(a):
            raise SettingError("", "is a plain gain, and has no state to estimate. Give it a pole.")
        if self._continuous and not self.sample_time:
            raise SettingError("sample_time", "is missing, and a continuous model needs it.")
        self.states, self.inputs = b.shape
        model = self._linearised(np.zeros(len(a)), np.zeros(b.shape[1]))[0].sampled()
        self._law = np.column_stack([model.a, model.b, np.zeros(len(a))])
        self._reading = np.column_stack([c, d, model.operating_output])

    def _linearised(self, state: Floats, inputs: Floats) -> tuple[StateModel, list[str]]:
        a, b, c, d = self._own
        drift = a @ state + b @ inputs - (0 if self._continuous else state)
        point = state, inputs, c @ state + d @ inputs + (self.offset or 0.0)
        period = self.sample_time if self._continuous else None
        return StateModel(a, b, c, d, drift, np.zeros_like(a), *point, period), []

    def prepare(self, setup: Setup) -> None:
        self._following, self._outputs = np.empty(len(self._law)), np.empty(len(self._reading))

    def dynamics(self, step: int, state: Floats, inputs: Floats) -> Floats:
        _affine(self._law, state, inputs, self._following)
        return self._following

    def output(self, step: int, state: Floats, inputs: Floats) -> Floats:  # type: ignore[override]
        _affine(self._reading, state, inputs, self._outputs)
        return self._outputs


@kernel
def _affine(matrix: Floats, state: Floats, inputs: Floats, result: Floats) -> None:
    """result = matrix·[x, u, 1]."""
    for i in range(len(result)):
        total = matrix[i, len(state) + len(inputs)]
        for j in range(len(state)):
            total += matrix[i, j] * state[j]
        for j in range(len(inputs)):
            total += matrix[i, len(state) + j] * inputs[j]
        result[i] = total
