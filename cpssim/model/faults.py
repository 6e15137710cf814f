"""Turning the faults of users' classes into errors that say who, when and what."""

from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.errors import RunError
from cpssim.estimators.base import Estimator
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats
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


def refuse_invalid(estimator: Estimator) -> None:
    if isinstance(estimator, RecursiveEstimator) and (reason := estimator.why_invalid()):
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


def as_disguise(answer: Any, probes: Bits) -> tuple[Flags, Bits]:
    """What `disguise` returned: a flag a step, and a mask a slot."""
    if probes.min() == NO_BIT:
        raise BadAnswer("a disguised insertion must send a probe in every step")
    if isinstance(answer, tuple | list) and len(answer) == 2:
        first, masks = map(np.asarray, answer)
        count = len(probes)
        fits = first.shape == (count,) and masks.shape in ((count, 2), (2 * count,))
        if fits and all(
            one.dtype == bool or ((one == 0) | (one == 1)).all() for one in (first, masks)
        ):
            return first.astype(bool), masks.astype(np.int8).ravel()
    raise BadAnswer(
        "its disguise must be two arrays of 0s and 1s, of shapes (count,) and (count, 2)"
    )


def as_probabilities(answer: Any, count: int, name: str) -> Floats:
    values = as_numbers(answer, count, name)
    if values.min() < 0 or values.max() > 1:
        worst = values.min() if values.min() < 0 else values.max()
        raise BadAnswer(f"{name} must lie from 0 to 1, but reaches {worst:g}")
    return values
