"""Checks of what users' methods return in a step. The compiled engine has its own form of each."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cpssim.model.faults import BadAnswer, as_numbers
from cpssim.numerics.arrays import NO_BIT, Floats, Integers


def as_bit(answer: Any) -> int:
    """What `tamper` returned, as 0, 1 or NO_BIT."""
    if answer is None:
        return NO_BIT
    if isinstance(answer, int | np.integer | np.bool_) and answer in (0, 1):
        return int(answer)
    raise BadAnswer(f"it returned {answer!r:.60}, but must return 0, 1, or None to drop the bit")


def as_level(answer: Any, highest: int) -> int:
    """What `encode` returned, as a level or NO_BIT."""
    if answer is None:
        return NO_BIT
    if isinstance(answer, int | np.integer | np.bool_) and 0 <= answer <= highest:
        return int(answer)
    raise BadAnswer(
        f"it returned {answer!r:.60}, but must return a whole number from 0 to {highest}, or None "
        "to stay silent"
    )


def as_alarm(answer: Any) -> bool:
    """What `alarm` returned. None, as from a method that just ends, is no alarm."""
    if answer is False or answer is None:
        return False
    single = answer.item() if isinstance(answer, np.ndarray) and answer.size == 1 else answer
    if isinstance(single, int | float | np.number | np.bool_) and single in (0, 1):
        return bool(single)
    raise BadAnswer(
        f"it returned {answer!r:.60}, but must return True or False. Compare a score with its limit"
    )


def as_rates(answer: Any) -> Floats:
    """What `flip_rates` returned. None stands for NaN."""
    with contextlib.suppress(TypeError, ValueError):
        if (rates := np.asarray(answer, dtype=float)).shape == (2,):
            return rates
    raise BadAnswer(f"flip_rates must return the pair (p, q), not {answer!r:.60}")


def _number_check(name: str) -> Callable[[Any, int, int], float]:
    def as_number(answer: Any, place: int, count: int) -> float:
        """One of `count` finite numbers, from that many or from a single one."""
        usual = type(answer) is np.ndarray and answer.shape == (count,)
        number = answer.item(place) if usual else answer
        if isinstance(number, float) and math.isfinite(number):
            return number
        return float(as_numbers(answer, count, name)[place])

    return as_number


as_input, as_threshold = _number_check("its input"), _number_check("its threshold")
as_output, as_offset = _number_check("its output"), _number_check("its offset")


def store_theta(theta: Any, terms: Integers, truth: Floats) -> bool:
    """Store a plant's θ at the places `terms`, and return whether it is finite."""
    theta = np.ravel(theta)
    if len(theta) != len(terms):
        raise BadAnswer(f"its theta must stay {len(terms)} numbers long")
    if theta.dtype != float or not math.isfinite(sum(theta.tolist())):
        theta = as_numbers(theta, len(theta), "its theta")
    truth[terms] = theta
    return True


def _vector_check(name: str, largest: float) -> Callable[[Any, Floats], bool]:
    def store(answer: Any, target: Floats) -> bool:
        """Store exactly as many numbers as `target` holds, and return whether they are valid."""
        try:
            values = np.asarray(answer, float).ravel()
        except (TypeError, ValueError):
            values = np.zeros(0)
        if answer is None or len(values) != len(target):
            wanted = "one number" if len(target) == 1 else f"{len(target)} numbers"
            raise BadAnswer(f"{name} must be {wanted}, not {answer!r:.60}")
        if not all(abs(value) <= largest for value in values.tolist()):
            raise BadAnswer(f"{name} must be finite, not {answer!r:.60}")
        target[:] = values
        return True

    return store


LARGEST = 1e150
"""Of an output or an estimate, so that its square is finite. A next state may be infinite."""
store_outputs, store_state = (
    _vector_check("its output", LARGEST),
    _vector_check("its state", LARGEST),
)
store_next_state = _vector_check("its next state", math.inf)
store_derivative = _vector_check("its derivative", math.inf)


def fits_state(covariance: Any, state: Floats) -> bool:
    if covariance is not None and np.shape(covariance) != (size := len(state), size):
        raise BadAnswer(
            f"its state_covariance must be None, or a matrix of {size} × {size} numbers"
        )
    return True
