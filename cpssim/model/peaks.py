"""The peaks of a detector's statistic in one run, which say what any threshold would have done."""

import math
from typing import Any

import numpy as np

from cpssim.compiler.jit import FAILED, formula
from cpssim.detectors.base import StatisticDetector
from cpssim.model.adapters import DetectorAdapter
from cpssim.model.calls import DONE
from cpssim.model.faults import BadAnswer
from cpssim.model.history import History
from cpssim.model.onsets import roc_onsets
from cpssim.model.parts import Parts
from cpssim.model.recorder import Outcome
from cpssim.numerics.arrays import Floats, Records

# The entries of a detector's row. From AFTER on, there is one for each bucket of delays.
DETECTOR, ONSET, LAST_STEP, FIRST_ALARM, LAST_ALARM, LEAST_ALARMING, BEFORE, AFTER = range(8)
_BUCKETS_AN_OCTAVE = 16


@formula
def bucket_of(delay: int) -> int:
    """Each delay below 32 has its own bucket. Beyond that, an octave has 16 of equal width."""
    shift = 0
    while delay >> shift >= 2 * _BUCKETS_AN_OCTAVE:
        shift += 1
    return _BUCKETS_AN_OCTAVE * shift + (delay >> shift)


def bucket_delays(count: int) -> Floats:
    """The middle of each of the first buckets, which is within 1/32 of all its delays."""
    buckets = np.arange(count)
    shifts = np.maximum(buckets // _BUCKETS_AN_OCTAVE - 1, 0)
    return np.asarray((buckets - _BUCKETS_AN_OCTAVE * shifts + 0.5) * 2.0**shifts - 0.5)


class Peaks:
    """The statistic's peak before the onset, and by delay, each new peak that it reaches after it.

    A bit that was overtaken counts at the newest step heard of, since the statistic holds that too.
    """

    def __init__(self, steps: int, onset: float, triggers: Records) -> None:
        """The attackers with the constraints `triggers` may bring the onset forward."""
        self.fixed_onset, self.triggers = float(onset), triggers
        self.peaks_by_delay = np.full(bucket_of(steps) + 1, -math.inf)
        self.peak_before = self.peak_after = self.peak_of_step = -math.inf
        self.newest_step, self.last_alarm_step, self.least_alarming = 0, 0, math.inf

    def note_statistic(self, step: int, statistic: float, alarm: bool) -> None:
        if step > self.newest_step:
            self._close_step()
            self.newest_step = step
        if statistic > self.peak_of_step:
            self.peak_of_step = statistic
        if alarm:
            self.last_alarm_step = self.newest_step
            self.least_alarming = min(self.least_alarming, statistic)

    def _close_step(self) -> None:
        """Only once a step is over is it known whether it set an attacker off."""
        peak, self.peak_of_step = self.peak_of_step, -math.inf
        delay = self.newest_step - self._run_onset()
        if delay < 0:
            self.peak_before = max(self.peak_before, peak)
        elif peak > self.peak_after:
            self.peak_after = self.peaks_by_delay[bucket_of(int(delay))] = peak

    def _run_onset(self) -> float:
        onset = self.fixed_onset
        for place in range(len(self.triggers)):
            if 0 < self.triggers[place]["trigger_step"] < onset:
                onset = float(self.triggers[place]["trigger_step"])
        return onset

    def row(self, detector: int, first_alarm: int, last_step: int) -> Floats:
        self._close_step()
        last_step = max(last_step, self.newest_step)
        steps = self._run_onset(), last_step, first_alarm, self.last_alarm_step
        head = detector, *steps, self.least_alarming, self.peak_before
        return np.concatenate([head, self.peaks_by_delay])


def as_statistic(answer: Any, place: int, count: int) -> float:
    """A detector's `statistic`, which may be infinite. It has the arguments of the other checks."""
    if isinstance(answer, float) and not math.isnan(answer):
        return answer
    single = answer.item() if isinstance(answer, np.ndarray) and answer.size == 1 else answer
    if isinstance(single, int | float | np.integer | np.floating | np.bool_) and single == single:
        return float(single)
    raise BadAnswer(f"its statistic must be one number, and not NaN, but is {answer!r:.60}")


class StatisticAdapter(DetectorAdapter):
    def __init__(self, part: Any, history: History, source: Any, peaks: Peaks) -> None:
        super().__init__(part, history, source)
        self.statistic_peaks = peaks

    def call_alarm(
        self, step: int, bit: int, sent: int, sensor: int, scale: float, threshold: float
    ) -> int:
        answer = super().call_alarm(step, bit, sent, sensor, scale, threshold)
        statistic = as_statistic(self.part.statistic, 0, 1)
        self.statistic_peaks.note_statistic(step, statistic, answer > DONE)
        return FAILED if math.isnan(statistic) else answer


class Statistics:
    """The peaks of all a run's detectors that keep a statistic."""

    def __init__(self, parts: Parts) -> None:
        self._detectors, self._onsets = parts.detectors, roc_onsets(parts.system)
        self._peaks = {}
        for number, detector in enumerate(parts.detectors):
            if isinstance(detector, StatisticDetector):  # with or without a curve, to compile once
                onset, or_trigger = self._onsets.get(number, (math.inf, False))
                triggers = parts.constraints if or_trigger else parts.constraints[:0]
                self._peaks[number] = Peaks(parts.system.steps, onset, triggers)

    def adapters(self, history: History, source: Any) -> list[DetectorAdapter]:
        """One for each detector. `source` gives what a part's method is shown of the estimator."""
        return [
            StatisticAdapter(one, history, source(one, "alarm"), self._peaks[number])
            if number in self._peaks
            else DetectorAdapter(one, history, source(one, "alarm"))
            for number, one in enumerate(self._detectors)
        ]

    def rows(self, outcome: Outcome, last_step: int) -> tuple[Floats, ...]:
        """At the run's end, a row for each detector that has a ROC curve."""
        if not self._onsets:
            return ()
        return tuple(self._peaks[n].row(n, outcome.alarms[n], last_step) for n in self._onsets)
