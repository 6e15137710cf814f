"""The plant with a finite impulse response."""

from dataclasses import dataclass
from typing import Annotated, Any

from cpssim.errors import SettingError
from cpssim.keys.settings import REQUIRED, is_list, key, parsed_by, read_each, wrong
from cpssim.keys.signals import Constant, Signal, Varying, read_signal, table_of, tabulated
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.linalg import dot
from cpssim.part import compiled, row_in
from cpssim.plants.base import Layout, ModelPlant, fitted_order

_WORDS = "a list of numbers or signals, or one such list an input"


def _read_terms(value: Any) -> list[Signal]:
    if not isinstance(value, list) or not value:
        raise wrong(_WORDS, value, is_list)
    return read_each(read_signal, value)


def _read_theta(value: Any) -> list[Signal] | list[list[Signal]]:
    if not (isinstance(value, list) and value and isinstance(value[0], list)):
        return _read_terms(value)
    rows = read_each(_read_terms, value)
    if len({len(row) for row in rows}) > 1:
        raise SettingError("", "has lists of different lengths. Pad the short ones with 0.")
    return rows


@compiled
@dataclass
class Fir(ModelPlant):
    """y = φᵀθ + w, with φ the latest inputs."""

    theta: Annotated[Any, parsed_by(_read_theta), _WORDS] = key(
        REQUIRED, "The impulse response, newest input first."
    )
    offset: Varying | None = key(None, "A constant term, estimated as the last parameter.")

    def lay_out(self, order: int | None) -> Layout:
        rows = self.theta if isinstance(self.theta[0], list) else [self.theta]
        order = fitted_order(len(rows[0]), order)
        padding = [Constant(value=0.0)] * (order - len(rows[0]))
        offset = [self.offset] if self.offset else []
        self._terms: tuple[Signal, ...] = (
            *(term for row in rows for term in row + padding),
            *offset,
        )
        return Layout(order, len(rows), self.offset is not None)

    def truth(self, steps: Integers) -> Floats:
        return table_of(self._terms, steps)

    def look_ahead(self, steps: range) -> None:
        self._first_step, self._truth = steps.start, tabulated(self._terms, steps)

    def output(self, step: int, regressor: Floats) -> float:
        return dot(regressor, self._truth[row_in(self._truth, step - self._first_step)])

    def why_inexact(self) -> str | None:
        steady = all(term.steady is not None for term in self._terms)
        return None if steady else "θ changes during the run"
