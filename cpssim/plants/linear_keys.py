"""The ways to describe a linear system, and their matrices."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

import numpy as np

from cpssim.errors import SettingError
from cpssim.keys.settings import ANY_CASE, Number, Positive, key
from cpssim.numerics.arrays import Floats
from cpssim.plants.coefficients import ROWS, Roots, Rows, check_size, complex_roots
from cpssim.plants.state_space import StateSpace, from_fraction, from_roots, summed

# The keys of each way to describe a system, and those that it needs. The first holds its poles.
_FORMS = {
    ("denominator", "numerator"): ("numerator", "denominator"),
    ("poles", "zeros", "gain"): ("poles", "gain"),
    ("a", "b", "c", "d"): ("a", "b", "c"),
}

T = TypeVar("T")
Time = Annotated[Literal["continuous", "discrete"], ANY_CASE, '"continuous" or "discrete"']


@dataclass
class LinearKeys:
    numerator: Rows | None = key(
        None, "The transfer function's, in descending powers of s or z; or one list an input."
    )
    denominator: Rows | None = key(None, "Likewise; one list may serve all the inputs.")
    zeros: Roots | None = key(None, "In place of those, the numerator's roots. Default: none.")
    poles: Roots | None = key(None, "The denominator's roots; one list may serve all the inputs.")
    gain: Rows | None = key(None, "k in k·Π(s − zero)/Π(s − pole), or in z: a number an input.")
    a: Rows | None = key(None, "In place of those, the matrix A of a state-space model, by rows.")
    b: Rows | None = key(None, "B: a row a state, and a column an input.")
    c: Rows | None = key(None, "C: a row an output. Several need an estimator of the state.")
    d: Rows | None = key(None, "D: a row an output, and a column an input. Default: zero.")
    time: Time | None = key(None, "Default: continuous if there is a sample time, else discrete.")
    sample_time: Positive | None = key(
        None, "One step, in the model's unit of time. A continuous model's input is held for it."
    )
    offset: Number | None = key(None, "The output at rest. In θ it is the last parameter.")

    def _realised(self) -> tuple[Floats, ...]:
        """A, B, C and D, in the model's own time."""
        self.time = self.time or ("continuous" if self.sample_time else "discrete")
        if (form := self._form()) == "a":
            return self._from_matrices()
        with np.errstate(all="ignore"):
            model = self._from_roots() if form == "poles" else self._from_fractions()
        check_magnitude(np.isfinite(np.append(model.a, model.c)).all())
        return model.a, model.b, model.c[None], model.d[None]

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

    def _from_matrices(self) -> tuple[Floats, ...]:
        states, outputs = len(self.a or []), len(self.c or [])
        check_size(states, "a")
        a, b = as_matrix("a", self.a, states, states), as_matrix("b", self.b, states)
        self.b, self.d = b.tolist(), self.d or [[0.0] * b.shape[1]] * outputs
        c = as_matrix("c", self.c, outputs, states)
        return a, b, c, as_matrix("d", self.d, outputs, b.shape[1])


def as_matrix(name: str, rows: Any, height: int, width: int | None = None) -> Floats:
    """A key's rows, of any one width unless that is given. A flat list may be a single column."""
    if len(rows) == 1 < height and width in (None, 1):
        rows = [[value] for value in rows[0]]
    width = width or len(rows[0])
    if len(rows) != height or any(len(row) != width for row in rows):
        raise SettingError(name, f"must be {height} × {width}, written as a list of rows.")
    return np.array(rows, float)


def check_magnitude(moderate: bool | np.bool_) -> None:
    if not moderate:
        raise SettingError("", "has a response too large to compute. Rescale its units.")


def _one_each(lists: list[list[T]], inputs: int, name: str) -> list[list[T]]:
    if len(lists) not in (1, inputs):
        raise SettingError(name, f"has {len(lists)} lists for {inputs} inputs. Give one each.")
    return lists * (inputs // len(lists))
