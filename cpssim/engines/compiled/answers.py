"""Users' answers in compiled code. One that may be bad is only noted: Python gives the verdict."""

import math
from typing import Any

from numba.core import types

from cpssim.compiler.jit import typed_formula
from cpssim.compiler.optionals import present
from cpssim.compiler.program import FAILED
from cpssim.numerics.arrays import NO_BIT

DONE, ALARM, BITS = 1, 2, 4
"""What an adapter returns, beside FAILED."""


def _is_number(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Float | types.Boolean)


@typed_formula
def bit_of(answer: Any) -> Any:
    """BITS plus 0, 1 or NO_BIT; or FAILED."""
    if isinstance(answer, types.NoneType):
        return lambda answer: BITS + NO_BIT
    if isinstance(answer, types.Optional):
        return lambda answer: BITS + NO_BIT if answer is None else bit_of(present(answer))
    if isinstance(answer, types.Integer | types.Boolean):
        return lambda answer: BITS + int(answer) if answer == 0 or answer == 1 else FAILED
    return lambda answer: FAILED


@typed_formula
def alarm_of(answer: Any) -> Any:
    """ALARM, DONE or FAILED."""
    if isinstance(answer, types.NoneType):
        return lambda answer: DONE
    if isinstance(answer, types.Optional):
        return lambda answer: DONE if answer is None else alarm_of(present(answer))
    if isinstance(answer, types.Array):
        return lambda answer: alarm_of(answer.item()) if answer.size == 1 else FAILED
    if _is_number(answer):
        return lambda answer: ALARM if answer == 1 else DONE if answer == 0 else FAILED
    return lambda answer: FAILED


@typed_formula
def number_of(answer: Any, place: Any, count: Any) -> Any:
    """One of `count` numbers, from that many or from a single one; or NaN."""

    def one_of_many(answer: Any, place: Any, count: Any) -> float:
        if len(answer) != count and len(answer) != 1:
            return math.nan
        return 1.0 * answer[place if len(answer) > 1 else 0]

    if isinstance(answer, types.Optional):
        return lambda answer, place, count: number_of(present(answer), place, count)
    if _is_number(answer):
        return lambda answer, place, count: 1.0 * answer
    if isinstance(answer, types.Array) and answer.ndim == 0:
        return lambda answer, place, count: number_of(answer.item(), place, count)
    flat = isinstance(answer, types.UniTuple | types.List) or getattr(answer, "ndim", 0) == 1
    if flat and _is_number(answer.dtype):
        return one_of_many
    if isinstance(answer, types.Tuple) and len(answer) > 1 and all(map(_is_number, answer)):
        return _one_of_mixed
    return lambda answer, place, count: math.nan


def _one_of_mixed(answer: Any, place: int, count: int) -> float:
    if len(answer) != count:
        return math.nan
    return 1.0 * answer[0] if place == 0 else number_of(answer[1:], place - 1, count - 1)


@typed_formula
def term_of(theta: Any, place: Any, count: Any) -> Any:
    """One of the `count` numbers of a θ that may have a row an input; or NaN."""

    def in_rows(theta: Any, place: Any, count: Any) -> Any:
        width = count // len(theta)
        if place < width:
            return number_of(theta[0], place, width)
        return term_of(theta[1:], place - width, count - width)

    if isinstance(theta, types.Array):
        return lambda theta, place, count: theta.flat[place] if theta.size == count else math.nan
    if isinstance(theta, types.BaseTuple) and len(theta) and not _is_number(theta[0]):
        return in_rows
    return lambda theta, place, count: number_of(theta, place, count)


@typed_formula
def store_matrix(matrix: Any, target: Any) -> Any:
    """Copy a covariance, and return whether there is one. One of the wrong shape raises."""

    def store(matrix: Any, target: Any) -> bool:
        if matrix is None:
            return False
        if matrix.shape != target.shape:
            raise ValueError
        for i in range(len(target)):
            for j in range(len(target)):
                target[i, j] = matrix[i, j]
        return True

    return store
