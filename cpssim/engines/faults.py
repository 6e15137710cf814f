"""Turning the faults of users' classes into errors that say who, when and what."""

import contextlib
import math
from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.errors import RunError
from cpssim.estimators.base import Estimator
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.numerics.arrays import NO_BIT, Bits, Floats
from cpssim.scenario.plugins import described_failure

USER_FAULTS = (Exception, SystemExit)


class BadAnswer(Exception):
    """A user's method returned something that its role does not allow."""


def blame(role: object, run: int, step: int | tuple[int, int], error: BaseException) -> RunError:
    """The error for a fault of `role` at a step, within a range of them, or (0) before any."""
    if isinstance(step, tuple):
        when = f"in steps {step[0]} to {step[1]}"
    else:
        when = f"at step {step}" if step else "before step 1"
    what = str(error) if isinstance(error, BadAnswer) else f"it raised {described_failure(error)}"
    return RunError(f"{type(role).__name__} failed in run {run}, {when}: {what}.")


def as_bit(answer: Any) -> int | None:
    """What `tamper` returned, as 0, 1 or None."""
    if answer is None or (type(answer) is int and 0 <= answer <= 1):
        return answer
    if isinstance(answer, int | np.integer | np.bool_) and answer in (0, 1):
        return int(answer)
    raise BadAnswer(f"it returned {answer!r:.60}, but must return 0, 1, or None to drop the bit")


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


def as_numbers(answer: Any, count: int, name: str) -> Floats:
    """`count` finite numbers, from that many or from a single one."""
    try:
        numbers = np.array(np.broadcast_to(np.asarray(answer, dtype=float), count))
    except (TypeError, ValueError):
        wanted = "one number" if count == 1 else f"one number, or {count} of them"
        raise BadAnswer(f"{name} must be {wanted}, not {answer!r:.60}") from None
    if not np.isfinite(numbers).all():
        raise BadAnswer(f"{name} must be finite, not {answer!r:.60}")
    return numbers


def as_number(answer: Any, name: str) -> float:
    """One finite number. It is quick for the usual answers."""
    number = answer.item() if type(answer) is np.ndarray and answer.shape == (1,) else answer
    if isinstance(number, float) and math.isfinite(number):
        return number
    return float(as_numbers(answer, 1, name)[0])


def estimate_of(estimator: Estimator, size: int) -> Floats:
    """An estimator's θ̂, after a check of that and of its covariance."""
    theta: Any = getattr(estimator, "theta", ())
    covariance = estimator.theta_covariance
    if np.shape(theta) != (size,):
        raise BadAnswer(f"its theta must be {size} numbers, set in prepare(setup)")
    as_numbers(theta, size, "its theta")
    if covariance is not None:
        if np.shape(covariance) != (size, size):
            raise BadAnswer(f"its theta_covariance must be a matrix of {size} × {size} numbers")
        as_numbers(np.ravel(covariance), size * size, "its theta_covariance")
    return np.require(theta, float, ["C", "W"])


def refuse_void(estimator: Estimator) -> None:
    if isinstance(estimator, RecursiveEstimator) and (reason := estimator.why_void()):
        raise BadAnswer(reason)


@kernel
def is_finite(theta: Floats, covariance: Floats) -> bool:
    """Whether θ̂ and its variances are finite: only then is each of them times 0 a 0."""
    total = 0.0
    for i in range(len(theta)):
        total += 0 * theta[i]
    for i in range(len(covariance)):
        total += 0 * covariance[i, i]
    return total == 0


def as_probes(answer: Any, count: int) -> Bits:
    whole = isinstance(answer, np.ndarray) and answer.shape == (count,) and answer.dtype.kind == "i"
    probes = answer if whole else as_numbers(answer, count, "its probes")
    if probes.min() < NO_BIT or probes.max() > 1 or not (whole or (probes % 1 == 0).all()):
        raise BadAnswer("its probes must each be 0, 1, or -1 for none")
    return probes.astype(np.int8, copy=False)


def as_chances(answer: Any, count: int, name: str) -> Floats:
    chances = as_numbers(answer, count, name)
    if chances.min() < 0 or chances.max() > 1:
        worst = chances.min() if chances.min() < 0 else chances.max()
        raise BadAnswer(f"{name} must lie from 0 to 1, but reaches {worst:g}")
    return chances
