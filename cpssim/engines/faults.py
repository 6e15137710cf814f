"""Turning the faults of users' classes into errors that say who, when and what."""

from typing import Any

import numpy as np

from cpssim.errors import RunError
from cpssim.numerics.arrays import Floats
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
    if answer is None:
        return None
    if isinstance(answer, int | np.integer | np.bool_) and answer in (0, 1):
        return int(answer)
    raise BadAnswer(f"it returned {answer!r:.60}, but must return 0, 1, or None to drop the bit")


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


def as_chances(answer: Any, count: int, name: str) -> Floats:
    chances = as_numbers(answer, count, name)
    if chances.min() < 0 or chances.max() > 1:
        worst = chances.min() if chances.min() < 0 else chances.max()
        raise BadAnswer(f"{name} must lie from 0 to 1, but reaches {worst:g}")
    return chances
