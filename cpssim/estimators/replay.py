"""Feeding recorded bits to an estimator."""

import copy
import warnings
from typing import Any

import numpy as np

from cpssim.compiler import equivalence
from cpssim.compiler.jit import FAILED, integer, lent
from cpssim.compiler.reach import is_ours
from cpssim.compiler.support import COMPILES_OBJECTS
from cpssim.errors import CpssimWarning
from cpssim.estimators.base import Estimator, hears_of_losses
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.recording import Recording, recording_of
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import Reading, is_compiled

if COMPILES_OBJECTS:
    from cpssim.compiler.program import forget_users_code, program_for, run_entry

__all__ = ["Recording", "recording_of", "replay"]


def replay(estimator: Estimator, recording: Recording) -> None:
    """Advance a prepared estimator over a recording. A later one continues where this ends.

    Raises Refusal if the estimator asks to be compiled, and cannot be.
    """
    if isinstance(estimator, Likelihood):
        estimator.fit(recording)
        return
    count = len(recording.rows)
    if is_compiled(type(estimator)) and COMPILES_OBJECTS:
        forget_users_code()
        ours = is_ours(type(estimator))
        before = {} if ours else copy.deepcopy(vars(estimator))
        if not ours and (difference := _difference(estimator, recording)):
            warning = f"{type(estimator).__name__} {difference}. It ran as Python instead."
            warnings.warn(warning, CpssimWarning, stacklevel=2)
        elif run_entry(_player(estimator, recording), count) != FAILED:
            return
        vars(estimator).update(before)  # Python will meet the same fault, and say what it is
    _play_in_python(estimator, recording, count)


def _difference(estimator: Estimator, recording: Recording) -> str | None:
    """How a user's estimator differs from Python when it is compiled, or may."""
    count = min(len(recording.rows), 2 * equivalence.CHECKED_STEPS)  # a step may have a probe too
    fast, plain = copy.deepcopy(estimator), copy.deepcopy(estimator)
    player = _player(fast, recording)
    code = [program_for([player])[0].reach]
    if doubt := next(equivalence.doubts([estimator], code), None):
        return f"may give other numbers when it is compiled: {doubt}"
    if run_entry(player, count) == FAILED:
        return None
    _play_in_python(plain, recording, count)
    states = (equivalence.state_of([one], code) | {(0, "θ̂"): one.theta} for one in (fast, plain))
    if found := equivalence.first_unequal(*states):
        return f"gives other numbers when it is compiled: {found}. {equivalence.USUAL_CAUSES}"
    return None


def _play_in_python(estimator: Estimator, recording: Recording, count: int) -> None:
    player, words = _player(estimator, recording), recording.words
    columns = (column[:count].tolist() for column in recording[1:-1])
    names = ["level", "word", "lost", "place", "spacing", "predicted"]
    for i, (row, step, sensor, sent, bit, *sizes) in enumerate(zip(*columns, strict=True)):
        probe, regressor = None if sent == NO_BIT else sent, recording.regressors[row].copy()
        word = words[i][names].item() if len(words) else (bit, bit)
        player.deliver(Reading(bit, probe, step, regressor, sensor, *sizes, *word))


class _Player:
    entries = ("play",)

    def __init__(self, part: Any, recording: Recording) -> None:
        self.part, self.recording = part, recording
        self.spare_regressor = np.empty(recording.regressors.shape[1])

    def play(self, count: int) -> int:
        regressors, rows, steps, sensors, sent, received, scales, thresholds, words = self.recording
        for i in range(count):
            probe = None if sent[i] == NO_BIT else integer(sent[i])
            regressor = lent(self, regressors[rows[i]], self.spare_regressor)
            bit, step, sensor = integer(received[i]), steps[i], sensors[i]
            word = bit, bit, integer(0), integer(0), 1.0, integer(NO_BIT)
            if len(words):
                own = words[i]
                word = own.level, own.word, own.lost, own.place, own.spacing, own.predicted
            self.deliver(
                Reading(bit, probe, step, regressor, sensor, scales[i], thresholds[i], *word)
            )
        return 1

    def deliver(self, reading: Reading) -> None:
        self.part.update(reading)


class _LossAwarePlayer(_Player):
    def deliver(self, reading: Reading) -> None:
        if reading.bit == NO_BIT:
            self.part.missed(reading)
        else:
            self.part.update(reading)


def _player(estimator: Estimator, recording: Recording) -> _Player:
    return (_LossAwarePlayer if hears_of_losses(estimator) else _Player)(estimator, recording)
