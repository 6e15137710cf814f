"""The slopes of a user's law at its operating point, whatever the units of its variables."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpssim.errors import SettingError
from cpssim.numerics.arrays import Flags, Floats, Integers

_STEP, _LEAST_SIZE = 6e-6, 1e-2  # the cube root of the rounding error balances it with truncation
_WIDER = 5 * math.pi  # under a whole ratio, the rounding errors of two steps would often agree
_AGREEMENT = 1e-3
_ROUNDING, _SINGLE_ROUNDING = 1e-10, 1e-6
_LEAST_NARROWING, _MOST_NARROWING, _MOST_WIDENING = 2, 8, 6


class Slopes(NamedTuple):
    value: Floats
    jacobian: Floats
    warnings: list[str]


def slopes_of(method: Callable[..., Any], point: Floats, states: int) -> Slopes:
    """f(x), and [f(x + h) − f(x − h)] / 2h for each variable, where `point` is [x, u].

    Rounding spoils a small h, and curvature a large one. So each entry takes the h nearest the
    usual one at which a wider step gives the same slope. Noise or a jump in f would pass for a huge
    slope, so both are refused.
    """

    def at(shift: Any, law: Callable[..., Any] = method) -> Floats:
        answer = law(1, *np.split(point + shift, [states]))
        values = np.array(answer, float).ravel()
        if not (values.size and np.isfinite(values).all()):
            raise SettingError(
                "operating_state",
                f"at or next to the operating point, {method.__name__} returns {answer!r:.60}, "
                "not finite numbers. Give a point at which the plant is smooth.",
            )
        return values

    def probe(law: Callable[..., Any], shift: Floats, answers: Floats) -> bool:
        """Store f(x ± h), if both lie in the law's domain. Returns whether f(x) stays the same."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            answers[:] = at(shift, law), at(-shift, law)
        return bool((np.abs(at(0.0, law) - value) <= rounding).all())

    value, columns, warnings = at(0.0), [], []
    rounding = _ROUNDING * np.maximum(np.abs(value), 1)
    for place, direction in enumerate(np.eye(len(point))):
        steps, usual = _steps(abs(point[place]))
        answers, shifts = np.full((len(steps), 2, len(value)), math.nan), np.outer(steps, direction)
        if not all(probe(method, shifts[rung], answers[rung]) for rung in (usual, usual + 1)):
            raise SettingError(
                "kind",
                f"{method.__name__} gives different answers for the same state and inputs, so the "
                "plant cannot be linearised. Give its noise as process_noise or noise.std, and "
                "keep its memory in the state; or let prepare switch them on, unknown to the "
                "centre.",
            )
        with contextlib.suppress(Exception):  # a wide step may trip a latch, so a copy takes it
            spare = copy.deepcopy(method)
            for rung in (*range(usual), *range(usual + 2, len(steps))):
                if not probe(spare, shifts[rung], found := answers[rung].copy()):
                    break
                answers[rung] = found
        columns.append((steps, usual, answers))
    # What rounding acts on: the result, and the terms that may have cancelled in it.
    rough = np.nan_to_num([_central(steps, answers)[usual] for steps, usual, answers in columns])
    sizes = np.abs(value) + np.abs(point) @ np.abs(rough)
    jacobian = np.empty((len(value), len(point)))
    for place, (steps, usual, answers) in enumerate(columns):
        name = f"state {place + 1}" if place < states else f"input {place - states + 1}"
        key = "operating_state" if place < states else "operating_input"
        slopes, rows = _central(steps, answers), np.arange(len(value))
        rungs, settled = _settled(slopes, usual, _SINGLE_ROUNDING * sizes / steps[usual])
        jacobian[:, place] = slopes[rungs, rows]
        if np.isnan(jacobian[:, place]).any():  # say how it fails
            for sign in (1, -1):
                at(sign * steps[usual] * (np.arange(len(point)) == place))
        near, far = np.abs(slopes[usual : usual + 2])
        if (~settled & (near > 2 * far + rounding / (2 * steps[usual]))).any():
            raise SettingError(
                key,
                f"at the operating point, {method.__name__} jumps or has no finite slope in "
                f"{name}. Give a point at which the plant is smooth, or round the jump off, as "
                "with tanh.",
            )
        bends = (answers.sum(axis=1) - 2 * value) / steps[:, None]  # right slope less left slope
        bend, wider = bends[rungs, rows], bends[rungs + 1, rows]
        if (_agree(bend, wider) & (np.abs(bend) > 0.1 * np.abs(jacobian[:, place]))).any():
            warnings.append(
                f"At the operating point, {method.__name__} has a corner in {name}, as at the end "
                "of a saturation. The centre's model takes the mean of the two slopes, which fits "
                f"neither side. Move plant.{key} off the corner, or give estimator.model."
            )
    return Slopes(value, jacobian, warnings)


def _steps(size: float) -> tuple[Floats, int]:
    """The steps to try for a variable of this size, rising; and the place of the usual one."""
    usual = _STEP * max(size, _LEAST_SIZE)
    small = math.ceil(math.log(_LEAST_SIZE / size, _WIDER)) if 0 < size < _LEAST_SIZE else 0
    narrower = min(max(small, _LEAST_NARROWING), _MOST_NARROWING)
    steps = usual * _WIDER ** np.arange(-narrower, _MOST_WIDENING + 1)
    return steps[steps <= max(size, 2.0)], narrower


def _central(steps: Floats, answers: Floats) -> Floats:
    return (answers[:, 0] - answers[:, 1]) / (2 * steps[:, None])


def _agree(values: Floats, others: Floats) -> Flags:
    return np.abs(values - others) < _AGREEMENT * np.abs(values)


def _settled(slopes: Floats, usual: int, doubt: Floats) -> tuple[Integers, Flags]:
    """For each entry, the row of `slopes` to take, and whether the next row bears it out.

    A wider step may change the usual one's slope only by `doubt`, which rounding can explain. It
    would otherwise find the slope beyond a dead zone.
    """
    agreed = _agree(slopes[:-1], slopes[1:])
    agreed[usual + 1 :] &= np.abs(slopes[usual + 1 : -1] - slopes[usual]) <= doubt
    distances = np.abs(np.arange(len(agreed)) - usual - 0.25)[:, None]
    # Where x moves little in a step, what counts is the slope's difference from 1.
    distances = distances + len(agreed) * ~_agree(slopes[:-1] - 1, slopes[1:] - 1)
    settled = np.asarray(agreed.any(axis=0))
    return np.where(settled, np.where(agreed, distances, np.inf).argmin(axis=0), usual), settled
