"""Reading keys that hold a matrix or a box, whose size is known only once the plant is."""

import math
from typing import Annotated, Any

import numpy as np

from cpssim.errors import SettingError
from cpssim.keys.settings import Number, Numbers, checked, fold, is_list, parsed_by, wrong
from cpssim.numerics.arrays import Floats

_SQUARE = "a number, a list of the diagonal, or a matrix by rows"
_BOX = "a list of pairs [low, high], in which inf leaves a side open"
_ROUNDING = 1e-9


def _read_square(value: Any) -> Any:
    try:
        if not isinstance(value, list):
            return checked(Number, value)
        nested = value and isinstance(value[0], list)
        return [checked(Numbers, row) for row in value] if nested else checked(Numbers, value)
    except SettingError:
        raise wrong(_SQUARE, value, is_list) from None


def _read_vector(value: Any) -> list[float]:
    if isinstance(value, list) and all(isinstance(row, list) and len(row) == 1 for row in value):
        value = [row[0] for row in value]  # a column
    return checked(Numbers, [value] if isinstance(value, int | float) else value)  # type: ignore[no-any-return]


def read_box(value: Any) -> list[list[float]]:
    """None also leaves a side open, since JSON has no infinity."""
    rows = value if isinstance(value, list) and value and isinstance(value[0], list) else [value]
    if not all(isinstance(row, list) and len(row) == 2 for row in rows):
        raise wrong(_BOX, value)
    box = [[_side(low, -math.inf), _side(high, math.inf)] for low, high in rows]
    for low, high in box:
        if low >= high:
            raise SettingError("", f"has [{low:g}, {high:g}], which does not rise. Give low first.")
    return box


def _side(value: Any, open_side: float) -> float:
    if value is None or fold(value) in (math.inf, -math.inf, "inf", "-inf"):
        return open_side if value is None else float(value)
    return float(checked(Number, value))


Square = Annotated[Any, parsed_by(_read_square), _SQUARE]
Vector = Annotated[list[float], parsed_by(_read_vector), "a list of finite numbers"]
Box = Annotated[list[list[float]], parsed_by(read_box), _BOX]


def as_covariance(name: str, value: Any, size: int, definite: bool = False) -> Floats:
    """The symmetric, positive semidefinite matrix that a `Square` key stands for."""
    if isinstance(value, list) and isinstance(value[0], list):
        fits = len(value) == size and all(len(row) == size for row in value)
        matrix = np.array(value if fits else [], float)
    else:
        matrix = np.diag(np.array(value if isinstance(value, list) else [value] * size, float))
    if matrix.shape != (size, size):
        raise SettingError(
            name, f"must be one number, a diagonal of {size}, or a matrix of {size} × {size}."
        )
    scales = np.sqrt(np.abs(np.diagonal(matrix)))
    scaled = matrix / np.where(np.outer(scales, scales) > 0, np.outer(scales, scales), _ROUNDING**3)
    if np.abs(scaled - scaled.T).max() > 1e3 * _ROUNDING:
        raise SettingError(name, "is not symmetric. Make each entry equal its mirror image.")
    if np.linalg.eigvalsh(scaled)[0] < (_ROUNDING**1.5 if definite else -_ROUNDING):
        what = "definite: it has an eigenvalue of 0 or less" if definite else "semidefinite"
        raise SettingError(name, f"is not positive {what}. Check its signs and its diagonal.")
    return (matrix + matrix.T) / 2


def one_each(name: str, values: Any, count: int, what: str) -> Floats:
    """The values as an array, if there is one for each of `count` states or inputs."""
    if len(values) != count:
        raise SettingError(
            name,
            f"has {len(values)} {'entry' if len(values) == 1 else 'entries'}, but the plant has "
            f"{count} {what}{'s' * (count != 1)}. Give one for each.",
        )
    return np.array(values, float)
