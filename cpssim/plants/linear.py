"""The plant that is a stable transfer function or state-space model."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar

import numpy as np

from cpssim import limits
from cpssim.errors import SettingError
from cpssim.keys.settings import ANY_CASE, Number, Positive, inside, key
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Setup, compiled
from cpssim.plants import stability
from cpssim.plants.base import Layout, ModelPlant
from cpssim.plants.coefficients import ROWS, Roots, Rows, check_size, complex_roots
from cpssim.plants.state_space import StateSpace, advance, from_fraction, from_roots, summed

_DEFAULT_CUT_OFF = 1e-4  # of the response's energy
_LARGEST_DEFAULT_ORDER = 64
_NEGLIGIBLE = 0.1  # noise deviations
# The keys of each way to describe a system, and those that it needs. The first holds its poles.
_FORMS = {
    ("denominator", "numerator"): ("numerator", "denominator"),
    ("poles", "zeros", "gain"): ("poles", "gain"),
    ("a", "b", "c", "d"): ("a", "b", "c"),
}

T = TypeVar("T")
Time = Annotated[Literal["continuous", "discrete"], ANY_CASE, '"continuous" or "discrete"']


@compiled
@dataclass
class Linear(ModelPlant):
    """A stable linear system that starts at rest. θ is its impulse response, cut at the order."""

    numerator: Rows | None = key(
        None, "The transfer function's, in descending powers of s or z; or one list an input."
    )
    denominator: Rows | None = key(None, "Likewise; one list may serve all the inputs.")
    zeros: Roots | None = key(None, "In place of those, the numerator's roots. Default: none.")
    poles: Roots | None = key(None, "The denominator's roots; one list may serve all the inputs.")
    gain: Rows | None = key(None, "k in k·Π(s − zero)/Π(s − pole), or in z: a number an input.")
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
        guessed = self.time is None
        self.time = self.time or ("continuous" if self.sample_time else "discrete")
        form = self._form()
        self._warnings: list[str] = []
        build = {"denominator": self._from_fractions, "poles": self._from_roots}
        with np.errstate(all="ignore"):
            model = build.get(form, self._from_matrices)()
            _check_magnitude(np.isfinite(np.append(model.a, model.c)).all())
            self.model = model.without_idle_states()
            if len(self.model.a):  # a static gain is the same in any time
                self._check_poles(form, guessed)
                self.model = self._sampled(form) if self._continuous else self.model
            self._response, self._remaining = self.model.response(limits.PARAMETERS)
            self._energy = float(self.model.d @ self.model.d + self._remaining[0])
        _check_magnitude(self._energy < limits.MAGNITUDE**2)

    @property
    def _continuous(self) -> bool:
        return self.time == "continuous"

    def _form(self) -> str:
        """The key that holds the poles, in the one way that the system is described."""
        forms = [keys for keys in _FORMS if any(getattr(self, name) for name in keys)]
        if len(forms) != 1:
            raise SettingError(
                "",
                "needs either numerator and denominator; or zeros, poles and gain; or a, b and c.",
            )
        for name in _FORMS[forms[0]]:
            if getattr(self, name) is None:
                words = {"gain": "a number", "poles": "a list of them"}.get(name, ROWS)
                raise SettingError(name, f"is missing. Give {words}.")
        return forms[0][0]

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

    def _from_fractions(self) -> StateSpace:
        tops = self.numerator or []
        bottoms = _one_each(self.denominator or [], len(tops), "denominator")
        fractions = []
        for lists in zip(tops, bottoms, strict=True):
            top, bottom = (np.trim_zeros(np.array(terms), "f") for terms in lists)
            if not len(bottom):
                raise SettingError("denominator", "is zero. Give it a term that is not.")
            if len(top) > len(bottom):
                padding = " For powers of z⁻¹, pad the denominator with zeros at its end."
                raise SettingError(
                    "numerator",
                    "is of higher degree than the denominator, so the system is improper. Write "
                    f"both in descending powers.{padding * (not self._continuous)}",
                )
            fractions.append((top, bottom))
        check_size(sum(len(bottom) - 1 for _, bottom in fractions), "denominator")
        return summed([from_fraction(*fraction) for fraction in fractions])

    def _from_roots(self) -> StateSpace:
        gains = [gain for row in self.gain or [] for gain in row]
        tops = _one_each(self.zeros or [[]], len(gains), "zeros")
        bottoms = _one_each(self.poles or [], len(gains), "poles")
        check_size(sum(map(len, bottoms)), "poles")
        parts = []
        for zeros, poles, gain in zip(tops, bottoms, gains, strict=True):
            if len(zeros) > len(poles):
                hint = "Add the poles that are missing" + ", at 0 for a delay" * (
                    not self._continuous
                )
                raise SettingError(
                    "zeros", f"outnumber the poles, so the system is improper. {hint}."
                )
            roots = complex_roots(zeros), complex_roots(poles)
            parts.append(from_roots(*roots, gain, self._continuous))
        return summed(parts)

    def _from_matrices(self) -> StateSpace:
        states = len(self.a or [])
        check_size(states, "a")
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


def _check_magnitude(moderate: bool | np.bool_) -> None:
    if not moderate:
        raise SettingError("", "has a response too large to compute. Rescale its units.")


def _one_each(lists: list[list[T]], inputs: int, name: str) -> list[list[T]]:
    if len(lists) not in (1, inputs):
        raise SettingError(name, f"has {len(lists)} lists for {inputs} inputs. Give one each.")
    return lists * (inputs // len(lists))
