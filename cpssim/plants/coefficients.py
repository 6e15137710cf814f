"""Reading the numbers of a linear model: rows of coefficients, and roots.

They may exceed `limits.MAGNITUDE`, as an analogue filter's do. The response is held to it instead.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cpssim.errors import SettingError
from cpssim.keys.settings import checked, is_list, parsed_by, wrong

ROWS = "a list of finite numbers, or a list of such lists"
_ROOTS = 'a list of finite numbers, a complex one written as "0.5+0.2j"; or one list an input'
_Row = Annotated[
    list[Annotated[float, Field(strict=True, allow_inf_nan=False)]], Field(min_length=1)
]
_MOST_STATES = 256
_ROUNDING = 1e-12
_LARGEST_ROOT = 1e100  # so that a pair's product is finite


def check_size(count: int, name: str, what: str = "states") -> None:
    if count > _MOST_STATES:
        raise SettingError(
            name, f"gives {count:,} {what}, and the limit is {_MOST_STATES}. Reduce the model."
        )


def _rows_of(value: Any) -> list[Any]:
    nested = isinstance(value, list) and value and isinstance(value[0], list)
    return value if nested else [value if isinstance(value, list) else [value]]


def _read_rows(value: Any) -> list[list[float]]:
    try:
        return [checked(_Row, row) for row in _rows_of(value)]
    except SettingError:
        raise wrong(ROWS, value, is_list) from None


def _read_roots(value: Any) -> list[list[float | str]]:
    """Read lists of roots. Complex ones are kept as text, as TOML and JSON have no such numbers."""
    try:
        rows = [complex_roots(row) for row in _rows_of(value)]
    except (TypeError, ValueError, OverflowError):
        raise wrong(_ROOTS, value, is_list) from None
    for roots in rows:
        check_size(len(roots), "", "roots")  # pairing them takes the square of their number
        _check_pairs(roots)
    return [
        [f"{root.real}{root.imag:+}j" if root.imag else root.real for root in roots.tolist()]
        for roots in rows
    ]


def complex_roots(row: Any) -> np.ndarray:
    if not isinstance(row, list) or any(isinstance(root, bool) for root in row):
        raise TypeError(row)
    unspaced = (root.replace(" ", "") if isinstance(root, str) else root for root in row)
    roots = np.array([complex(root) for root in unspaced], complex)
    if not np.all(np.abs(roots) < _LARGEST_ROOT):
        raise ValueError(row)
    return np.where(np.abs(roots.imag) <= _ROUNDING * np.abs(roots), roots.real, roots)


def _check_pairs(roots: np.ndarray) -> None:
    for root in roots:
        alike, mirrored = (
            np.isclose(roots, one, rtol=_ROUNDING, atol=0).sum() for one in (root, root.conj())
        )
        if alike > mirrored:
            raise SettingError(
                "", f"has {root:g} without its conjugate, {root.conj():g}. Give both of each pair."
            )


Rows = Annotated[list[list[float]], parsed_by(_read_rows), ROWS]
Roots = Annotated[list[list[float | str]], parsed_by(_read_roots), _ROOTS]
