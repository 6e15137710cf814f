"""The compiled forms of the model's calls and checks.

An answer that may be bad is only noted here. Python then repeats the run, and gives the verdict.
"""

import math
from typing import Any

from numba.core import types

from cpssim.compiler.jit import FAILED, integer, overloaded, typed_formula
from cpssim.compiler.optionals import present
from cpssim.compiler.program import call
from cpssim.model import answers
from cpssim.model.calls import DONE, invoke
from cpssim.model.peaks import as_statistic
from cpssim.numerics.arrays import NO_BIT

_BAD = FAILED - DONE
"""The answer with which an entry returns FAILED."""


class PartFailed(Exception):
    """A part raised an exception, or gave an answer that may be bad."""


def _invoke(entry: Any, arguments: Any) -> int:
    answer = call(entry[0], (entry[1], *arguments))
    if answer == FAILED:
        raise PartFailed
    return answer - DONE  # type: ignore[no-any-return]


def _is_number(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Float | types.Boolean)


def _as_level(answer: Any, highest: Any) -> Any:
    as_level = answers.as_level
    if isinstance(answer, types.NoneType):
        return lambda answer, highest: NO_BIT
    if isinstance(answer, types.Optional):
        return lambda answer, highest: (
            NO_BIT if answer is None else as_level(present(answer), highest)
        )
    if isinstance(answer, types.Integer | types.Boolean):
        return lambda answer, highest: integer(answer) if 0 <= answer <= highest else _BAD
    return lambda answer, highest: _BAD


def _as_bit(answer: Any) -> Any:
    as_level = answers.as_level
    return lambda answer: as_level(answer, 1)


def _as_alarm(answer: Any) -> Any:
    as_alarm = answers.as_alarm
    if isinstance(answer, types.NoneType):
        return lambda answer: 0
    if isinstance(answer, types.Optional):
        return lambda answer: 0 if answer is None else as_alarm(present(answer))
    if isinstance(answer, types.Array):
        return lambda answer: as_alarm(answer.item()) if answer.size == 1 else _BAD
    if _is_number(answer):
        return lambda answer: 1 if answer == 1 else 0 if answer == 0 else _BAD
    return lambda answer: _BAD


def _number_of(answer: Any, place: Any, count: Any) -> Any:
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


number_of = typed_formula(_number_of)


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


def _store_theta(theta: Any, terms: Any, truth: Any) -> bool:
    total = 0.0
    for i in range(len(terms)):
        truth[terms[i]] = term = term_of(theta, i, len(terms))
        total += 0 * term  # NaN, unless the term is finite
    return total == 0


@typed_formula
def count_of(answer: Any) -> Any:
    """How many numbers an answer has."""
    if isinstance(answer, types.Optional):
        return lambda answer: count_of(present(answer))
    if isinstance(answer, types.Array):
        return lambda answer: answer.size
    if isinstance(answer, types.BaseTuple | types.List):
        return lambda answer: len(answer)
    return lambda answer: 1


def _vector_store(largest: float) -> Any:
    def store(answer: Any, target: Any) -> bool:
        valid = count_of(answer) == len(target)
        for i in range(len(target) if valid else 0):
            target[i] = term_of(answer, i, len(target))
            valid &= abs(target[i]) <= largest
        return bool(valid)

    return lambda answer, target: store


def _fits_state(covariance: Any, state: Any) -> Any:
    if isinstance(covariance, types.Optional):
        fits = answers.fits_state
        return lambda covariance, state: covariance is None or fits(present(covariance), state)
    if isinstance(covariance, types.Array) and covariance.ndim == 2:
        return lambda covariance, state: covariance.shape == (len(state), len(state))
    return lambda covariance, state: covariance is None


overloaded(answers.as_level, _as_level)
overloaded(answers.fits_state, _fits_state)
for store in (answers.store_outputs, answers.store_state):
    overloaded(store, _vector_store(answers.LARGEST))
for store in (answers.store_next_state, answers.store_derivative):
    overloaded(store, _vector_store(math.inf))
overloaded(invoke, lambda entry, arguments: _invoke)
overloaded(answers.as_bit, _as_bit)
overloaded(answers.as_alarm, _as_alarm)
overloaded(as_statistic, _number_of)
overloaded(answers.as_rates, lambda answer: lambda answer: answer)
overloaded(answers.store_theta, lambda theta, terms, truth: _store_theta)
for check in (answers.as_input, answers.as_threshold, answers.as_output, answers.as_offset):
    overloaded(check, _number_of)
