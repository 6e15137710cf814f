"""Feeding recorded bits to an estimator."""

import copy
from typing import Any

import numba
import numpy as np

from cpssim.compiler.jit import integer
from cpssim.compiler.program import FAILED, forget_users_code, lent, run_entry
from cpssim.compiler.reach import is_ours
from cpssim.compiler.refusals import TRIAL_STEPS, differing
from cpssim.estimators.base import Estimator
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.recording import Recording, recording_of
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import Reading, is_compiled

__all__ = ["Recording", "recording_of", "replay"]


def replay(estimator: Estimator, recording: Recording) -> None:
    """Advance a prepared estimator over a recording. A later one continues where this ends.

    Raises Refusal if the estimator asks to be compiled, and cannot be.
    """
    if isinstance(estimator, Likelihood):
        estimator.fit(recording)
        return
    count = len(recording.rows)
    if is_compiled(type(estimator)) and not numba.config.DISABLE_JIT:
        forget_users_code()
        before = {} if is_ours(type(estimator)) else copy.deepcopy(vars(estimator))
        if before:
            _try_both_ways(estimator, recording)
        if run_entry(_Player(estimator, recording), count) != FAILED:
            return
        vars(estimator).update(before)  # Python will meet the same fault, and say what it is
    _play_in_python(estimator, recording, count)


def _try_both_ways(estimator: Estimator, recording: Recording) -> None:
    count = min(len(recording.rows), 2 * TRIAL_STEPS)  # a step may have a probe too
    fast, plain = copy.deepcopy(estimator), copy.deepcopy(estimator)
    if run_entry(_Player(fast, recording), count) != FAILED:
        _play_in_python(plain, recording, count)
        if not np.allclose(fast.theta, plain.theta, rtol=1e-3, atol=1e-9, equal_nan=True):
            raise differing(type(estimator).__name__, f"by step {recording.steps[count - 1]}")


def _play_in_python(estimator: Estimator, recording: Recording, count: int) -> None:
    columns = (column[:count].tolist() for column in recording[1:])
    for row, step, sensor, sent, bit, scale, threshold in zip(*columns, strict=True):
        probe, regressor = None if sent == NO_BIT else sent, recording.regressors[row].copy()
        estimator.update(Reading(bit, probe, step, regressor, sensor, scale, threshold))


class _Player:
    entries = ("play",)

    def __init__(self, part: Any, recording: Recording) -> None:
        self.part, self.recording = part, recording
        self.spare_regressor = np.empty(recording.regressors.shape[1])

    def play(self, count: int) -> int:
        regressors, rows, steps, sensors, sent, received, scales, thresholds = self.recording
        for i in range(count):
            probe = None if sent[i] == NO_BIT else integer(sent[i])
            regressor = lent(self, regressors[rows[i]], self.spare_regressor)
            bit, step, sensor = integer(received[i]), steps[i], sensors[i]
            self.part.update(Reading(bit, probe, step, regressor, sensor, scales[i], thresholds[i]))
        return 1
