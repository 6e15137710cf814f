"""The plant that is a stable transfer function or state-space model."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from cpssim import limits
from cpssim.errors import SettingError
from cpssim.keys.settings import ANY_CASE, Number, Numbers, Positive, checked, key, parsed_by, wrong
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Setup, compiled
from cpssim.plants.base import Layout, ModelPlant
from cpssim.plants.state_space import StateSpace, advance, from_transfer_functions

_MOST_STATES = 256
_STABILITY_MARGIN = 1e-9
_DEFAULT_CUT_OFF = 1e-4  # of the response's energy
_LARGEST_DEFAULT_ORDER = 64
_NEGLIGIBLE = 0.1  # noise deviations
_WORDS = "a list of finite numbers, or a list of such lists"


def _read_rows(value: Any) -> list[list[float]]:
    nested = isinstance(value, list) and value and isinstance(value[0], list)
    try:
        rows = value if nested else [value if isinstance(value, list) else [value]]
        return [checked(Numbers, row) for row in rows]
    except SettingError:
        raise wrong(_WORDS, value) from None


Rows = Annotated[list[list[float]], parsed_by(_read_rows), _WORDS]
Time = Annotated[Literal["continuous", "discrete"], ANY_CASE, '"continuous" or "discrete"']


@compiled
@dataclass
class Linear(ModelPlant):
    """A stable linear system that starts at rest. θ is its impulse response, cut at the order."""

    numerator: Rows | None = key(
        None, "The transfer function's, in descending powers of s or z; or one list an input."
    )
    denominator: Rows | None = key(None, "Likewise; one list may serve all the inputs.")
    a: Rows | None = key(None, "In place of those, the matrix A of a state-space model, by rows.")
    b: Rows | None = key(None, "B: a row a state, and a column an input.")
    c: Rows | None = key(None, "C: one row.")
    d: Rows | None = key(None, "D: a number an input. Default: zero.")
    time: Time | None = key(None, "Default: continuous if there is a sample time, else discrete.")
    sample_time: Positive | None = key(
        None, "One step, in the model's unit of time. A continuous model's input is held for it."
    )
    offset: Number | None = key(None, "The output at rest, estimated as the last parameter.")

    def __post_init__(self) -> None:
        self.time = self.time or ("continuous" if self.sample_time else "discrete")
        continuous = self.time == "continuous"
        if continuous and self.sample_time is None:
            raise SettingError("sample_time", "is missing, and a continuous model needs it.")
        as_fractions = bool(self.numerator or self.denominator)
        if as_fractions == bool(self.a or self.b or self.c or self.d):
            raise SettingError("", "needs either numerator and denominator, or a, b and c.")
        for name in ("numerator", "denominator") if as_fractions else "abc":
            if getattr(self, name) is None:
                raise SettingError(name, f"is missing. Give {_WORDS}.")
        with np.errstate(all="ignore"):
            model = self._from_fractions() if as_fractions else self._from_matrices()
            _check_stable(model, continuous, "denominator" if as_fractions else "a")
            self.model = model.held(self.sample_time or 1.0) if continuous else model
            _check_resolved(self.model)
            self._response, self._remaining = self.model.response(limits.PARAMETERS)
        self._energy = float(self.model.d @ self.model.d + self._remaining[0])
        if not self._energy < limits.MAGNITUDE**2:
            raise SettingError("", "has a response too large to compute. Rescale its units.")

    def _from_fractions(self) -> StateSpace:
        tops, bottoms = self.numerator or [], self.denominator or []
        if len(bottoms) not in (1, len(tops)):
            raise SettingError(
                "denominator", f"has {len(bottoms)} lists for {len(tops)} inputs. Give one each."
            )
        fractions = []
        for lists in zip(tops, bottoms * (len(tops) // len(bottoms)), strict=True):
            top, bottom = (np.trim_zeros(np.array(terms), "f") for terms in lists)
            if not len(bottom):
                raise SettingError("denominator", "is zero. Give it a term that is not.")
            if len(top) > len(bottom):
                padding = " For powers of z⁻¹, pad the denominator with zeros at its end."
                raise SettingError(
                    "numerator",
                    "is of higher degree than the denominator, so the system is improper. Write "
                    f"both in descending powers.{padding * (self.time == 'discrete')}",
                )
            fractions.append((top, bottom))
        _check_size(sum(len(bottom) - 1 for _, bottom in fractions), "denominator")
        return from_transfer_functions(fractions)

    def _from_matrices(self) -> StateSpace:
        states = len(self.a or [])
        _check_size(states, "a")
        a, b = self._matrix("a", states, states), self.b or []
        if len(b) == 1 < states:  # a flat list is the column of one input
            self.b = b = [[value] for value in b[0]]
        inputs = len(b[0])
        self.d = self.d or [[0.0] * inputs]
        b_matrix, c = self._matrix("b", states, inputs), self._matrix("c", 1, states)
        return StateSpace(a, b_matrix, c[0], self._matrix("d", 1, inputs)[0])

    def _matrix(self, name: str, height: int, width: int) -> Floats:
        rows = getattr(self, name)
        if len(rows) != height or any(len(row) != width for row in rows):
            why = " The plant has one output." if name in "cd" and len(rows) > 1 else ""
            raise SettingError(name, f"must be {height} × {width}, written as a list of rows.{why}")
        return np.array(rows)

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
            return []
        needed = int(np.flatnonzero(matters)[-1]) + 2
        cure = f"Raise estimator.order to {needed}"
        if needed * setup.inputs + setup.offset > limits.PARAMETERS:
            cure = "Sample it more slowly"
        return [
            f"The order {self._order} cuts off {100 * self.cut_off:.2g}% of the impulse response's "
            f"energy, which is not small beside the noise and can bias the estimate. {cure}."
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


def _check_size(states: int, name: str) -> None:
    if states > _MOST_STATES:
        raise SettingError(
            name, f"gives {states:,} states, and the limit is {_MOST_STATES}. Reduce the model."
        )


def _check_stable(model: StateSpace, continuous: bool, name: str) -> None:
    pole = model.largest_pole(continuous)
    if continuous:
        stable, place = pole.real < -_STABILITY_MARGIN * abs(pole.imag), "in the left half-plane"
    else:
        stable, place = abs(pole) < 1 - _STABILITY_MARGIN, "inside the unit circle"
    if not stable:
        shown = f"{pole.real + 0:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")
        time, other = ("continuous", "discrete") if continuous else ("discrete", "continuous")
        raise SettingError(
            name,
            f"has a pole at {shown}, so the system is unstable: a {time} model's poles must lie "
            f'{place}. Check the signs; if the model is {other}, set time = "{other}".',
        )


def _check_resolved(model: StateSpace) -> None:
    size = abs(model.largest_pole(False)) if np.isfinite(model.a).all() else math.inf
    if size >= 1 - _STABILITY_MARGIN:
        raise SettingError(
            "sample_time", "is out of all proportion to the model's time constants. Check its unit."
        )
